/* gpu/kernels.h, compiled for CUDA. */
#include "worker/cuda/kernels.h"

#define DK_KERNEL static __global__ __launch_bounds__(DK_GPU_BLOCK *DK_GPU_BLOCK)
#define DK_DEVICE static __device__ __forceinline__
#define DK_GLOBAL
#define DK_X ((int)(blockIdx.x * blockDim.x + threadIdx.x))
#define DK_Y ((int)(blockIdx.y * blockDim.y + threadIdx.y))
#define DK_Z ((int)blockIdx.z)
typedef unsigned long long dk_wide;
typedef long long dk_long;

#include "worker/gpu/kernels.h"

const void *dk_cuda_kernel(dk_gpu_kernel kernel) {
    /* In the order of dk_gpu_kernel. */
    const void *const kernels[DK_GPU_KERNEL_COUNT] = {
        (const void *)dk_gather, (const void *)dk_combine, (const void *)dk_widen,
        (const void *)dk_multiply_rows, (const void *)dk_add_slices};
    return kernels[kernel];
}
