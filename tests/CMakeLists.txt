pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

# The tests of the layers that hold most kernels. They start no worker, so an emulator can run them.
add_custom_target(kernel-tests)

# tests/LAYER/test_NAME.c is the program LAYER_NAME; the folder's other C files are its helpers.
foreach(layer base ops model scheme wire seal worker offload linear infer train ranks data audit serve)
  file(GLOB programs CONFIGURE_DEPENDS ${layer}/test_*.c)
  file(GLOB helpers CONFIGURE_DEPENDS ${layer}/*.c support/*.c)
  list(FILTER helpers EXCLUDE REGEX "/test_[^/]*\\.c$")
  add_library(${layer}_helpers OBJECT EXCLUDE_FROM_ALL ${helpers})
  target_include_directories(${layer}_helpers PUBLIC .)
  target_compile_definitions(${layer}_helpers PUBLIC DK_BIN_DIR="${PROJECT_BINARY_DIR}/bin"
                                                     DK_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
  target_link_libraries(${layer}_helpers PUBLIC dk_${layer} PkgConfig::CMOCKA)
  if(layer STREQUAL "data") # they write the files that they read
    target_link_libraries(data_helpers PUBLIC PkgConfig::PHOTO PkgConfig::ARCHIVE)
  endif()
  foreach(source ${programs})
    string(REGEX REPLACE ".*/test_(.*)\\.c$" "${layer}_\\1" name ${source})
    add_executable(${name} ${source})
    set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
    target_link_libraries(${name} ${layer}_helpers)
    add_test(NAME ${name} COMMAND ${name})
    if(layer MATCHES "^(ops|scheme|linear)$")
      add_dependencies(kernel-tests ${name})
      set_tests_properties(${name} PROPERTIES LABELS kernels)
    endif()
  endforeach()
endforeach()
if(TARGET infer_tensors)
  target_sources(infer_tensors PRIVATE model/builder.c)
  target_sources(serve_isolation PRIVATE model/builder.c)
endif()
find_path(DK_ONNX_CASES node/test_abs/model.onnx HINTS ${PROJECT_SOURCE_DIR}/build/onnx/data
          PATHS /usr/share/libonnx-testdata/data NO_CMAKE_FIND_ROOT_PATH)
target_compile_definitions(infer_conformance PRIVATE DK_ONNX_CASES="${DK_ONNX_CASES}")
if(TARGET audit_controls) # the only program in which lattice can be broken
  target_link_options(audit_controls PRIVATE
                      LINKER:--wrap=dk_blind,--wrap=dk_draw_ternary,--wrap=dk_noise_bytes)
endif()
# The slowest start first, so that the others run beside them.
set_tests_properties(worker_backends train_engine PROPERTIES COST 100)
if(TARGET scheme_stock)
  target_link_options(scheme_stock PRIVATE LINKER:--wrap=dk_draw_ternary)
endif()

add_subdirectory(ranks/shim)
add_subdirectory(worker/cuda)
add_subdirectory(worker/pocl)
if(TARGET pocl_any_cpu)
  set_tests_properties(worker_backends PROPERTIES ENVIRONMENT OCL_ICD_VENDORS=$<TARGET_FILE:pocl_any_cpu>)
endif()

# The product tests again, on another oneDNN. Its copy of onednn.c takes the place of the layer's.
set(DK_OTHER_ONEDNN "" CACHE PATH "The prefix of a second oneDNN to test the products on")
if(DK_OTHER_ONEDNN)
  add_library(other_onednn OBJECT ${PROJECT_SOURCE_DIR}/src/ops/product/onednn.c)
  target_include_directories(other_onednn SYSTEM PRIVATE ${DK_OTHER_ONEDNN}/include)
  target_link_libraries(other_onednn PUBLIC ${DK_OTHER_ONEDNN}/lib/libdnnl.so dk_ops)
  foreach(test ops_product ops_gradient)
    set(name ${test}_other_onednn)
    add_executable(${name} $<TARGET_OBJECTS:${test}> $<TARGET_OBJECTS:ops_helpers>)
    set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
    target_link_libraries(${name} other_onednn PkgConfig::CMOCKA)
    # CMake would warn that this hides the system's oneDNN 3, which is the purpose.
    set_target_properties(${name} PROPERTIES SKIP_BUILD_RPATH ON)
    target_link_options(${name} PRIVATE LINKER:-rpath,${DK_OTHER_ONEDNN}/lib)
    add_test(NAME ${name} COMMAND ${name})
  endforeach()
endif()
