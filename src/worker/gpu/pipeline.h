/* Runs the tiles of a product on two streams in turn, so that one copies while the other works. */
#ifndef DK_WORKER_GPU_PIPELINE_H
#define DK_WORKER_GPU_PIPELINE_H

#include "worker/gpu/api.h"
#include "worker/gpu/tiling.h"

typedef struct dk_pipeline dk_pipeline;

DK_MUST_USE dk_status dk_pipeline_new(const dk_gpu_api *api, dk_gpu *gpu, size_t budget,
                                      dk_pipeline **pipeline);
void dk_pipeline_free(dk_pipeline *pipeline);
/* The budget that it was made with, for its tilings. */
size_t dk_pipeline_budget(const dk_pipeline *pipeline);

/* Packs the first `count` tiles of the right operand into `packed`, which the caller releases
 * whatever the result. */
DK_MUST_USE dk_status dk_pipeline_pack(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                                       dk_gpu_buffer *packed, size_t count);

/* `packed` is all tiles of the right operand, or NULL to send them as they are needed. */
DK_MUST_USE dk_status dk_pipeline_run(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                                      const dk_gpu_buffer *packed, void *results);

#endif
