# Compiled on every system, so that warnings and clang-tidy reach it.
if(CMAKE_SYSTEM_PROCESSOR STREQUAL "x86_64")
  add_library(pocl_any_cpu_code OBJECT any_cpu.c)
  # Programs without the sanitizers load it too, such as mpirun.
  target_compile_options(pocl_any_cpu_code PRIVATE -fno-sanitize=all)
  find_library(DK_OLD_POCL libpocl.so.2.8.0)
endif()
if(DK_OLD_POCL)
  # It goes to lib/, which a confined worker may read. tests/e2e/conftest.py looks for it there.
  add_library(pocl_any_cpu MODULE $<TARGET_OBJECTS:pocl_any_cpu_code>)
  target_link_libraries(pocl_any_cpu PRIVATE -Wl,--no-as-needed ${DK_OLD_POCL})
  target_link_options(pocl_any_cpu PRIVATE -fno-sanitize=all)
  add_dependencies(worker_backends pocl_any_cpu)
endif()
