/* Takes the place of the compiler's header under DK_SIMDE, so that the AVX-512 kernels run on a CPU
 * with only AVX2. SIMDe supplies most of the instructions, and this file those that it lacks. */
#ifndef DK_TESTS_SIMDE_IMMINTRIN_H
#define DK_TESTS_SIMDE_IMMINTRIN_H
#pragma GCC system_header

#include_next <immintrin.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

// clang-format off
#define EMULATED_AS(type, bytes, vector) ((type __attribute__((vector_size(bytes))))(vector))
#define EMULATED_CONVERT(vector, type, bytes) __builtin_convertvector(vector, type __attribute__((vector_size(bytes))))

/* SIMDe's own masked loads and stores touch the lanes that the mask leaves out. */
static inline void emulated_copy(void *to, const void *from, uint64_t mask, size_t lane, size_t bytes) {
    for (size_t at = 0; at < bytes; at += lane, mask >>= 1)
        if (mask & 1)
            memcpy((char *)to + at, (const char *)from + at, lane);
}

static inline simde__m512i emulated_load(simde__m512i kept, uint64_t mask, const void *from, size_t lane) {
    emulated_copy(&kept, from, mask, lane, sizeof kept);
    return kept;
}

#define EMULATED_STORE(to, mask, a, lane) emulated_copy(to, (__typeof__(a)[]){a}, mask, lane, sizeof(a))

static inline void emulated_stream_floats(void *to, simde__m512 floats) {
    if ((uintptr_t)to % sizeof floats) /* the instruction would fault */
        abort();
    memcpy(to, &floats, sizeof floats);
}

static inline __m256i emulated_round_doubles(simde__m512d doubles) {
    __m256d halves[2];
    memcpy(halves, &doubles, sizeof halves);
    return _mm256_set_m128i(_mm256_cvtpd_epi32(halves[1]), _mm256_cvtpd_epi32(halves[0]));
}

#undef _mm512_mask_loadu_epi16
#undef _mm512_mask_storeu_epi16
#undef _mm512_mask_storeu_epi32
#define _mm512_mask_loadu_epi16(kept, mask, from) emulated_load(kept, mask, from, 2)
#define _mm512_maskz_loadu_epi32(mask, from) emulated_load(simde_mm512_setzero_si512(), mask, from, 4)
#define _mm512_mask_storeu_epi16(to, mask, a) EMULATED_STORE(to, mask, a, 2)
#define _mm512_mask_storeu_epi32(to, mask, a) EMULATED_STORE(to, mask, a, 4)
#define _mm_mask_storeu_epi8(to, mask, a) EMULATED_STORE(to, mask, a, 1)
#define _mm512_stream_ps emulated_stream_floats
#define _mm512_cvtpd_epi32 emulated_round_doubles
#define _mm512_cvtps_pd(a) EMULATED_CONVERT(EMULATED_AS(float, 32, a), double, 64)
#define _mm512_cvtepi32_pd(a) EMULATED_CONVERT(EMULATED_AS(int32_t, 32, a), double, 64)
#define _mm512_cvtepi32_epi8(a) ((__m128i)EMULATED_CONVERT(EMULATED_AS(uint32_t, 64, a), uint8_t, 16))
#define _mm512_cmpeq_epi16_mask(a, b) simde_mm512_movepi16_mask((simde__m512i)(EMULATED_AS(int16_t, 64, a) == EMULATED_AS(int16_t, 64, b)))
#define _mm512_cmplt_epu32_mask(a, b) simde_mm512_movepi32_mask((simde__m512i)(EMULATED_AS(uint32_t, 64, a) < EMULATED_AS(uint32_t, 64, b)))
#define _mm512_mask_cmp_ps_mask(mask, a, b, how) ((uint16_t)((mask) & simde_mm512_cmp_ps_mask(a, b, how)))
#define _mm512_mask_sub_epi16(kept, mask, a, b) simde_mm512_mask_mov_epi16(kept, mask, simde_mm512_sub_epi16(a, b))
// clang-format on

#endif
