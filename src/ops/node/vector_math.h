/* Elementary functions on vectors, for *.simd.c files. They use only operations that IEEE 754
 * rounds exactly, so every build gives the same bits. Each is within a few units in the last place
 * unless it says otherwise, and gives NaN for NaN. */
#ifndef DK_OPS_NODE_VECTOR_MATH_H
#define DK_OPS_NODE_VECTOR_MATH_H

#include <float.h>

#include "base/memory.h"
#include "base/simd.h"

/* ln 2 in two parts, the first so short that its product with any exponent is exact. */
#define DK_LN2_HIGH 0x1.62ep-1F
#define DK_LN2_LOW ((float)(M_LN2 - DK_LN2_HIGH))

DK_INLINE vi32 vf32_is_nan(vf32 x) {
    return x != x; /* NOLINT(misc-redundant-expression): true only of NaN */
}

DK_INLINE vf32 vf32_max_or_nan(vf32 a, vf32 b) {
    return (vf32)((vi32)vf32_max(a, b) | vf32_is_nan(a));
}

DK_INLINE vf32 vf32_min_or_nan(vf32 a, vf32 b) {
    return (vf32)((vi32)vf32_min(a, b) | vf32_is_nan(a));
}

DK_INLINE vf32 vf32_clamp(vf32 x, float least, float most) {
    return vf32_min(vf32_splat(most), vf32_max(vf32_splat(least), x));
}

DK_INLINE vf32 vf32_copy_sign(vf32 magnitude, vf32 sign) {
    return (vf32)((vu32)vf32_abs(magnitude) | ((vu32)sign & 0x80000000U));
}

DK_INLINE vf32 vf32_sqrt(vf32 x) {
#ifdef DK_X86
    return DK_X86(sqrt_ps)(x);
#else
    return (vf32){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])};
#endif
}

/* A polynomial is one long chain, so a CPU stays busy only if so many go in step. */
#define DK_IN_STEP 4

/* Of `n` vectors. The highest power's coefficient comes first. */
DK_INLINE void vf32_polynomials(const vf32 *x, size_t n, const float *coefficients, size_t count,
                                vf32 *sums) {
    DK_UNROLL for (size_t j = 0; j < n; j++) sums[j] = vf32_splat(coefficients[0]);
    DK_UNROLL for (size_t i = 1; i < count; i++) {
        DK_UNROLL for (size_t j = 0; j < n; j++) {
            sums[j] = vf32_fma(sums[j], x[j], vf32_splat(coefficients[i]));
            if (n > 1)
                DK_IN_ORDER(sums[j]);
        }
    }
}

DK_INLINE vf32 vf32_polynomial(vf32 x, const float *coefficients, size_t count) {
    vf32 sum;
    vf32_polynomials(&x, 1, coefficients, count, &sum);
    return sum;
}

/* For exponents in [-126, 127]. */
DK_INLINE vf32 vf32_power_of_two(vu32 exponent) {
    return (vf32)((exponent + 127) << 23);
}

/* Finds f such that e^x = (1 + f) * 2^exponent, by Taylor's series within ln(2) / 2 of zero. */
DK_INLINE void vf32_exps_in_parts(const vf32 *x, size_t n, vf32 *f, vi32 *exponent) {
    static const float series[] = {1.0F / 5040, 1.0F / 720, 1.0F / 120,
                                   1.0F / 24,   1.0F / 6,   1.0F / 2};
    vf32 r[DK_IN_STEP];
    DK_UNROLL for (size_t j = 0; j < n; j++) {
        exponent[j] = vf32_round(x[j] * (float)M_LOG2E);
        const vf32 k = vi32_to_float(exponent[j]);
        r[j] = vf32_fma(k, vf32_splat(-DK_LN2_LOW), vf32_fma(k, vf32_splat(-DK_LN2_HIGH), x[j]));
    }
    vf32_polynomials(r, n, series, DK_COUNT(series), f);
    DK_UNROLL for (size_t j = 0; j < n; j++) f[j] = vf32_fma(r[j] * r[j], f[j], r[j]);
}

DK_INLINE vf32 vf32_exp_parts(vf32 x, vi32 *exponent) {
    vf32 f;
    vf32_exps_in_parts(&x, 1, &f, exponent);
    return f;
}

/* Scaling in two steps overflows and underflows just where e^x does. */
DK_INLINE vf32 vf32_exp(vf32 x) {
    vi32 exponent;
    const vf32 fraction = vf32_exp_parts(vf32_clamp(x, -104, 89), &exponent);
    const vu32 half = (vu32)(exponent >> 1);
    return (1 + fraction) * vf32_power_of_two(half) * vf32_power_of_two((vu32)exponent - half);
}

/* e^x - 1 for x <= 0. */
DK_INLINE vf32 vf32_expm1_negative(vf32 x) {
    vi32 exponent;
    const vf32 fraction = vf32_exp_parts(vf32_max(vf32_splat(-20), x), &exponent);
    const vf32 scale = vf32_power_of_two((vu32)exponent);
    return vf32_fma(fraction, scale, scale - 1);
}

/* With x = m * 2^n and m near 1, ln m = 2 atanh((m - 1) / (m + 1)). */
DK_INLINE vf32 vf32_log(vf32 x) {
    static const float series[] = {2.0F / 9, 2.0F / 7, 2.0F / 5, 2.0F / 3, 2};
    const vi32 subnormal = x < FLT_MIN;
    const vu32 bits = (vu32)vf32_select(subnormal, x * 0x1p23F, x);
    const vi32 exponent = (vi32)(bits - (vu32)vf32_splat((float)M_SQRT1_2)) >> 23;
    const vf32 m = (vf32)(bits - ((vu32)exponent << 23));
    const vf32 n = vi32_to_float(exponent - (subnormal & 23));
    const vf32 s = (m - 1) / (m + 1);
    const vf32 low = vf32_fma(s, vf32_polynomial(s * s, series, DK_COUNT(series)), n * DK_LN2_LOW);
    const vf32 finite = vf32_fma(n, vf32_splat(DK_LN2_HIGH), low);
    return vf32_select(x > 0, vf32_select(x < INFINITY, finite, x),
                       vf32_select(x == 0, vf32_splat(-INFINITY), vf32_splat(NAN)));
}

/* The cap keeps e^-x out of the slow subnormal range, long after it has stopped mattering. */
DK_INLINE vf32 vf32_sigmoid(vf32 x) {
    return 1 / (1 + vf32_exp(-vf32_min(vf32_splat(80), x)));
}

DK_INLINE vf32 vf32_tanh(vf32 x) {
    const vf32 e = vf32_expm1_negative(-2 * vf32_abs(x));
    return vf32_copy_sign(e / (e + 2), x);
}

/* 1 - erf(x) for x >= 0, within 4e-7. The coefficients are a least-squares fit, in relative error
 * over x in [0, 10.5], of erfc(x) * e^(x^2) / t as a polynomial in t = 1 / (1 + 0.4 x). */
DK_INLINE vf32 vf32_erfc_positive(vf32 x) {
    static const float fit[] = {0.0445110388F, -0.155157581F, 0.112632595F,
                                0.0574213788F, 0.0993820429F, 0.185630307F,
                                0.203729197F,  0.226204008F,  0.225647226F};
    const vf32 t = 1 / vf32_fma(x, vf32_splat(0.4F), vf32_splat(1));
    return t * vf32_polynomial(t, fit, DK_COUNT(fit)) * vf32_exp(-x * x);
}

/* Taylor's series near zero, where 1 - erfc would cancel. */
DK_INLINE vf32 vf32_erf(vf32 x) {
    static const float series[] = {1.0F / 9360, -1.0F / 1320, 1.0F / 216, -1.0F / 42,
                                   1.0F / 10,   -1.0F / 3,    1};
    const vf32 size = vf32_min(vf32_splat(5), vf32_abs(x));
    const vf32 near =
        size * (float)M_2_SQRTPI * vf32_polynomial(size * size, series, DK_COUNT(series));
    return vf32_copy_sign(vf32_select(size < 0.5F, near, 1 - vf32_erfc_positive(size)), x);
}

#endif
