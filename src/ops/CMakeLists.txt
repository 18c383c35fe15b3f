find_library(DNNL_LIBRARY dnnl REQUIRED)
find_path(DNNL_HEADERS dnnl.h REQUIRED)
# The OpenMP runtime that oneDNN itself uses, whichever compiler builds this.
find_library(GOMP_LIBRARY libgomp.so.1 REQUIRED)
dk_layer(ops dk_base ${DNNL_LIBRARY} ${GOMP_LIBRARY})
target_include_directories(dk_ops SYSTEM PRIVATE ${DNNL_HEADERS})

foreach(name kernels worker)
  add_executable(bench-${name} EXCLUDE_FROM_ALL ${PROJECT_SOURCE_DIR}/bench/${name}.c)
  target_link_libraries(bench-${name} dk_ops)
endforeach()
