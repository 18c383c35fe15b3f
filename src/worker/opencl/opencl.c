/* dk_gpu_api on OpenCL 1.2, with CLBlast for float products on a GPU. */
#define CL_TARGET_OPENCL_VERSION 120
#include <CL/cl.h>
#include <clblast_c.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/memory.h"
#include "worker/gpu/problem.h"

#define MAX_PLATFORMS 16
#define MAX_DEVICES 256
#define NVIDIA_VENDOR 0x10DE
#define MULTIPLY DK_GPU_KERNEL_COUNT
/* The side of the sums that one block of multiply.cl makes. */
#define PRODUCT_TILE (4 * DK_GPU_BLOCK)

static const unsigned char source_text[] = {
#include "opencl_source.inc"
    0};

static const char *const kernel_names[] = {
    [DK_GPU_GATHER] = "dk_gather",         [DK_GPU_COMBINE] = "dk_combine",
    [DK_GPU_WIDEN] = "dk_widen",           [DK_GPU_MULTIPLY_ROWS] = "dk_multiply_rows",
    [DK_GPU_ADD_SLICES] = "dk_add_slices", [MULTIPLY] = "dk_multiply"};

struct dk_gpu {
    cl_device_id device;
    cl_context context;
    cl_program program;
    cl_command_queue mapper;
    bool uses_clblast;
};

/* Setting a kernel's arguments is not thread-safe, so each stream has its own kernels. */
struct dk_gpu_stream {
    const dk_gpu *gpu;
    cl_command_queue queue;
    cl_kernel kernels[DK_COUNT(kernel_names)];
};

static dk_gpu_problem check(cl_int code, const char *action) {
    if (code == CL_SUCCESS)
        return NULL;
    const bool full = code == CL_MEM_OBJECT_ALLOCATION_FAILURE || code == CL_OUT_OF_RESOURCES ||
                      code == CL_OUT_OF_HOST_MEMORY || code == CL_INVALID_BUFFER_SIZE;
    return dk_gpu_fail("OpenCL could not %s: %serror %d", action, full ? "out of memory, " : "",
                       code);
}

/* GPUs come first, so that device 0 is one even where PoCL is installed too. */
static dk_gpu_problem find_device(int index, cl_device_id *device) {
    cl_platform_id platforms[MAX_PLATFORMS];
    cl_uint platform_count = 0;
    if (clGetPlatformIDs(MAX_PLATFORMS, platforms, &platform_count) != CL_SUCCESS ||
        !platform_count)
        return "no OpenCL driver is installed; install your GPU's, or pocl-opencl-icd for the CPU";
    static const cl_device_type types[] = {CL_DEVICE_TYPE_GPU, CL_DEVICE_TYPE_ACCELERATOR,
                                           CL_DEVICE_TYPE_CPU};
    cl_device_id devices[MAX_DEVICES];
    cl_uint count = 0;
    for (size_t type = 0; type < DK_COUNT(types); type++)
        for (cl_uint i = 0; i < DK_MIN(platform_count, MAX_PLATFORMS) && count < MAX_DEVICES; i++) {
            cl_uint found = 0;
            if (clGetDeviceIDs(platforms[i], types[type], MAX_DEVICES - count, devices + count,
                               &found) == CL_SUCCESS)
                count = DK_MIN(count + found, MAX_DEVICES);
        }
    if ((cl_uint)index >= count)
        return dk_gpu_fail("there is no device opencl:%d: OpenCL has %u here, numbered from 0; "
                           "'darknight doctor' lists them",
                           index, count);
    *device = devices[index];
    return NULL;
}

static dk_gpu_problem read_facts(cl_device_id device, int index, dk_gpu_facts *facts) {
    char name[1024] = "", version[1024] = "", driver[1024] = "";
    cl_ulong memory = 0, largest = 0;
    cl_bool little_endian = CL_FALSE;
    const struct {
        cl_device_info what;
        size_t size;
        void *value;
    } queries[] = {{CL_DEVICE_NAME, sizeof name - 1, name},
                   {CL_DEVICE_VERSION, sizeof version - 1, version},
                   {CL_DRIVER_VERSION, sizeof driver - 1, driver},
                   {CL_DEVICE_GLOBAL_MEM_SIZE, sizeof memory, &memory},
                   {CL_DEVICE_MAX_MEM_ALLOC_SIZE, sizeof largest, &largest},
                   {CL_DEVICE_ENDIAN_LITTLE, sizeof little_endian, &little_endian}};
    for (size_t i = 0; i < DK_COUNT(queries); i++)
        DK_GPU_TRY(
            check(clGetDeviceInfo(device, queries[i].what, queries[i].size, queries[i].value, NULL),
                  "describe the device"));
    if (!little_endian)
        return "this OpenCL device is big-endian; choose another";
    facts->memory = memory;
    facts->largest_buffer = largest;
    (void)snprintf(facts->name, sizeof facts->name, "opencl:%d (%.100s, %zu MiB)", index, name,
                   facts->memory >> 20);
    (void)snprintf(facts->driver, sizeof facts->driver, "%.120s, driver %.100s", version, driver);
    return NULL;
}

static dk_gpu_problem build_program(dk_gpu *gpu) {
    const char *text = (const char *)source_text;
    cl_int code = CL_SUCCESS;
    gpu->program = clCreateProgramWithSource(gpu->context, 1, &text, NULL, &code);
    DK_GPU_TRY(check(code, "read the kernels"));
    code = clBuildProgram(gpu->program, 1, &gpu->device, "-cl-std=CL1.2 -w", NULL, NULL);
    if (code == CL_SUCCESS)
        return NULL;
    char log[16384] = "";
    (void)clGetProgramBuildInfo(gpu->program, gpu->device, CL_PROGRAM_BUILD_LOG, sizeof log - 1,
                                log, NULL);
    return dk_gpu_fail("OpenCL could not compile the kernels (error %d): %.800s", code, log);
}

/* For large products CLBlast would allocate buffers beyond our budget, and use kernels that the
 * self-test has not checked. */
static dk_gpu_problem keep_clblast_to_one_kernel(cl_device_id device) {
    const char *name = "XGEMM_MIN_INDIRECT_SIZE";
    const size_t side = (size_t)1 << 16;
    return check((cl_int)CLBlastOverrideParameters(device, "GemmRoutine", CLBlastPrecisionSingle, 1,
                                                   &name, &side),
                 "set up CLBlast");
}

/* PoCL needs far longer to compile CLBlast than our kernels, and a local worker has no cache. */
static bool clblast_serves(cl_device_id device) {
    const char *choice = getenv("DARKNIGHT_CLBLAST");
    if (choice && *choice)
        return strcmp(choice, "0") != 0;
    cl_device_type type = 0;
    (void)clGetDeviceInfo(device, CL_DEVICE_TYPE, sizeof type, &type, NULL);
    return type & CL_DEVICE_TYPE_GPU;
}

static dk_gpu_problem open_gpu(int index, int threads, dk_gpu **opened, dk_gpu_facts *facts) {
    char number[16];
    (void)snprintf(number, sizeof number, "%d", threads);
    if (threads > 0)
        (void)setenv("POCL_MAX_PTHREAD_COUNT", number, 0);

    cl_device_id device = NULL;
    facts->absent = true;
    DK_GPU_TRY(find_device(index, &device));
    facts->absent = false;
    DK_GPU_TRY(read_facts(device, index, facts));
    dk_gpu *gpu = *opened = calloc(1, sizeof *gpu);
    if (!gpu)
        return "out of memory";
    gpu->device = device;
    cl_int code = CL_SUCCESS;
    gpu->context = clCreateContext(NULL, 1, &device, NULL, NULL, &code);
    DK_GPU_TRY(check(code, "open the device"));
    gpu->mapper = clCreateCommandQueue(gpu->context, device, 0, &code);
    DK_GPU_TRY(check(code, "make a queue"));
    DK_GPU_TRY(build_program(gpu));
    gpu->uses_clblast = clblast_serves(device);
    return gpu->uses_clblast ? keep_clblast_to_one_kernel(device) : NULL;
}

static void close_gpu(dk_gpu *gpu) {
    if (gpu->uses_clblast)
        (void)CLBlastClearCache();
    if (gpu->program)
        (void)clReleaseProgram(gpu->program);
    if (gpu->mapper)
        (void)clReleaseCommandQueue(gpu->mapper);
    if (gpu->context)
        (void)clReleaseContext(gpu->context);
    free(gpu);
}

static dk_gpu_problem new_stream(dk_gpu *gpu, dk_gpu_stream **made) {
    dk_gpu_stream *stream = *made = calloc(1, sizeof *stream);
    if (!stream)
        return "out of memory";
    cl_int code = CL_SUCCESS;
    stream->gpu = gpu;
    stream->queue = clCreateCommandQueue(gpu->context, gpu->device, 0, &code);
    for (size_t i = 0; code == CL_SUCCESS && i < DK_COUNT(kernel_names); i++)
        stream->kernels[i] = clCreateKernel(gpu->program, kernel_names[i], &code);
    return check(code, "make a queue");
}

static void free_stream(dk_gpu_stream *stream) {
    for (size_t i = 0; i < DK_COUNT(kernel_names) && stream->kernels[i]; i++)
        (void)clReleaseKernel(stream->kernels[i]);
    if (stream->queue)
        (void)clReleaseCommandQueue(stream->queue);
    free(stream);
}

/* OpenCL has no call for pinned memory; drivers pin a mapped CL_MEM_ALLOC_HOST_PTR buffer. */
static dk_gpu_problem allocate(dk_gpu *gpu, size_t bytes, bool pinned_twin, dk_gpu_buffer *buffer) {
    cl_int code = CL_SUCCESS;
    buffer->memory = clCreateBuffer(gpu->context, CL_MEM_READ_WRITE, bytes, NULL, &code);
    if (code == CL_SUCCESS && pinned_twin)
        buffer->host_handle =
            clCreateBuffer(gpu->context, CL_MEM_ALLOC_HOST_PTR, bytes, NULL, &code);
    if (code == CL_SUCCESS && pinned_twin)
        buffer->host =
            clEnqueueMapBuffer(gpu->mapper, buffer->host_handle, CL_TRUE,
                               CL_MAP_READ | CL_MAP_WRITE, 0, bytes, 0, NULL, NULL, &code);
    return check(code, "allocate a buffer");
}

static void release(dk_gpu *gpu, dk_gpu_buffer *buffer) {
    if (buffer->host) {
        (void)clEnqueueUnmapMemObject(gpu->mapper, buffer->host_handle, buffer->host, 0, NULL,
                                      NULL);
        (void)clFinish(gpu->mapper);
    }
    if (buffer->host_handle)
        (void)clReleaseMemObject(buffer->host_handle);
    if (buffer->memory)
        (void)clReleaseMemObject(buffer->memory);
}

/* Nothing pins the caller's memory in OpenCL: a CL_MEM_USE_HOST_PTR buffer may be a stale copy, and
 * may be written back. But a copy takes any memory, and leaves it to the driver to pin. NVIDIA's
 * overlaps only the copies of memory that it allocated. */
static dk_gpu_problem pin(dk_gpu *gpu, const void *at, size_t bytes, bool writable) {
    (void)at, (void)bytes, (void)writable;
    cl_uint vendor = 0;
    (void)clGetDeviceInfo(gpu->device, CL_DEVICE_VENDOR_ID, sizeof vendor, &vendor, NULL);
    return vendor == NVIDIA_VENDOR ? "NVIDIA's OpenCL cannot pin it; use --device cuda" : NULL;
}

static void unpin(dk_gpu *gpu, const void *at) {
    (void)gpu, (void)at;
}

static dk_gpu_problem upload(dk_gpu_stream *stream, const void *from, size_t bytes,
                             const dk_gpu_buffer *to, size_t offset) {
    return check(clEnqueueWriteBuffer(stream->queue, to->memory, CL_FALSE, offset, bytes, from, 0,
                                      NULL, NULL),
                 "copy to the device");
}

/* A download ends a tile, so the device may start on it now. */
static dk_gpu_problem download(dk_gpu_stream *stream, const dk_gpu_buffer *from, dk_gpu_rows to) {
    const size_t corner[] = {0, 0, 0}, region[] = {to.bytes, to.count, 1};
    DK_GPU_TRY(
        check(to.count == 1 || to.pitch == to.bytes
                  ? clEnqueueReadBuffer(stream->queue, from->memory, CL_FALSE, 0,
                                        to.count * to.bytes, to.at, 0, NULL, NULL)
                  : clEnqueueReadBufferRect(stream->queue, from->memory, CL_FALSE, corner, corner,
                                            region, to.bytes, 0, to.pitch, 0, to.at, 0, NULL, NULL),
              "copy from the device"));
    return check(clFlush(stream->queue), "start its work");
}

/* Every kernel takes one value and then buffers, of which the list ends with NULL. */
static dk_gpu_problem run_kernel(dk_gpu_stream *stream, int which, const void *value, size_t bytes,
                                 const cl_mem *buffers, const unsigned blocks[3]) {
    cl_kernel kernel = stream->kernels[which];
    const size_t block[] = {DK_GPU_BLOCK, DK_GPU_BLOCK, 1};
    const size_t grid[] = {blocks[0] * block[0], blocks[1] * block[1], blocks[2]};
    cl_int code = clSetKernelArg(kernel, 0, bytes, value);
    for (cl_uint i = 0; code == CL_SUCCESS && buffers[i]; i++)
        code = clSetKernelArg(kernel, i + 1, sizeof(cl_mem), &buffers[i]);
    if (code == CL_SUCCESS)
        code = clEnqueueNDRangeKernel(stream->queue, kernel, 3, NULL, grid, block, 0, NULL, NULL);
    return check(code, "start a kernel");
}

static dk_gpu_problem launch(dk_gpu_stream *stream, const dk_gpu_launch *l) {
    const cl_mem buffers[] = {l->buffers[0], l->buffers[1], l->buffers[2], NULL};
    return run_kernel(stream, l->kernel, l->arguments, l->argument_bytes, buffers, l->blocks);
}

static dk_gpu_problem multiply(dk_gpu_stream *stream, const dk_gpu_product *p) {
    const size_t rows = p->rows, columns = p->columns, depth = p->depth;
    if (p->bytes || !stream->gpu->uses_clblast) {
        const cl_int4 sizes = {{p->rows, p->columns, p->depth, p->bytes}};
        const cl_mem buffers[] = {p->left, p->right, p->sums, NULL};
        const unsigned blocks[] = {dk_divide_up(columns, PRODUCT_TILE),
                                   dk_divide_up(rows, PRODUCT_TILE), p->batch};
        return run_kernel(stream, MULTIPLY, &sizes, sizeof sizes, buffers, blocks);
    }
    /* Threads that miss CLBlast's caches together would each fill them. */
    static pthread_mutex_t clblast = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&clblast);
    const CLBlastStatusCode code = CLBlastSgemmStridedBatched(
        CLBlastLayoutRowMajor, CLBlastTransposeNo, CLBlastTransposeYes, rows, columns, depth, 1,
        p->left, 0, depth, rows * depth, p->right, 0, depth, columns * depth, 0, p->sums, 0,
        columns, rows * columns, p->batch, &stream->queue, NULL);
    pthread_mutex_unlock(&clblast);
    return check((cl_int)code, "multiply with CLBlast");
}

static dk_gpu_problem wait_for(dk_gpu_stream *stream) {
    return check(clFinish(stream->queue), "finish its work");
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
