pkg_check_modules(PROTOBUF_C REQUIRED IMPORTED_TARGET libprotobuf-c)
find_program(PROTOC_C protoc-c REQUIRED)
# Where the system's schema is too old, `make packages` puts one in build/onnx.
find_path(ONNX_SCHEMA_DIR onnx.proto HINTS ${PROJECT_SOURCE_DIR}/build/onnx PATH_SUFFIXES onnx REQUIRED)
file(STRINGS ${ONNX_SCHEMA_DIR}/onnx.proto has_functions REGEX "^message FunctionProto")
if(NOT has_functions)
  set(found ${ONNX_SCHEMA_DIR})
  unset(ONNX_SCHEMA_DIR CACHE)
  message(FATAL_ERROR "${found}/onnx.proto is older than ONNX 1.10; run `make packages`")
endif()

set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})
add_custom_command(
  OUTPUT ${generated}/onnx.pb-c.c ${generated}/onnx.pb-c.h
  COMMAND ${PROTOC_C} --c_out=${generated} -I${ONNX_SCHEMA_DIR} ${ONNX_SCHEMA_DIR}/onnx.proto
  DEPENDS ${ONNX_SCHEMA_DIR}/onnx.proto VERBATIM)

dk_layer(model dk_ops PkgConfig::PROTOBUF_C)
target_sources(dk_model PRIVATE ${generated}/onnx.pb-c.c)
target_include_directories(dk_model SYSTEM PUBLIC ${generated})
# At -O2, GCC leaves the loops over weights scalar unless it is asked.
target_compile_options(dk_model PRIVATE -ftree-vectorize)
