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

static inline simde__m512i emulated_load_words(uint16_t mask, const void *from) {
    uint32_t __attribute__((vector_size(64))) words = {0};
    for (int i = 0; i < 16; i++)
        if (mask >> i & 1)
            memcpy((char *)&words + 4 * i, (const char *)from + 4 * i, 4);
    return (simde__m512i)words;
}

static inline void emulated_store_bytes(void *to, uint16_t mask, __m128i bytes) {
    for (int i = 0; i < 16; i++)
        if (mask >> i & 1)
            ((char *)to)[i] = EMULATED_AS(char, 16, bytes)[i];
}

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

#define _mm512_maskz_loadu_epi32 emulated_load_words
#define _mm_mask_storeu_epi8 emulated_store_bytes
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
