# The code that calls OpenCL or CUDA stays out of dk_worker. Each is a module, lib/darknight/NAME.so,
# that darknight-worker loads on request.
set_source_files_properties(opencl/opencl.c cuda/cuda.c PROPERTIES HEADER_FILE_ONLY ON)
target_link_libraries(dk_worker PUBLIC ${CMAKE_DL_LIBS})

if(NOT DK_FUZZ)
  add_subdirectory(opencl)
  add_subdirectory(cuda)
endif()
