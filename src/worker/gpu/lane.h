/* One stream of a device, with the scratch buffers of the work on it. */
#ifndef DK_WORKER_GPU_LANE_H
#define DK_WORKER_GPU_LANE_H

#include "base/status.h"
#include "worker/gpu/api.h"

#define DK_GPU_ELEMENT_BYTES 4

enum { DK_GPU_LEFT, DK_GPU_RIGHT, DK_GPU_SIDES };

typedef struct dk_gpu_lane {
    const dk_gpu_api *api;
    dk_gpu *gpu;
    dk_gpu_stream *stream;
    dk_gpu_buffer source[DK_GPU_SIDES], packed[DK_GPU_SIDES], sums, results;
} dk_gpu_lane;

DK_MUST_USE dk_status dk_gpu_check(dk_gpu_problem problem);

/* Close it whatever the result. */
DK_MUST_USE dk_status dk_gpu_lane_open(const dk_gpu_api *api, dk_gpu *gpu, dk_gpu_lane *lane);
void dk_gpu_lane_close(dk_gpu_lane *lane);

/* Makes the buffer hold so many elements. Nothing that is still running may use it. */
DK_MUST_USE dk_status dk_gpu_reserve(const dk_gpu_lane *lane, dk_gpu_buffer *buffer,
                                     size_t elements, bool pinned_twin);

/* Waits for the stream whatever `status` is, and returns the first failure. */
DK_MUST_USE dk_status dk_gpu_lane_finish(const dk_gpu_lane *lane, dk_status status);

static inline unsigned dk_gpu_blocks(int threads) {
    return ((unsigned)threads + DK_GPU_BLOCK - 1) / DK_GPU_BLOCK;
}

#endif
