option(DK_CUDA "Build the CUDA module if nvcc and cuBLAS are found" ON)
set(DK_CUDA_ARCH all-major CACHE STRING "The GPUs to compile for, as nvcc's -arch")
if(DK_CUDA)
  find_package(CUDAToolkit 11.5 QUIET)
endif()
if(NOT (DK_CUDA AND CUDAToolkit_NVCC_EXECUTABLE AND TARGET CUDA::cublas))
  message(STATUS "Building without --device cuda")
  return()
endif()

# Called directly, because nvcc takes none of the project's compiler options.
add_custom_command(
  OUTPUT kernels.o
  COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} -c -O3 -arch=${DK_CUDA_ARCH} -Wno-deprecated-gpu-targets
          "$<$<BOOL:${DK_WERROR}>:-Werror=all-warnings>" -Xcompiler=-fPIC,-fvisibility=hidden
          -I${PROJECT_SOURCE_DIR}/src ${CMAKE_CURRENT_SOURCE_DIR}/kernels.cu -o kernels.o
  DEPENDS kernels.cu kernels.h ../gpu/api.h ../gpu/arguments.h ../gpu/kernels.h
  COMMAND_EXPAND_LISTS VERBATIM)

dk_module(cuda cuda.c ${CMAKE_CURRENT_BINARY_DIR}/kernels.o)
target_link_libraries(dk_cuda PRIVATE CUDA::cudart CUDA::cublas stdc++)
set_property(GLOBAL PROPERTY DK_CUDA_INCLUDE_DIRS ${CUDAToolkit_INCLUDE_DIRS})
