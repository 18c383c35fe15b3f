/* The backward pass of LayerNorm and RMSNorm. A row is in the cache anyway, so its statistics are
 * taken again rather than saved. */
#include "ops/learn/kernels.h"
#include "ops/learn/row_sum.h"

DK_INLINE vf32 scaled(const float *upstream, const float *scale, size_t at, size_t count) {
    const vf32 g = vf32_load(upstream + at, count);
    return scale ? g * vf32_load(scale + at, count) : g;
}

/* Zero past the row's end. */
DK_INLINE vf32 centred(const float *x, float mean, size_t count) {
    static const float ones[] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
    const vf32 d = vf32_load(x, count) - mean;
    return count == DK_LANES ? d : d * vf32_load(ones, count);
}

static void backward_row(const dk_norm_params *params, const float *x, const float *upstream,
                         float *gradient, float *sums) {
    const size_t length = params->length;
    const float *scale = params->scale;
    const float share = 1 / (float)length;
    const bool add = gradient && gradient != upstream;
    dk_row_sum total = {0}, squares = {0}, slopes = {0}, products = {0};
    if (params->centres)
        DK_FOR_VECTORS(at, count, length, dk_row_add(&total, at, vf32_load(x + at, count)));
    const float mean = dk_row_total(total) * share;
    DK_FOR_VECTORS(at, count, length, {
        const vf32 d = centred(x + at, mean, count), g = scaled(upstream, scale, at, count);
        dk_fetch(x + at, length * sizeof *x);
        dk_row_add(&squares, at, d * d);
        dk_row_add(&slopes, at, g);
        dk_row_add(&products, at, g * d);
    });
    const float inverse = 1 / sqrtf(dk_row_total(squares) * share + params->epsilon);
    const float offset = params->centres ? dk_row_total(slopes) * share : 0;
    const float trend = dk_row_total(products) * share * inverse * inverse;
    if (sums)
        DK_FOR_VECTORS(at, count, length, {
            const vf32 g = vf32_load(upstream + at, count);
            const vf32 normal = (vf32_load(x + at, count) - mean) * inverse;
            float *of_scale = sums + length + at;
            vf32_store(sums + at, vf32_load(sums + at, count) + g, count);
            vf32_store(of_scale, vf32_fma(g, normal, vf32_load(of_scale, count)), count);
        });
    if (gradient)
        DK_FOR_VECTORS(at, count, length, {
            const vf32 d = vf32_load(x + at, count) - mean;
            const vf32 own = (scaled(upstream, scale, at, count) - offset - d * trend) * inverse;
            dk_fetch(upstream + at, length * sizeof *x);
            dk_fetch(gradient + at, length * sizeof *x);
            vf32_store(gradient + at, add ? vf32_load(gradient + at, count) + own : own, count);
        });
}

static void backward(const dk_norm_params *params, const dk_node_trace *trace, size_t count,
                     float *gradient, float *sums) {
    for (size_t at = 0; at < count; at += params->length)
        backward_row(params, trace->inputs[0] + at, trace->output_gradient + at,
                     gradient ? gradient + at : NULL, sums);
}

const dk_layer_norm_kernels DK_SIMD_NAME(dk_layer_norm_kernels) = {backward};
