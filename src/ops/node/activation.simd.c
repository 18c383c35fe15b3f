#include "ops/node/kernels.h"
#include "ops/node/vector_math.h"

/* x times a gate that closes as x falls, so that -infinity gives zero and not NaN. */
DK_INLINE vf32 gated(vf32 x, vf32 gate) {
    return vf32_max(vf32_splat(-FLT_MAX), x) * gate;
}

DK_INLINE vf32 hard_sigmoid(vf32 x, float alpha, float beta) {
    return vf32_clamp(vf32_fma(x, vf32_splat(alpha), vf32_splat(beta)), 0, 1);
}

DK_INLINE vf32 elu(vf32 x, float alpha, float beta) {
    return beta * vf32_select(x > 0, x, alpha * vf32_expm1_negative(-vf32_abs(x)));
}

/* max(x, 0) less |x| times the normal tail, which is 2 to a polynomial in |x|. Both polynomials are
 * minimax fits; the result is within 1e-7. */
DK_INLINE void gelus(vf32 *x, size_t n) {
    static const float log_tail[] = {
        2.04222715e-07F, -4.92411937e-06F, 4.69255392e-05F, -1.9608486e-04F, -1.40613352e-04F,
        7.08513707e-03F, -0.0525157489F,   -0.459201753F,   -1.15110588F,    -1};
    static const float power[] = {0.0013264711F, 0.00967152324F, 0.0555073395F,
                                  0.240222424F,  0.693147004F,   1};
    vf32 size[DK_IN_STEP], exponent[DK_IN_STEP], shifted[DK_IN_STEP], fraction[DK_IN_STEP];
    DK_UNROLL for (size_t j = 0; j < n; j++) size[j] =
        (vf32)((vi32)vf32_abs(x[j]) & (vf32_abs(x[j]) < 6.5F));
    vf32_polynomials(size, n, log_tail, DK_COUNT(log_tail), exponent);
    DK_UNROLL for (size_t j = 0; j < n; j++) {
        shifted[j] = exponent[j] + 0x1.8p23F; /* its low bits are the nearest integer */
        exponent[j] -= shifted[j] - 0x1.8p23F;
    }
    vf32_polynomials(exponent, n, power, DK_COUNT(power), fraction);
    DK_UNROLL for (size_t j = 0; j < n; j++) {
        const vf32 tail = (vf32)((vu32)fraction[j] + ((vu32)shifted[j] << 23));
        x[j] = vf32_fma(-size[j], tail, vf32_max((vf32){0}, x[j]));
    }
}

DK_INLINE vf32 gelu(vf32 x) {
    gelus(&x, 1);
    return x;
}

/* Returns how many elements it has done. */
static size_t gelu_in_step(const float *input, float *output, size_t total) {
    const size_t step = (size_t)DK_IN_STEP * DK_LANES;
    size_t at = 0;
    for (; at + step <= total; at += step) {
        vf32 x[DK_IN_STEP];
        DK_UNROLL for (size_t j = 0; j < DK_IN_STEP; j++) x[j] =
            vf32_load(input + at + j * DK_LANES, DK_LANES);
        gelus(x, DK_IN_STEP);
        DK_UNROLL for (size_t j = 0; j < DK_IN_STEP; j++)
            vf32_store(output + at + j * DK_LANES, x[j], DK_LANES);
    }
    return at;
}

/* (1 + tanh(u)) / 2 is the sigmoid of 2u. */
DK_INLINE vf32 gelu_tanh(vf32 x) {
    const float twice_root_2_over_pi = (float)(M_2_SQRTPI * M_SQRT2);
    return gated(x, vf32_sigmoid(twice_root_2_over_pi * x * (1 + 0.044715F * x * x)));
}

/* The last term restores what rounding 1 + small loses. */
DK_INLINE vf32 softplus(vf32 x) {
    const vf32 small = vf32_exp(-vf32_abs(x));
    const vf32 sum = 1 + small;
    return vf32_max((vf32){0}, x) + (vf32_log(sum) + (small - (sum - 1)) / sum);
}

/* A case with a loop of its own, so that the choice is made once. */
#define MAP(kind, expression)                                                                      \
    case kind:                                                                                     \
        DK_FOR_VECTORS(at, count, total, {                                                         \
            const vf32 x = vf32_load(input + at, count);                                           \
            vf32_store(output + at, expression, count);                                            \
        });                                                                                        \
        break

static void forward(const dk_activation *activation, const float *input, float *output,
                    size_t total) {
    const float alpha = activation->alpha, beta = activation->beta;
    const size_t done = activation->kind == DK_ACT_GELU ? gelu_in_step(input, output, total) : 0;
    input += done;
    output += done;
    total -= done;
    switch (activation->kind) {
        MAP(DK_ACT_NONE, x);
        MAP(DK_ACT_CLIP, vf32_clamp(x, alpha, beta));
        MAP(DK_ACT_LEAKY_RELU, vf32_select(x < 0, (alpha * x), x));
        MAP(DK_ACT_ELU, elu(x, alpha, beta));
        MAP(DK_ACT_SIGMOID, vf32_sigmoid(x));
        MAP(DK_ACT_TANH, vf32_tanh(x));
        MAP(DK_ACT_HARD_SIGMOID, hard_sigmoid(x, alpha, beta));
        MAP(DK_ACT_HARD_SWISH, gated(x, hard_sigmoid(x, alpha, beta)));
        MAP(DK_ACT_SILU, gated(x, vf32_sigmoid(x)));
        MAP(DK_ACT_GELU, gelu(x));
        MAP(DK_ACT_GELU_TANH, gelu_tanh(x));
        MAP(DK_ACT_SOFTPLUS, softplus(x));
        MAP(DK_ACT_ERF, vf32_erf(x));
        MAP(DK_ACT_EXP, vf32_exp(x));
        MAP(DK_ACT_LOG, vf32_log(x));
        MAP(DK_ACT_SQRT, vf32_sqrt(x));
        MAP(DK_ACT_ABS, vf32_abs(x));
        MAP(DK_ACT_NEGATE, -x);
        MAP(DK_ACT_RECIPROCAL, 1 / x);
    }
}

const dk_activation_kernels DK_SIMD_NAME(dk_activation_kernels) = {forward};
