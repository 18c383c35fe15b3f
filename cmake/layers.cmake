# dk_layer(NAME [LIBRARY...]) builds this folder as the static library dk_NAME.
# main.c is left for a program. A *.simd.c file is compiled once for each instruction set.
function(dk_layer name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
  list(FILTER sources EXCLUDE REGEX "/main\\.c$")
  add_library(dk_${name} STATIC ${sources} ${PROJECT_SOURCE_DIR}/src/base/status.h)
  set_target_properties(dk_${name} PROPERTIES LINKER_LANGUAGE C)
  target_include_directories(dk_${name} PUBLIC ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
  target_link_libraries(dk_${name} PUBLIC ${ARGN})

  list(FILTER sources INCLUDE REGEX "\\.simd\\.c$")
  # Tracking variables through unrolled kernels takes the compiler far longer than the kernels do.
  set_source_files_properties(${sources} PROPERTIES COMPILE_OPTIONS "-g1;-ftree-vectorize")
  if(sources AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
    set(avx2_flags -DDK_BUILD_AVX2 -mavx2 -mfma -mbmi2 -mpopcnt)
    set(avx512_flags -DDK_BUILD_AVX512 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma -mbmi2 -mpopcnt)
    if(DK_SIMDE)
      set(avx512_flags -DDK_BUILD_AVX512 -DDK_SIMDE -I${PROJECT_SOURCE_DIR}/tests/simde -isystem${DK_SIMDE}
                       -mavx2 -mfma -mbmi2 -mpopcnt -O1 -Wno-psabi)
    endif()
    foreach(isa avx2 avx512)
      add_library(dk_${name}_${isa} OBJECT ${sources})
      target_compile_options(dk_${name}_${isa} PRIVATE ${${isa}_flags})
      target_include_directories(dk_${name}_${isa} PRIVATE $<TARGET_PROPERTY:dk_${name},INCLUDE_DIRECTORIES>)
      target_sources(dk_${name} PRIVATE $<TARGET_OBJECTS:dk_${name}_${isa}>)
    endforeach()
  endif()
endfunction()

# dk_module(NAME SOURCE...) builds the target dk_NAME as lib/darknight/NAME.so; see base/module.h.
function(dk_module name)
  add_library(dk_${name} MODULE ${ARGN})
  set_target_properties(dk_${name} PROPERTIES PREFIX "" OUTPUT_NAME ${name} INSTALL_RPATH_USE_LINK_PATH ON
                        LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/darknight)
  target_include_directories(dk_${name} PRIVATE ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
  if(NOT (DK_SANITIZE OR DK_FUZZ))
    target_link_options(dk_${name} PRIVATE LINKER:--no-undefined)
  endif()
  install(TARGETS dk_${name} DESTINATION lib/darknight)
endfunction()

# dk_libraries(LAYER NAME SOURCE LIBRARY) links LIBRARY into the module NAME, and gives the layer only
# its headers; see base/libraries.h.
function(dk_libraries layer name source library)
  dk_module(${name} ${source})
  target_compile_definitions(dk_${name} PRIVATE DK_IN_MODULE)
  target_link_libraries(dk_${name} PRIVATE ${library})
  get_target_property(headers ${library} INTERFACE_INCLUDE_DIRECTORIES)
  if(headers)
    target_include_directories(dk_${layer} SYSTEM PUBLIC ${headers})
  endif()
  add_dependencies(dk_${layer} dk_${name})
endfunction()
