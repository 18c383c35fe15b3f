/* Measures a dk_extent as its vectors pass, for *.simd.c files. */
#ifndef DK_SCHEME_MEASURE_H
#define DK_SCHEME_MEASURE_H

#include "base/memory.h"
#include "base/simd.h"
#include "scheme/kernels.h"

/* Sums run in this many lanes whatever the vector width, so their order never changes. */
#define DK_SUM_LANES 16
#define DK_SUM_PARTS (DK_SUM_LANES / DK_LANES)

typedef struct dk_gauge {
    vf32 energy[DK_SUM_PARTS], largest[DK_SUM_PARTS];
    uint32_t most; /* the bits of floats from zero up sort as integers do, with NaN above all */
} dk_gauge;

/* As DK_FOR_VECTORS, over the channels of one pixel, with the `part` to give dk_gauge_add. */
#define DK_FOR_GAUGED_VECTORS(at, count, part, total, ...)                                         \
    do {                                                                                           \
        size_t line_ = 0;                                                                          \
        for (; line_ + DK_SUM_LANES <= (total); line_ += DK_SUM_LANES) {                           \
            /* NOLINTNEXTLINE(bugprone-macro-parentheses) */                                       \
            DK_UNROLL for (size_t part = 0; part < DK_SUM_PARTS; part++) {                         \
                /* NOLINTNEXTLINE(bugprone-macro-parentheses) */                                   \
                const size_t at = line_ + (part)*DK_LANES, count = DK_LANES;                       \
                __VA_ARGS__;                                                                       \
            }                                                                                      \
        }                                                                                          \
        /* NOLINTNEXTLINE(bugprone-macro-parentheses) */                                           \
        DK_UNROLL for (size_t part = 0; part < DK_SUM_PARTS; part++) {                             \
            const size_t at = line_ + (part)*DK_LANES; /* NOLINT(bugprone-macro-parentheses) */    \
            if ((at) + DK_LANES <= (total)) {                                                      \
                const size_t count = DK_LANES; /* NOLINT(bugprone-macro-parentheses) */            \
                __VA_ARGS__;                                                                       \
            } else if ((at) < (total)) {                                                           \
                const size_t count = (total) - (at); /* NOLINT(bugprone-macro-parentheses) */      \
                __VA_ARGS__;                                                                       \
            }                                                                                      \
        }                                                                                          \
    } while (0)

DK_INLINE dk_gauge dk_gauge_resume(const dk_extent *extent) {
    dk_gauge gauge = {.largest = {vf32_splat(extent->largest)}};
    memcpy(&gauge.most, &extent->pixel_energy, sizeof gauge.most);
    return gauge;
}

/* `balance` may be NULL. */
DK_INLINE vf32 dk_balanced(vf32 value, const float *balance, size_t channel, size_t count) {
    return balance ? value * vf32_load(balance + channel, count) : value;
}

/* Lanes past the pixel's end must be zero. */
DK_INLINE void dk_gauge_add(dk_gauge *gauge, size_t part, vf32 value) {
    gauge->energy[part] += value * value;
    gauge->largest[part] = vf32_max(vf32_abs(value), gauge->largest[part]);
}

/* Adds DK_SUM_LANES lanes, in the same order on every instruction set. */
DK_INLINE float dk_sum_parts(const vf32 *parts) {
    typedef float quad __attribute__((vector_size(16)));

#if defined(DK_BUILD_AVX512)
    const __m256 eight = _mm512_castps512_ps256(parts[0]) + _mm512_extractf32x8_ps(parts[0], 1);
    const quad four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
#elif defined(DK_BUILD_AVX2)
    const __m256 eight = parts[0] + parts[1];
    const quad four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
#else
    const quad four = (parts[0] + parts[2]) + (parts[1] + parts[3]);
#endif
    const quad two = four + __builtin_shufflevector(four, four, 2, 3, 2, 3);
    return two[0] + two[1];
}

DK_INLINE void dk_gauge_end_pixel(dk_gauge *gauge) {
    const float total = dk_sum_parts(gauge->energy);
    uint32_t bits = 0;
    memcpy(&bits, &total, sizeof bits);
    gauge->most = DK_MAX(gauge->most, bits);
    DK_UNROLL for (size_t part = 0; part < DK_SUM_PARTS; part++) gauge->energy[part] = (vf32){0};
}

DK_INLINE void dk_gauge_save(const dk_gauge *gauge, dk_extent *extent) {
    vf32 largest = gauge->largest[0];
    DK_UNROLL for (size_t part = 1; part < DK_SUM_PARTS; part++) largest =
        vf32_max(gauge->largest[part], largest);
    memcpy(&extent->pixel_energy, &gauge->most, sizeof gauge->most);
    for (size_t lane = 0; lane < DK_LANES; lane++)
        extent->largest = DK_MAX(largest[lane], extent->largest);
}

#endif
