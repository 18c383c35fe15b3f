/* Between vectors of integers and of doubles, for the *.simd.c files of this folder. */
#ifndef DK_SCHEME_LATTICE_DOUBLES_H
#define DK_SCHEME_LATTICE_DOUBLES_H

#include "base/simd.h"

#define DK_DOUBLE_LANES ((size_t)DK_LANES / 2)

DK_INLINE vf64 vf64_load_integers(const int32_t *from) {
#if defined(DK_BUILD_AVX512)
    return _mm512_cvtepi32_pd(_mm256_loadu_si256((const __m256i *)from));
#elif defined(DK_BUILD_AVX2)
    return _mm256_cvtepi32_pd(_mm_loadu_si128((const __m128i *)from));
#else
    return (vf64){from[0], from[1]};
#endif
}

/* The low word of each lane of `a`, and then of `b`. */
DK_INLINE vu32 low_words(vf64 a, vf64 b) {
#if defined(DK_BUILD_AVX512)
    return __builtin_shufflevector((vu32)a, (vu32)b, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24,
                                   26, 28, 30);
#elif defined(DK_BUILD_AVX2)
    return __builtin_shufflevector((vu32)a, (vu32)b, 0, 2, 4, 6, 8, 10, 12, 14);
#else
    return __builtin_shufflevector((vu32)a, (vu32)b, 0, 2, 4, 6);
#endif
}

#endif
