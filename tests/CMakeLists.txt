pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

# tests/LAYER/test_NAME.c is the program LAYER_NAME; the folder's other C files are its helpers.
foreach(layer base ops model scheme wire seal worker offload linear infer train ranks data audit serve)
  file(GLOB programs CONFIGURE_DEPENDS ${layer}/test_*.c)
  file(GLOB helpers CONFIGURE_DEPENDS ${layer}/*.c support/*.c)
  list(FILTER helpers EXCLUDE REGEX "/test_[^/]*\\.c$")
  foreach(source ${programs})
    string(REGEX REPLACE ".*/test_(.*)\\.c$" "${layer}_\\1" name ${source})
    add_executable(${name} ${source} ${helpers})
    set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
    target_include_directories(${name} PRIVATE .)
    target_compile_definitions(${name} PRIVATE DK_BIN_DIR="${PROJECT_BINARY_DIR}/bin"
                                               DK_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
    target_link_libraries(${name} dk_${layer} PkgConfig::CMOCKA)
    if(layer STREQUAL "data") # they write the files that they read
      target_link_libraries(${name} PkgConfig::PHOTO PkgConfig::ARCHIVE)
    endif()
    add_test(NAME ${name} COMMAND ${name})
  endforeach()
endforeach()
if(TARGET infer_tensors)
  target_sources(infer_tensors PRIVATE model/builder.c)
  target_sources(serve_isolation PRIVATE model/builder.c)
endif()
if(TARGET audit_controls) # the only program in which lattice can be broken
  target_link_options(audit_controls PRIVATE
                      LINKER:--wrap=dk_blind,--wrap=dk_draw_ternary,--wrap=dk_noise_bytes)
endif()

add_subdirectory(ranks/shim)
add_subdirectory(worker/cuda)
