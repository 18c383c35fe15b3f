/* The trusted side's operators in training. Like those of ops/node.h they allocate nothing, cannot
 * fail, and give the same bits on every instruction set. */
#ifndef DK_OPS_LEARN_H
#define DK_OPS_LEARN_H

#include "ops/graph.h"

/* ---- Any node but DK_OP_LINEAR, one sample ---- */

typedef struct dk_node_trace {
    const float *const *inputs; /* as dk_node_forward was given them */
    const float *output;
    const float *output_gradient;
    float *scratch; /* aligned, and of dk_node_scratch_floats */
} dk_node_trace;

/* Whether the output changes smoothly with an input, unlike with an index or a comparison's. */
bool dk_node_passes_gradient(const dk_node *node, int which);
bool dk_node_has_backward(const dk_node *node);
size_t dk_node_scratch_floats(const dk_node *node);

/* Whether dk_node_backward reads the node's inputs, and its output. Otherwise they may be NULL. */
bool dk_node_backward_reads_inputs(const dk_node *node);
bool dk_node_backward_reads_output(const dk_node *node);

/* Adds to the gradient of input `which`. Only a DK_OP_ACTIVATION may have an activation. For it and
 * for a DK_OP_NORM, `gradient` may be the output's, which is then replaced. */
void dk_node_backward(const dk_graph *graph, const dk_node *node, const dk_node_trace *trace,
                      int which, float *gradient);

/* For a DK_OP_ATTENTION, all inputs at once. A gradient that is not wanted is NULL. */
void dk_attention_backward(const dk_node *node, const dk_node_trace *trace,
                           float *const gradients[4]);
/* For a DK_OP_NORM of `count` elements. `gradient` may be NULL. Unless `sums` is, it is set to the
 * gradients of the shift and then of the scale. */
void dk_layer_norm_backward(const dk_node *node, const dk_node_trace *trace, size_t count,
                            float *gradient, double *sums);

/* ---- Low-rank adapters ---- */

#define DK_MOST_ADAPTER_RANK 256

/* ---- Max pooling that remembers its winners, so that its input need not be kept ---- */

/* `winners` has one entry for each output. Of equal values the first wins, as in PyTorch. */
void dk_max_pool_forward(const dk_pool_params *pool, const float *input, float *output,
                         int32_t *winners);
/* Overwrites `input_gradient`. */
void dk_max_pool_backward(const dk_pool_params *pool, const float *output_gradient,
                          const int32_t *winners, float *input_gradient);

/* ---- Passes over [rows][channels], for biases and batch norm ---- */

typedef struct dk_rows {
    size_t rows, channels;
    bool streamed; /* what is written goes past the cache, where it can */
} dk_rows;

/* Either bound may be infinite. */
typedef struct dk_clip {
    float least, most;
} dk_clip;

/* Adds to `sums`, [2][channels], each channel's sum of x and of its square. */
void dk_channel_moments(dk_rows size, const float *input, double *sums);

/* Each is [channels]. */
typedef struct dk_normalizer {
    const float *mean, *scale, *shift;
} dk_normalizer;

/* output = clip((input - mean) * scale + shift + residual), where `residual` may be NULL. */
void dk_normalize(dk_rows size, const dk_normalizer *by, dk_clip clip, const float *input,
                  const float *residual, float *output);

/* A clip, and the batch norm before it. */
typedef struct dk_gate {
    dk_clip clip;
    const float *output; /* of the clip; NULL if there was none, or it is `recomputed` */
    const float *input;  /* of the norm, or NULL */
    dk_normalizer by;
    bool recomputed; /* from the input, which spares reading the output and writing the gradient */
} dk_gate;

/* Takes the gradient as zero wherever the output was clipped, and makes it so unless the gate is
 * recomputed. Adds to `sums`, [2][channels], each channel's sum of what is left, and of that times
 * input - mean. */
void dk_gate_gradient(dk_rows size, const dk_gate *gate, float *gradient, double *sums);

/* After dk_gate_gradient, and with `trend` as [2][channels]:
 * input_gradient = (gradient - trend[0] - (input - mean) * trend[1]) * scale. With `add` it is
 * added.
 */
void dk_normalize_backward(dk_rows size, const dk_gate *gate, const float *trend,
                           const float *gradient, bool add, float *input_gradient);

/* ---- Elementwise ---- */

void dk_accumulate(const float *addend, float *sum, size_t count);

/* Zeroes each element with probability `ratio`, which is below 1, and scales up the others. The
 * seed alone picks the elements, so this is its own backward pass. `output` may be `input`. */
void dk_dropout(float ratio, uint64_t seed, const float *input, float *output, size_t count);

/* ---- Optimizers, as torch.optim defines them ---- */

typedef enum dk_optimizer { DK_SGD, DK_NESTEROV, DK_ADAM, DK_ADAMW } dk_optimizer;

#define DK_MOST_MOMENTS 2

typedef struct dk_update_rule {
    dk_optimizer optimizer;
    double rate, momentum, weight_decay;
    uint64_t step; /* the first is 1 */
} dk_update_rule;

/* How many arrays of state, zero at first, go with an array of weights. */
size_t dk_update_moments(const dk_update_rule *rule);

/* Returns whether the new weights are all finite. */
bool dk_update(const dk_update_rule *rule, const float *gradient,
               float *const moments[DK_MOST_MOMENTS], float *weights, size_t count);

#endif
