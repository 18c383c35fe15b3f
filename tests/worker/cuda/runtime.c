#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include "worker/cuda/internal.h"
#include "worker/cuda/stand_in.h"

#define HOST (-1)
#define REGISTERED (-2)
#define REGISTERED_READ_ONLY (-3)
#define CUDA_MALLOC_ALIGNMENT 256
/* No address of the host has this bit. */
#define DEVICE_BIT ((uintptr_t)1 << 54)

typedef struct allocation {
    struct allocation *next;
    char *start;
    size_t bytes;
    int device;
} allocation;

typedef struct task {
    struct task *next;
    void (*run)(const void *work);
    max_align_t work[];
} task;

struct CUstream_st {
    int device;
    task *first, **end;
};

static const size_t capacity[STAND_IN_DEVICES] = {(size_t)4 << 30, STAND_IN_SMALL_BYTES};
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static allocation *allocations;
static atomic_size_t used[STAND_IN_DEVICES], uploaded, direct;
static atomic_int live_objects, calls_until_failure, busy_streams, overlapped, pins;
static atomic_bool runs_at_once, refuses_pins;
static _Thread_local int device;

int stand_in_live_objects(void) {
    return live_objects;
}

size_t stand_in_uploaded_bytes(void) {
    return uploaded;
}

size_t stand_in_direct_bytes(void) {
    return direct;
}

int stand_in_overlapped_uploads(void) {
    return overlapped;
}

void stand_in_run_at_once(bool at_once) {
    runs_at_once = at_once;
}

int stand_in_refuse_pins(bool refuse) {
    refuses_pins = refuse;
    return atomic_exchange(&pins, 0);
}

int stand_in_fail_call(int nth) {
    return atomic_exchange(&calls_until_failure, nth);
}

bool call_fails(void) {
    return calls_until_failure > 0 && --calls_until_failure == 0;
}

void count_objects(int change) {
    live_objects += change;
}

int current_device(void) {
    return device;
}

static void *flip(const void *pointer) {
    return (void *)((uintptr_t)pointer ^ DEVICE_BIT); // NOLINT(performance-no-int-to-ptr)
}

static bool is_allocated(const void *pointer, size_t bytes, int owner) {
    const uintptr_t at = (uintptr_t)pointer;
    pthread_mutex_lock(&lock);
    const allocation *a = allocations;
    while (a && !(at >= (uintptr_t)a->start && at + bytes <= (uintptr_t)a->start + a->bytes))
        a = a->next;
    const bool found = a && a->device == owner;
    pthread_mutex_unlock(&lock);
    return found;
}

void *device_bytes(const void *pointer, size_t bytes) {
    RULE(is_allocated(flip(pointer), bytes, device));
    return flip(pointer);
}

static void *remember(void *start, size_t bytes, int owner) {
    allocation *a = malloc(sizeof *a);
    RULE(a && bytes > 0);
    count_objects(1);
    pthread_mutex_lock(&lock);
    *a = (allocation){allocations, start, bytes, owner};
    allocations = a;
    pthread_mutex_unlock(&lock);
    return start;
}

/* Fresh memory holds NaNs. */
static void *allocate(size_t bytes, int owner) {
    void *start = NULL;
    RULE(posix_memalign(&start, CUDA_MALLOC_ALIGNMENT, bytes) == 0);
    return remember(memset(start, 0xff, bytes), bytes, owner);
}

static size_t forget(const void *start, int owner) {
    pthread_mutex_lock(&lock);
    allocation **link = &allocations;
    while (*link && (*link)->start != start)
        link = &(*link)->next;
    allocation *a = *link;
    RULE(a && a->device == owner);
    *link = a->next;
    pthread_mutex_unlock(&lock);
    const size_t bytes = a->bytes;
    count_objects(-1);
    free(a);
    return bytes;
}

static size_t release(void *start, int owner) {
    const size_t bytes = forget(start, owner);
    free(start);
    return bytes;
}

static bool is_registered(const void *pointer, size_t bytes, bool writable) {
    return is_allocated(pointer, bytes, REGISTERED) ||
           (!writable && is_allocated(pointer, bytes, REGISTERED_READ_ONLY));
}

/* The kernel writes the first byte back, or reports that it cannot. */
static bool is_writable(void *pointer) {
    int ends[2];
    RULE(pipe2(ends, O_CLOEXEC) == 0 && write(ends[1], pointer, 1) == 1);
    const bool writable = read(ends[0], pointer, 1) == 1;
    close(ends[0]);
    close(ends[1]);
    return writable;
}

cudaError_t cudaHostRegister(void *ptr, size_t size, unsigned flags) {
    const bool read_only = flags & cudaHostRegisterReadOnly;
    RULE(((uintptr_t)ptr | size) % (size_t)sysconf(_SC_PAGESIZE) == 0);
    RULE(!is_registered(ptr, 1, false) && !is_registered((char *)ptr + size - 1, 1, false));
    RULE(read_only || is_writable(ptr));
    pins++;
    if (refuses_pins || call_fails())
        return cudaErrorInvalidValue;
    remember(ptr, size, read_only ? REGISTERED_READ_ONLY : REGISTERED);
    return cudaSuccess;
}

cudaError_t cudaHostUnregister(void *ptr) {
    forget(ptr, is_registered(ptr, 1, true) ? REGISTERED : REGISTERED_READ_ONLY);
    return cudaSuccess;
}

cudaError_t cudaMalloc(void **devPtr, size_t size) {
    if (call_fails() || used[device] + size > capacity[device])
        return cudaErrorMemoryAllocation;
    used[device] += size;
    *devPtr = flip(allocate(size, device));
    return cudaSuccess;
}

cudaError_t cudaFree(void *devPtr) {
    used[device] -= release(flip(devPtr), device);
    return cudaSuccess;
}

cudaError_t cudaMallocHost(void **ptr, size_t size) {
    if (call_fails())
        return cudaErrorMemoryAllocation;
    *ptr = allocate(size, HOST);
    return cudaSuccess;
}

cudaError_t cudaFreeHost(void *ptr) {
    release(ptr, HOST);
    return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int *count) {
    *count = STAND_IN_DEVICES;
    return cudaSuccess;
}

cudaError_t
cudaSetDevice(int index) { // NOLINT(readability-inconsistent-declaration-parameter-name)
    RULE(index >= 0 && index < STAND_IN_DEVICES);
    device = index;
    return cudaSuccess;
}

cudaError_t cudaSetDeviceFlags(unsigned flags) {
    RULE((flags & ~cudaDeviceMask) == 0);
    return cudaSuccess;
}

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
cudaError_t cudaGetDeviceProperties(struct cudaDeviceProp *prop, int index) {
    RULE(index >= 0 && index < STAND_IN_DEVICES);
    *prop = (struct cudaDeviceProp){.name = "stand-in", .totalGlobalMem = capacity[index]};
    return cudaSuccess;
}

cudaError_t cudaDriverGetVersion(int *driverVersion) {
    *driverVersion = CUDART_VERSION;
    return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t *free, size_t *total) {
    *total = capacity[device];
    *free = *total - used[device];
    return cudaSuccess;
}

cudaError_t cudaGetLastError(void) {
    return cudaSuccess;
}

const char *cudaGetErrorString(cudaError_t error) {
    return error == cudaErrorMemoryAllocation ? "out of memory" : "a planted fault";
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t *pStream, unsigned flags) {
    RULE(flags == cudaStreamDefault || flags == cudaStreamNonBlocking);
    if (call_fails())
        return cudaErrorMemoryAllocation;
    cudaStream_t stream = *pStream = malloc(sizeof *stream);
    RULE(stream);
    *stream = (struct CUstream_st){device, NULL, &stream->first};
    count_objects(1);
    return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
    RULE(!stream->first);
    count_objects(-1);
    free(stream);
    return cudaSuccess;
}

void enqueue(cudaStream_t stream, void (*run)(const void *work), const void *work, size_t bytes) {
    RULE(stream && stream->device == device);
    if (runs_at_once) {
        run(work);
        return;
    }
    busy_streams += !stream->first;
    task *t = malloc(sizeof *t + bytes);
    RULE(t);
    *t = (task){NULL, run};
    memcpy(t->work, work, bytes);
    *stream->end = t;
    stream->end = &t->next;
}

cudaError_t cudaStreamQuery(cudaStream_t stream) {
    return stream->first ? cudaErrorNotReady : cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
    busy_streams -= stream->first != NULL;
    while (stream->first) {
        task *t = stream->first;
        stream->first = t->next;
        t->run(t->work);
        free(t);
    }
    stream->end = &stream->first;
    return call_fails() ? cudaErrorLaunchFailure : cudaSuccess;
}

typedef struct copy {
    char *to;
    const char *from;
    size_t to_pitch, from_pitch, width, height;
} copy;

static void run_copy(const void *work) {
    const copy *c = work;
    for (size_t row = 0; row < c->height; row++)
        memcpy(c->to + row * c->to_pitch, c->from + row * c->from_pitch, c->width);
}

/* A copy overlaps other work only when the host's side is pinned. */
cudaError_t cudaMemcpy2DAsync(void *dst, size_t dpitch, const void *src, size_t spitch,
                              size_t width, size_t height, enum cudaMemcpyKind kind,
                              cudaStream_t stream) {
    const bool up = kind == cudaMemcpyHostToDevice;
    RULE(up || kind == cudaMemcpyDeviceToHost);
    RULE(height > 0 && width <= dpitch && width <= spitch);
    const size_t written = (height - 1) * dpitch + width, read = (height - 1) * spitch + width;
    const bool registered = is_registered(up ? src : dst, up ? read : written, !up);
    RULE(registered || is_allocated(up ? src : dst, up ? read : written, HOST));
    if (call_fails())
        return cudaErrorLaunchFailure;
    const copy c = {up ? device_bytes(dst, written) : dst,
                    up ? src : device_bytes(src, read),
                    dpitch,
                    spitch,
                    width,
                    height};
    uploaded += up ? width * height : 0;
    direct += registered ? width * height : 0;
    overlapped += up && busy_streams > (stream->first != NULL);
    enqueue(stream, run_copy, &c, sizeof c);
    return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void *dst, const void *src, size_t count, enum cudaMemcpyKind kind,
                            cudaStream_t stream) {
    return cudaMemcpy2DAsync(dst, count, src, count, count, 1, kind, stream);
}
