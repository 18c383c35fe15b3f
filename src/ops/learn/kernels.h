/* The operators behind ops/learn.h. Each family has a file and a table of its own. */
#ifndef DK_OPS_LEARN_KERNELS_H
#define DK_OPS_LEARN_KERNELS_H

#include "base/isa.h"
#include "ops/learn.h"
#include "ops/matrix.h"

typedef struct dk_slope_kernels {
    void (*activation)(const dk_activation *activation, const dk_node_trace *trace, float *gradient,
                       size_t count);
    /* gradient[i] += upstream[i] * factors[i * stride], for a stride of 0 or 1 */
    void (*product)(const float *upstream, const float *factors, int64_t stride, float *gradient,
                    size_t count);
} dk_slope_kernels;
DK_SIMD_DECLARE(dk_slope_kernels, dk_slope_kernels);

typedef struct dk_multiply_kernels {
    /* The right operand's column stride is 1. Terms are added in order. */
    void (*multiply)(const dk_matrix_product *product);
} dk_multiply_kernels;
DK_SIMD_DECLARE(dk_multiply_kernels, dk_multiply_kernels);

typedef struct dk_attention_kernels {
    size_t (*scratch_floats)(const dk_matmul_params *params, bool attends);
    void (*product)(const dk_matmul_params *params, const dk_node_trace *trace, int which,
                    float *gradient);
    void (*attention)(const dk_matmul_params *params, const dk_node_trace *trace,
                      float *const *gradients);
} dk_attention_kernels;
DK_SIMD_DECLARE(dk_attention_kernels, dk_attention_kernels);

typedef struct dk_layer_norm_kernels {
    /* Adds to `sums`, unless that is NULL. */
    void (*backward)(const dk_norm_params *params, const dk_node_trace *trace, size_t count,
                     float *gradient, float *sums);
} dk_layer_norm_kernels;
DK_SIMD_DECLARE(dk_layer_norm_kernels, dk_layer_norm_kernels);

/* `count` is that of the indices. */
void dk_gather_backward(dk_axis axis, const float *indices, size_t count, const float *upstream,
                        float *gradient);
void dk_pick_backward(dk_axis axis, const float *indices, size_t count, const float *upstream,
                      float *gradient);
void dk_blend_backward(const dk_blend_params *params, const float *upstream, float *gradient);
void dk_formula_backward(const dk_formula_params *params, const dk_node_trace *trace, int which,
                         float *gradient);

typedef struct dk_unpool_kernels {
    __typeof__(dk_max_pool_forward) *max_forward;
    __typeof__(dk_max_pool_backward) *max_backward;
    void (*backward)(const dk_pool_params *pool, const dk_node_trace *trace, float *gradient);
} dk_unpool_kernels;
DK_SIMD_DECLARE(dk_unpool_kernels, dk_unpool_kernels);

typedef struct dk_channel_kernels {
    __typeof__(dk_channel_moments) *moments;
    __typeof__(dk_normalize) *normalize;
    __typeof__(dk_gate_gradient) *gate;
    __typeof__(dk_normalize_backward) *normalize_backward;
} dk_channel_kernels;
DK_SIMD_DECLARE(dk_channel_kernels, dk_channel_kernels);

typedef struct dk_update_kernels {
    __typeof__(dk_accumulate) *accumulate;
    __typeof__(dk_dropout) *dropout;
    __typeof__(dk_update) *update;
} dk_update_kernels;
DK_SIMD_DECLARE(dk_update_kernels, dk_update_kernels);

#endif
