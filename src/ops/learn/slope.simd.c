/* The derivative of each activation, from its input x and its output y. */
#include "ops/learn/kernels.h"
#include "ops/node/vector_math.h"

DK_INLINE vf32 between(vf32 x, float least, float most, vf32 slope) {
    return (vf32)((vi32)slope & (x > least) & (x < most));
}

DK_INLINE vf32 hard_swish(vf32 x, float alpha, float beta) {
    const vf32 gate = vf32_fma(x, vf32_splat(alpha), vf32_splat(beta));
    return vf32_clamp(gate, 0, 1) + between(gate, 0, 1, alpha * x);
}

/* Of x * sigmoid(u), where u grows at `rate`. */
DK_INLINE vf32 gated(vf32 x, vf32 u, vf32 rate) {
    const vf32 gate = vf32_sigmoid(u);
    return gate * (1 + x * rate * (1 - gate));
}

DK_INLINE vf32 gelu(vf32 x) {
    const vf32 tail = 0.5F * vf32_erfc_positive(vf32_abs(x) * (float)M_SQRT1_2);
    const vf32 density = vf32_exp(-0.5F * x * x) * (float)(M_2_SQRTPI * M_SQRT1_2 / 2);
    return vf32_select(x < 0, tail, 1 - tail) + x * density;
}

DK_INLINE vf32 gelu_tanh(vf32 x) {
    const float gain = (float)(M_2_SQRTPI * M_SQRT2);
    const vf32 bend = 0.044715F * x * x;
    return gated(x, gain * x * (1 + bend), gain * (1 + 3 * bend));
}

#define SLOPE(kind, expression)                                                                    \
    case kind:                                                                                     \
        DK_FOR_VECTORS(at, count, total, {                                                         \
            const vf32 x = vf32_load(input + at, count), y = vf32_load(output + at, count);        \
            (void)x, (void)y;                                                                      \
            const vf32 share = vf32_load(upstream + at, count) * (expression);                     \
            vf32_store(gradient + at, add ? vf32_load(gradient + at, count) + share : share,       \
                       count);                                                                     \
        });                                                                                        \
        break

static void backward(const dk_activation *activation, const dk_node_trace *trace, float *gradient,
                     size_t total) {
    const float *input = trace->inputs[0], *output = trace->output ? trace->output : input;
    const bool add = gradient != trace->output_gradient;
    const float *upstream = trace->output_gradient;
    const float alpha = activation->alpha, beta = activation->beta;
    const vf32 one = vf32_splat(1);
    switch (activation->kind) {
        SLOPE(DK_ACT_NONE, one);
        SLOPE(DK_ACT_CLIP, between(x, alpha, beta, one));
        SLOPE(DK_ACT_LEAKY_RELU, vf32_select(x > 0, one, vf32_splat(alpha)));
        SLOPE(DK_ACT_ELU, vf32_select(x > 0, vf32_splat(beta), y + alpha * beta));
        SLOPE(DK_ACT_SIGMOID, y * (1 - y));
        SLOPE(DK_ACT_TANH, 1 - y * y);
        SLOPE(DK_ACT_HARD_SIGMOID, between(y, 0, 1, vf32_splat(alpha)));
        SLOPE(DK_ACT_HARD_SWISH, hard_swish(x, alpha, beta));
        SLOPE(DK_ACT_SILU, gated(x, x, one));
        SLOPE(DK_ACT_GELU, gelu(x));
        SLOPE(DK_ACT_GELU_TANH, gelu_tanh(x));
        SLOPE(DK_ACT_SOFTPLUS, vf32_sigmoid(x));
        SLOPE(DK_ACT_ERF, (float)M_2_SQRTPI * vf32_exp(-x * x));
        SLOPE(DK_ACT_EXP, y);
        SLOPE(DK_ACT_LOG, 1 / x);
        SLOPE(DK_ACT_SQRT, 0.5F / y);
        SLOPE(DK_ACT_ABS, vf32_select(x == 0, x, vf32_copy_sign(one, x)));
        SLOPE(DK_ACT_NEGATE, -one);
        SLOPE(DK_ACT_RECIPROCAL, -y * y);
    }
}

static void product(const float *upstream, const float *factors, int64_t stride, float *gradient,
                    size_t total) {
    DK_FOR_VECTORS(at, count, total, {
        const vf32 factor = stride ? vf32_load(factors + at, count) : vf32_splat(*factors);
        vf32_store(gradient + at,
                   vf32_load(gradient + at, count) + vf32_load(upstream + at, count) * factor,
                   count);
    });
}

const dk_slope_kernels DK_SIMD_NAME(dk_slope_kernels) = {backward, product};
