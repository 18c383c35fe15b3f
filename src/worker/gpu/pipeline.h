/* Runs the tiles of a product on two streams in turn, so that one copies while the other works. */
#ifndef DK_WORKER_GPU_PIPELINE_H
#define DK_WORKER_GPU_PIPELINE_H

#include "worker/backend.h"
#include "worker/gpu/matrix.h"

typedef struct dk_pipeline dk_pipeline;

DK_MUST_USE dk_status dk_pipeline_new(const dk_gpu_api *api, dk_gpu *gpu, size_t budget,
                                      dk_pipeline **pipeline);
void dk_pipeline_free(dk_pipeline *pipeline);
/* The budget that it was made with, for its tilings. */
size_t dk_pipeline_budget(const dk_pipeline *pipeline);
/* For work that is one tile, between runs. */
dk_gpu_lane *dk_pipeline_lane(dk_pipeline *pipeline);

/* As dk_backend.pin. */
DK_MUST_USE dk_status dk_pipeline_pin(dk_pipeline *pipeline, dk_link_side side, const void *at,
                                      size_t bytes);

/* Packs the first `count` tiles of the right operand into `packed`, which the caller releases
 * whatever the result. */
DK_MUST_USE dk_status dk_pipeline_pack(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                                       dk_gpu_buffer *packed, size_t count);

/* A right operand that is on the device, in one form or the other. With neither, it is sent as it
 * is needed. */
typedef struct dk_gpu_resident {
    dk_gpu_buffer *tiles;
    dk_gpu_matrix matrix;
} dk_gpu_resident;

DK_MUST_USE dk_status dk_pipeline_run(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                                      const dk_gpu_resident *resident, void *results);

#endif
