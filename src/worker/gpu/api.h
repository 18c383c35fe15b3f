/* The thin layer over OpenCL or CUDA. A module exports one table, named DK_GPU_API_SYMBOL, and
 * links nothing else of darknight. */
#ifndef DK_WORKER_GPU_API_H
#define DK_WORKER_GPU_API_H

#include <stdbool.h>
#include <stddef.h>

#include "worker/gpu/arguments.h"

#define DK_GPU_API_SYMBOL "dk_gpu_module"
#define DK_GPU_API_VERSION 2

typedef struct dk_gpu dk_gpu;
/* Runs its work in order, behind the host's back. One thread uses it at a time. */
typedef struct dk_gpu_stream dk_gpu_stream;

/* NULL for success, else a sentence that lasts until this thread's next call. */
typedef const char *dk_gpu_problem;

typedef struct dk_gpu_facts {
    bool absent; /* why opening failed: no driver, or no such device */
    char name[160];
    char driver[256]; /* versions, for a bug report */
    size_t memory, largest_buffer;
} dk_gpu_facts;

typedef struct dk_gpu_buffer {
    void *memory;
    size_t bytes;
    void *host;        /* NULL, or a pinned twin, to stage copies of other memory */
    void *host_handle; /* the module's own */
} dk_gpu_buffer;

/* On the host: `count` rows of `bytes` each, `pitch` bytes apart. */
typedef struct dk_gpu_rows {
    void *at;
    size_t count, bytes, pitch;
} dk_gpu_rows;

typedef enum dk_gpu_kernel {
    DK_GPU_GATHER,
    DK_GPU_COMBINE,
    DK_GPU_WIDEN,
    DK_GPU_MULTIPLY_ROWS,
    DK_GPU_ADD_SLICES,
    DK_GPU_KERNEL_COUNT
} dk_gpu_kernel;

#define DK_GPU_KERNEL_BUFFERS 3

typedef struct dk_gpu_launch {
    dk_gpu_kernel kernel;
    const void *arguments;
    size_t argument_bytes;
    void *buffers[DK_GPU_KERNEL_BUFFERS]; /* NULL after the last */
    unsigned blocks[3];                   /* each of DK_GPU_BLOCK x DK_GPU_BLOCK x 1 threads */
} dk_gpu_launch;

/* sums[batch][rows][columns] = left[batch][rows][depth] times right[batch][columns][depth]. */
typedef struct dk_gpu_product {
    bool bytes; /* int8 into int32; otherwise all is float32 */
    int batch, rows, columns, depth;
    void *left, *right, *sums;
} dk_gpu_product;

typedef struct dk_gpu_api {
    int version;
    /* `threads` limits a device that is the CPU. */
    dk_gpu_problem (*open)(int index, int threads, dk_gpu **gpu, dk_gpu_facts *facts);
    void (*close)(dk_gpu *gpu);

    /* Both `open` and these two leave what they made for the matching call to free, even when
     * they fail. */
    dk_gpu_problem (*new_stream)(dk_gpu *gpu, dk_gpu_stream **stream);
    dk_gpu_problem (*allocate)(dk_gpu *gpu, size_t bytes, bool pinned_twin, dk_gpu_buffer *buffer);
    void (*free_stream)(dk_gpu_stream *stream);
    void (*release)(dk_gpu *gpu, dk_gpu_buffer *buffer);

    /* Lets copies go straight from these whole pages, and to them if `writable`. */
    dk_gpu_problem (*pin)(dk_gpu *gpu, const void *at, size_t bytes, bool writable);
    void (*unpin)(dk_gpu *gpu, const void *at);

    /* The host's side of a copy is pinned, or a twin. */
    dk_gpu_problem (*upload)(dk_gpu_stream *stream, const void *from, size_t bytes,
                             const dk_gpu_buffer *to, size_t offset);
    dk_gpu_problem (*download)(dk_gpu_stream *stream, const dk_gpu_buffer *from, dk_gpu_rows to);
    dk_gpu_problem (*launch)(dk_gpu_stream *stream, const dk_gpu_launch *launch);
    dk_gpu_problem (*multiply)(dk_gpu_stream *stream, const dk_gpu_product *product);
    dk_gpu_problem (*wait)(dk_gpu_stream *stream);
} dk_gpu_api;

extern __attribute__((visibility("default"))) const dk_gpu_api dk_gpu_module;

#endif
