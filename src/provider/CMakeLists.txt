# `make provider` puts the headers in build/onnxruntime.
# For others, give it CMAKE_ARGS=-DDK_ONNXRUNTIME_HEADERS=FOLDER.
find_path(DK_ONNXRUNTIME_HEADERS onnxruntime_ep_c_api.h HINTS ${PROJECT_SOURCE_DIR}/build/onnxruntime
          PATH_SUFFIXES onnxruntime onnxruntime/core/session)
if(NOT EXISTS ${DK_ONNXRUNTIME_HEADERS}/onnxruntime_ep_c_api.h)
  message(STATUS "No ONNX Runtime headers, so no provider; `make provider` fetches them")
  return()
endif()

dk_layer(provider dk_infer)
target_include_directories(dk_provider SYSTEM PUBLIC ${DK_ONNXRUNTIME_HEADERS})

add_library(darknight_provider MODULE main.c)
target_link_libraries(darknight_provider PRIVATE dk_provider)
# Its handlers of SIGBUS and fork must outlive dlclose.
target_link_options(darknight_provider PRIVATE LINKER:-z,nodelete LINKER:--exclude-libs,ALL)
install(TARGETS darknight_provider DESTINATION lib)

# Compiled here so that warnings and clang-tidy reach it; the tests link and run it.
if(DK_TESTS)
  add_library(example_provider OBJECT ${PROJECT_SOURCE_DIR}/examples/provider.c)
  target_include_directories(example_provider SYSTEM PRIVATE ${DK_ONNXRUNTIME_HEADERS})
endif()
