/* dk_gpu_api on the CUDA runtime and cuBLAS. The current device belongs to a thread, so every
 * function selects its own first. */
#include <cublas_v2.h>
#include <cuda_runtime_api.h>
#include <sched.h>
#include <stdlib.h>

#include "base/clock.h"
#include "worker/cuda/kernels.h"
#include "worker/gpu/problem.h"

#define POLLING_SECONDS 100e-6

struct dk_gpu {
    int index;
};

struct dk_gpu_stream {
    int index;
    cudaStream_t stream;
    cublasHandle_t blas;
};

static dk_gpu_problem check(cudaError_t code, const char *action) {
    if (code == cudaSuccess)
        return NULL;
    (void)cudaGetLastError(); /* or a later call might report it again */
    return dk_gpu_fail("CUDA could not %s: %s", action, cudaGetErrorString(code));
}

static dk_gpu_problem check_blas(cublasStatus_t code, const char *action) {
    return code == CUBLAS_STATUS_SUCCESS
               ? NULL
               : dk_gpu_fail("cuBLAS could not %s: %s", action, cublasGetStatusString(code));
}

static dk_gpu_problem select_device(int index) {
    return check(cudaSetDevice(index), "select the device");
}

static dk_gpu_problem find_device(int index) {
    int count = 0;
    const cudaError_t code = cudaGetDeviceCount(&count);
    if (code == cudaErrorInsufficientDriver || code == cudaErrorStubLibrary)
        return dk_gpu_fail(
            "no NVIDIA driver for CUDA %d is installed; install one, or use another --device",
            CUDART_VERSION / 1000);
    if (code == cudaErrorUnknown || code == cudaErrorOperatingSystem)
        return dk_gpu_fail("CUDA could not start (%s); if /dev/nvidia-uvm is missing, run "
                           "'nvidia-modprobe -u -c 0'",
                           cudaGetErrorString(code));
    if (code == cudaErrorNoDevice)
        count = 0;
    else
        DK_GPU_TRY(check(code, "list its devices"));
    if (index >= count)
        return dk_gpu_fail("there is no device cuda:%d: CUDA has %d here, numbered from 0; "
                           "'darknight doctor' lists them",
                           index, count);
    return NULL;
}

static dk_gpu_problem open_gpu(int index, int threads, dk_gpu **gpu, dk_gpu_facts *facts) {
    (void)threads;
    facts->absent = true;
    DK_GPU_TRY(find_device(index));
    facts->absent = false;
    DK_GPU_TRY(select_device(index));
    /* The default is to spin, which would take a core from the trusted side. */
    DK_GPU_TRY(check(cudaSetDeviceFlags(cudaDeviceScheduleBlockingSync), "set up the device"));
    struct cudaDeviceProp properties;
    size_t total = 0;
    DK_GPU_TRY(check(cudaGetDeviceProperties(&properties, index), "describe the device"));
    DK_GPU_TRY(check(cudaMemGetInfo(&facts->memory, &total), "measure the device's memory"));
    facts->largest_buffer = facts->memory;
    (void)snprintf(facts->name, sizeof facts->name, "cuda:%d (%.100s, %zu MiB)", index,
                   properties.name, total >> 20);
    int driver = 0;
    (void)cudaDriverGetVersion(&driver);
    (void)snprintf(facts->driver, sizeof facts->driver,
                   "compute capability %d.%d, driver for CUDA %d.%d, built with %d.%d",
                   properties.major, properties.minor, driver / 1000, driver % 1000 / 10,
                   CUDART_VERSION / 1000, CUDART_VERSION % 1000 / 10);
    *gpu = malloc(sizeof **gpu);
    if (!*gpu)
        return "out of memory";
    (*gpu)->index = index;
    return NULL;
}

static void close_gpu(dk_gpu *gpu) {
    free(gpu);
}

static dk_gpu_problem new_stream(dk_gpu *gpu, dk_gpu_stream **made) {
    dk_gpu_stream *s = *made = calloc(1, sizeof *s);
    if (!s)
        return "out of memory";
    s->index = gpu->index;
    DK_GPU_TRY(select_device(s->index));
    DK_GPU_TRY(
        check(cudaStreamCreateWithFlags(&s->stream, cudaStreamNonBlocking), "make a stream"));
    DK_GPU_TRY(check_blas(cublasCreate(&s->blas), "start"));
    return check_blas(cublasSetStream(s->blas, s->stream), "use a stream");
}

static void free_stream(dk_gpu_stream *s) {
    (void)cudaSetDevice(s->index);
    if (s->blas)
        (void)cublasDestroy(s->blas);
    if (s->stream)
        (void)cudaStreamDestroy(s->stream);
    free(s);
}

static dk_gpu_problem allocate(dk_gpu *gpu, size_t bytes, bool pinned_twin, dk_gpu_buffer *buffer) {
    void *memory = NULL;
    DK_GPU_TRY(select_device(gpu->index));
    DK_GPU_TRY(check(cudaMalloc(&memory, bytes), "allocate a buffer"));
    buffer->memory = memory;
    if (pinned_twin) {
        DK_GPU_TRY(check(cudaMallocHost(&memory, bytes), "pin host memory"));
        buffer->host = memory;
    }
    return NULL;
}

static void release(dk_gpu *gpu, dk_gpu_buffer *buffer) {
    (void)cudaSetDevice(gpu->index);
    if (buffer->host)
        (void)cudaFreeHost(buffer->host);
    if (buffer->memory)
        (void)cudaFree(buffer->memory);
}

/* Some devices cannot take read-only pages, and Linux lets no driver keep those of a disk's file.
 */
static dk_gpu_problem pin(dk_gpu *gpu, const void *at, size_t bytes, bool writable) {
    const unsigned flags = writable ? cudaHostRegisterDefault : cudaHostRegisterReadOnly;
    DK_GPU_TRY(select_device(gpu->index));
    return check(cudaHostRegister((void *)at, bytes, flags), "pin the link's memory");
}

static void unpin(dk_gpu *gpu, const void *at) {
    (void)cudaSetDevice(gpu->index);
    (void)cudaHostUnregister((void *)at);
}

static dk_gpu_problem upload(dk_gpu_stream *s, const void *from, size_t bytes,
                             const dk_gpu_buffer *to, size_t offset) {
    DK_GPU_TRY(select_device(s->index));
    return check(cudaMemcpyAsync((char *)to->memory + offset, from, bytes, cudaMemcpyHostToDevice,
                                 s->stream),
                 "copy to the device");
}

static dk_gpu_problem download(dk_gpu_stream *s, const dk_gpu_buffer *from, dk_gpu_rows to) {
    DK_GPU_TRY(select_device(s->index));
    return check(to.count == 1 || to.pitch == to.bytes
                     ? cudaMemcpyAsync(to.at, from->memory, to.count * to.bytes,
                                       cudaMemcpyDeviceToHost, s->stream)
                     : cudaMemcpy2DAsync(to.at, to.pitch, from->memory, to.bytes, to.bytes,
                                         to.count, cudaMemcpyDeviceToHost, s->stream),
                 "copy from the device");
}

static dk_gpu_problem launch(dk_gpu_stream *s, const dk_gpu_launch *l) {
    const dim3 grid = {l->blocks[0], l->blocks[1], l->blocks[2]};
    const dim3 block = {DK_GPU_BLOCK, DK_GPU_BLOCK, 1};
    void *arguments[1 + DK_GPU_KERNEL_BUFFERS] = {(void *)l->arguments};
    for (size_t i = 0; i < DK_GPU_KERNEL_BUFFERS; i++)
        arguments[1 + i] = (void *)&l->buffers[i];
    DK_GPU_TRY(select_device(s->index));
    return check(cudaLaunchKernel(dk_cuda_kernel(l->kernel), grid, block, arguments, 0, s->stream),
                 "start a kernel");
}

/* cuBLAS is column-major, so its A is our right and its B our left. That is also the one layout,
 * "TN", that its int8 tensor-core kernels take. PEDANTIC rules out TF32 and emulated floats. */
static dk_gpu_problem multiply(dk_gpu_stream *s, const dk_gpu_product *p) {
    static const int integers[] = {1, 0};
    static const float floats[] = {1, 0};
    const void *one = p->bytes ? (const void *)&integers[0] : &floats[0];
    const void *zero = p->bytes ? (const void *)&integers[1] : &floats[1];
    const cudaDataType factors = p->bytes ? CUDA_R_8I : CUDA_R_32F;
    const long long rows = p->rows, columns = p->columns;
    DK_GPU_TRY(select_device(s->index));
    return check_blas(
        cublasGemmStridedBatchedEx(
            s->blas, CUBLAS_OP_T, CUBLAS_OP_N, p->columns, p->rows, p->depth, one, p->right,
            factors, p->depth, columns * p->depth, p->left, factors, p->depth, rows * p->depth,
            zero, p->sums, p->bytes ? CUDA_R_32I : CUDA_R_32F, p->columns, rows * columns, p->batch,
            p->bytes ? CUBLAS_COMPUTE_32I : CUBLAS_COMPUTE_32F_PEDANTIC, CUBLAS_GEMM_DEFAULT),
        "multiply");
}

/* Sleeping until the device interrupts takes longer than a product of a few rows. */
static dk_gpu_problem wait_for(dk_gpu_stream *s) {
    DK_GPU_TRY(select_device(s->index));
    const double late = dk_wall_seconds() + POLLING_SECONDS;
    while (cudaStreamQuery(s->stream) == cudaErrorNotReady && dk_wall_seconds() < late)
        (void)sched_yield();
    return check(cudaStreamSynchronize(s->stream), "finish its work");
}

const dk_gpu_api dk_gpu_module = {
    .version = DK_GPU_API_VERSION,
    .open = open_gpu,
    .close = close_gpu,
    .new_stream = new_stream,
    .allocate = allocate,
    .free_stream = free_stream,
    .release = release,
    .pin = pin,
    .unpin = unpin,
    .upload = upload,
    .download = download,
    .launch = launch,
    .multiply = multiply,
    .wait = wait_for,
};
