/* gpu/kernels.h as C, with a loop for the grid. */
#include <stdint.h>
#include <string.h>

#include "worker/cuda/internal.h"
#include "worker/cuda/kernels.h"

static _Thread_local dim3 thread;

#define DK_KERNEL static
#define DK_DEVICE static inline
#define DK_GLOBAL
#define DK_X ((int)thread.x)
#define DK_Y ((int)thread.y)
#define DK_Z ((int)thread.z)
typedef uint64_t dk_wide;
typedef int64_t dk_long;

#include "worker/gpu/kernels.h"

typedef struct launch {
    dk_gpu_kernel kernel;
    dim3 threads;
    union {
        dk_gather_arguments gather;
        dk_combine_arguments combine;
        dk_widen_arguments widen;
        dk_rows_arguments rows;
    } a;
    void *buffers[DK_GPU_KERNEL_BUFFERS];
} launch;

static const struct signature {
    size_t argument_bytes, buffers;
} handles[DK_GPU_KERNEL_COUNT] = {
    [DK_GPU_GATHER] = {sizeof(dk_gather_arguments), 2},
    [DK_GPU_COMBINE] = {sizeof(dk_combine_arguments), 2},
    [DK_GPU_WIDEN] = {sizeof(dk_widen_arguments), 2},
    [DK_GPU_MULTIPLY_ROWS] = {sizeof(dk_rows_arguments), 3},
    [DK_GPU_ADD_SLICES] = {sizeof(dk_rows_arguments), 2},
};

const void *dk_cuda_kernel(dk_gpu_kernel kernel) {
    return &handles[kernel];
}

static void run_thread(const launch *l) {
    void *const *b = l->buffers;
    if (l->kernel == DK_GPU_GATHER)
        dk_gather(l->a.gather, b[0], b[1]);
    else if (l->kernel == DK_GPU_COMBINE)
        dk_combine(l->a.combine, b[0], b[1]);
    else if (l->kernel == DK_GPU_WIDEN)
        dk_widen(l->a.widen, b[0], b[1]);
    else if (l->kernel == DK_GPU_MULTIPLY_ROWS)
        dk_multiply_rows(l->a.rows, b[0], b[1], b[2]);
    else
        dk_add_slices(l->a.rows, b[0], b[1]);
}

static void run_launch(const void *work) {
    const launch *l = work;
    for (thread.z = 0; thread.z < l->threads.z; thread.z++)
        for (thread.y = 0; thread.y < l->threads.y; thread.y++)
            for (thread.x = 0; thread.x < l->threads.x; thread.x++)
                run_thread(l);
}

cudaError_t cudaLaunchKernel(const void *func, dim3 gridDim, dim3 blockDim, void **args,
                             size_t sharedMem, cudaStream_t stream) {
    const struct signature *kernel = func;
    RULE(kernel >= handles && kernel < handles + DK_GPU_KERNEL_COUNT);
    RULE(gridDim.x >= 1 && gridDim.x <= INT32_MAX);
    RULE(gridDim.y >= 1 && gridDim.y <= 65535 && gridDim.z >= 1 && gridDim.z <= 65535);
    /* The kernels' __launch_bounds__, which is below the device's 1,024. */
    RULE(blockDim.x * blockDim.y <= DK_GPU_BLOCK * DK_GPU_BLOCK && blockDim.z == 1);
    RULE(sharedMem <= 48 << 10);
    if (call_fails())
        return cudaErrorLaunchFailure;
    launch l = {
        .kernel = (dk_gpu_kernel)(kernel - handles),
        .threads = {gridDim.x * blockDim.x, gridDim.y * blockDim.y, gridDim.z},
    };
    memcpy(&l.a, args[0], kernel->argument_bytes);
    for (size_t i = 0; i < kernel->buffers; i++)
        l.buffers[i] = device_bytes(*(void **)args[1 + i], 1);
    enqueue(stream, run_launch, &l, sizeof l);
    return cudaSuccess;
}
