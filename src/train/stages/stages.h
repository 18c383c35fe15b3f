/* What each kind of stage does with a chunk. Before a forward pass the walk has pinned `input` and
 * `output`, and before a backward pass `upstream`. */
#ifndef DK_TRAIN_STAGES_STAGES_H
#define DK_TRAIN_STAGES_STAGES_H

#include "train/chunk.h"

/* ---- loss.c: the two ends ---- */

DK_MUST_USE dk_status dk_read_batch(dk_network *network, const dk_batch *batch);
DK_MUST_USE dk_status dk_score_batch(dk_network *network, const dk_batch *batch,
                                     dk_batch_sums *tally);

/* ---- linear.c ---- */

DK_MUST_USE dk_status dk_linear_forward_stage(dk_chunk *chunk);
DK_MUST_USE dk_status dk_linear_backward_stage(dk_chunk *chunk);

/* ---- adapter.c: each runs after the linear stage's own pass ---- */

DK_MUST_USE dk_status dk_adapter_forward_stage(dk_chunk *chunk);
DK_MUST_USE dk_status dk_adapter_backward_stage(dk_chunk *chunk);

/* ---- norm.c: batch normalisation ---- */

DK_MUST_USE dk_status dk_norm_settle_statistics(const dk_chunk *whole);
/* Whether taking the mean off leaves most channels so small that their rounding would show. */
bool dk_norm_magnifies(const dk_chunk *whole);
DK_MUST_USE dk_status dk_norm_forward_stage(dk_chunk *chunk);
/* Leaves in `terms` what the batch's mean and variance take back from each gradient. */
DK_MUST_USE dk_status dk_norm_sum_gradients(const dk_chunk *whole);
DK_MUST_USE dk_status dk_norm_backward_stage(dk_chunk *chunk);
/* The work of the two passes, on views that are pinned: `input` to `output`, and `upstream` to
 * `gradient`. */
DK_MUST_USE dk_status dk_norm_apply(dk_chunk *chunk);
DK_MUST_USE dk_status dk_norm_undo(dk_chunk *chunk);
/* Whether, in this backward pass, the next stage gates and sums the norm's gradient. */
bool dk_norm_is_gated_early(const dk_chunk *chunk);

/* ---- fusion.c: the passes of a norm that a linear stage makes ---- */

/* A larger slice leaves the cache before it is read. */
#define DK_CACHED_SLICE_FLOATS ((size_t)1 << 21)

/* What a linear stage does in one pass over a chunk for the norms next to it. */
typedef struct dk_neighbours {
    dk_chunk previous, next; /* with the pages that this takes pinned */
    bool makes_input, gates; /* for the previous one */
    bool measures, makes_upstream;
    size_t slice; /* samples */
} dk_neighbours;

DK_MUST_USE dk_status dk_neighbours_forward(const dk_chunk *chunk, dk_neighbours *near);
DK_MUST_USE dk_status dk_neighbours_backward(const dk_chunk *chunk, dk_neighbours *near);
/* Empties the pages that the norms' own passes would have. */
void dk_neighbours_finish(const dk_chunk *chunk, const dk_neighbours *near, bool backward);

/* The samples of a chunk from `offset` on. The engine's results must pass `watch`. */
typedef struct dk_slice {
    dk_chunk own, previous, next;
    dk_watch watch;
} dk_slice;

DK_MUST_USE dk_status dk_slice_begin(const dk_chunk *chunk, const dk_neighbours *near,
                                     size_t offset, dk_slice *slice);
void dk_slice_end(const dk_slice *slice);

/* ---- route.c: max pools and dropout ---- */

DK_MUST_USE dk_status dk_pool_forward(dk_chunk *chunk);
DK_MUST_USE dk_status dk_route_forward_stage(dk_chunk *chunk);
/* A max pool or a dropout. */
DK_MUST_USE dk_status dk_route_backward_stage(dk_chunk *chunk);

/* ---- node.c: any other node ---- */

DK_MUST_USE dk_status dk_node_forward_stage(dk_chunk *chunk);
DK_MUST_USE dk_status dk_node_backward_stage(dk_chunk *chunk);

/* ---- gradient.c: what the backward passes share ---- */

bool dk_wants_gradient(const dk_chunk *chunk, int slot);
dk_page *dk_gradient_page(const dk_chunk *chunk, dk_parameter_role role);
/* Adds sums[c], over sqrt(variance[c] + epsilon) if there is a variance, to a gradient. */
DK_MUST_USE dk_status dk_add_sums_to_gradient(const dk_chunk *whole, dk_parameter_role role,
                                              const double *sums, const float *variance);
/* Pins, as `chunk->gradient`, a place that may be overwritten, and as `chunk->residual` the
 * gradient so far, if any, which must be added to it. */
DK_MUST_USE dk_status dk_open_gradient(dk_chunk *chunk);
void dk_close_gradient(const dk_chunk *chunk);
dk_gate dk_gate_of(const dk_chunk *chunk, size_t sample);
/* Whether the residual's gradient is just the stage's own, and can take over its pages. */
bool dk_residual_inherits(const dk_chunk *chunk);
/* Gates some rows of a sample's gradient, and adds to its sums, which start again at row 0. */
void dk_gate_rows(const dk_chunk *chunk, size_t sample, size_t first, size_t rows, float *gradient);
DK_MUST_USE dk_status dk_gate_chunk(dk_chunk *chunk);

#endif
