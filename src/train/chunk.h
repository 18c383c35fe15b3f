/* What both passes do with a stage: take its samples a chunk at a time, with their pages pinned. */
#ifndef DK_TRAIN_CHUNK_H
#define DK_TRAIN_CHUNK_H

#include "train/network.h"

/* A chunk of one plane of a slot. A constant is the same for each sample, so its stride is 0. */
typedef struct dk_chunk_view {
    float *data;
    size_t stride;
} dk_chunk_view;

static inline float *dk_chunk_view_at(dk_chunk_view strip, size_t sample) {
    return strip.data ? strip.data + sample * strip.stride : NULL;
}

typedef struct dk_chunk {
    dk_network *network;
    const dk_batch *batch;
    const dk_stage *stage; /* NULL at the input and at the loss */
    size_t first, count;   /* among this rank's samples */
    /* For the tasks of one chunk; a pass fills in those that it needs. */
    dk_chunk_view input, residual, unpooled, output, winners, upstream, gradient;
} dk_chunk;

typedef dk_status dk_chunk_fn(dk_chunk *chunk);

/* Calls `work` for each chunk of `size` samples, on a copy of `whole`. */
DK_MUST_USE dk_status dk_for_chunks(const dk_chunk *whole, size_t size, dk_chunk_fn *work);
/* `count` samples from `offset` on, with the views moved to match. */
dk_chunk dk_chunk_part(const dk_chunk *chunk, size_t offset, size_t count);
/* Shares the chunk's samples among the threads. The task's `user` is the chunk. */
DK_MUST_USE dk_status dk_for_samples(dk_chunk *chunk, dk_task_fn *task);

/* A slot of DK_NO_VALUE gives a strip without data. */
DK_MUST_USE dk_status dk_chunk_pin(const dk_chunk *chunk, int slot, dk_plane plane,
                                   dk_access access, dk_chunk_view *strip);
/* Empties the pages that hold no sample after this chunk's. */
void dk_chunk_finish(const dk_chunk *chunk, int slot, dk_plane plane);
/* Instead of that, for a pinned plane: its pages become the gradient of a slot of the same shape.
 */
void dk_chunk_make_gradient(const dk_chunk *chunk, int from, dk_plane plane, int to);

/* Pins the inputs of a DK_STAGE_NODE; dk_chunk_inputs then gives one sample's addresses. */
DK_MUST_USE dk_status dk_chunk_pin_inputs(const dk_chunk *chunk);
const float *const *dk_chunk_inputs(const dk_chunk *chunk, size_t context, size_t sample);

/* Sums over samples are taken in their order, so the number of threads changes no bit. */
double *dk_chunk_sample_sums(const dk_chunk *chunk, size_t sample);
void dk_chunk_add_sums(const dk_chunk *chunk);
void dk_chunk_add_sums_to(const dk_chunk *chunk, double *sums);

dk_stage_state *dk_chunk_state(const dk_chunk *chunk);
/* One sample of the stage's output. */
dk_rows dk_chunk_rows(const dk_chunk *chunk);
/* Drops the same elements of a sample in both passes. */
void dk_chunk_dropout(const dk_chunk *chunk, size_t sample, const float *input, float *output);

#endif
