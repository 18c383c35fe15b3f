/* Vectors of the native width, for *.simd.c files only. Ordinary operators work on them.
 *
 * Every function here gives the same bits in every build. A kernel keeps that property as long as
 * the order of its float additions does not depend on DK_LANES. */
#ifndef DK_BASE_SIMD_H
#define DK_BASE_SIMD_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "base/isa.h"
#include "base/memory.h"

#if defined(DK_BUILD_AVX512)
#include <immintrin.h>
#define DK_LANES 16
#define DK_SIMD_NAME(name) name##_avx512
#define DK_X86(name) _mm512_##name
typedef __m512i dk_x86_int;
#elif defined(DK_BUILD_AVX2)
#include <immintrin.h>
#define DK_LANES 8
#define DK_SIMD_NAME(name) name##_avx2
#define DK_X86(name) _mm256_##name
typedef __m256i dk_x86_int;
#else
#define DK_LANES 4
#define DK_SIMD_NAME(name) name##_portable
#endif

#define DK_INLINE static inline __attribute__((always_inline))
#if defined(DK_SANITIZED) || defined(DK_SIMDE)
#define DK_UNROLL /* instrumented and unrolled, a kernel takes minutes to compile */
#else
#define DK_UNROLL _Pragma("GCC unroll 32")
#endif

typedef float vf32 __attribute__((vector_size(DK_LANES * 4)));
typedef int32_t vi32 __attribute__((vector_size(DK_LANES * 4)));
typedef uint32_t vu32 __attribute__((vector_size(DK_LANES * 4)));
typedef double vf64 __attribute__((vector_size(DK_LANES * 4)));
typedef uint64_t vu64 __attribute__((vector_size(DK_LANES * 4)));

/* At any address. A memcpy would do, but GCC 12 can vectorise a loop of them into aligned stores.
 */
typedef uint32_t vu32_anywhere __attribute__((vector_size(DK_LANES * 4), aligned(1), may_alias));

/* Makes the compiler finish a sum here. Left to reorder additions, it runs out of registers. */
#if defined(DK_X86) && !defined(DK_SIMDE)
#define DK_SETTLE(vector) __asm__("" : "+v"(vector))
#define DK_IN_ORDER(vector) __asm__ volatile("" : "+v"(vector)) /* and after the one before */
#else
#define DK_SETTLE(vector) (void)(vector)
#define DK_IN_ORDER(vector) (void)(vector)
#endif

/* The same for an address. Left alone, the compiler keeps each of its offsets in a register. */
#define DK_SETTLE_ADDRESS(pointer) __asm__("" : "+r"(pointer))

/* Loads the first `count` 32-bit lanes and zeroes the rest. With a constant DK_LANES for `count`
 * this is a plain load, so one inlined body serves both a loop and its tail. */
DK_INLINE vu32 vu32_load(const void *from, size_t count) {
    vu32 value = {0};
    if (__builtin_constant_p(count) && count == DK_LANES)
        return *(const vu32_anywhere *)from;
#if defined(DK_BUILD_AVX512)
    value = (vu32)_mm512_maskz_loadu_epi32((__mmask16)_bzhi_u32(0xFFFF, (unsigned)count), from);
#elif defined(DK_BUILD_AVX2)
    const vi32 mask = (vi32){0, 1, 2, 3, 4, 5, 6, 7} < (int32_t)count;
    value = (vu32)_mm256_maskload_epi32((const int *)from, (__m256i)mask);
#else
    memcpy(&value, from, count * 4);
#endif
    return value;
}

DK_INLINE void vu32_store(void *to, vu32 value, size_t count) {
    if (__builtin_constant_p(count) && count == DK_LANES) {
        *(vu32_anywhere *)to = value;
        return;
    }
#if defined(DK_BUILD_AVX512)
    _mm512_mask_storeu_epi32(to, (__mmask16)_bzhi_u32(0xFFFF, (unsigned)count), (__m512i)value);
#elif defined(DK_BUILD_AVX2)
    const vi32 mask = (vi32){0, 1, 2, 3, 4, 5, 6, 7} < (int32_t)count;
    _mm256_maskstore_epi32((int *)to, (__m256i)mask, (__m256i)value);
#else
    memcpy(to, &value, count * 4);
#endif
}

/* A whole vector. If `streamed`, it goes past the cache, which spares reading the line first: `to`
 * must then be aligned, and dk_end_streaming must come before another core reads it. */
DK_INLINE void vu32_put(void *to, vu32 value, bool streamed) {
#if defined(DK_X86) && !defined(DK_SANITIZED)
    if (streamed) {
        DK_X86(stream_ps)(to, (vf32)value);
        return;
    }
#endif
    (void)streamed;
    vu32_store(to, value, DK_LANES);
}

/* Starts bringing a line into the cache. The address need not exist. */
DK_INLINE void dk_fetch(const void *from, size_t bytes) {
    __builtin_prefetch(dk_address_at(from, (ptrdiff_t)bytes));
}

/* Whether a non-temporal fetch stays in the second cache and spares the third, as on AMD's cores.
 * On others it may be gone before it is read. */
DK_INLINE bool dk_can_fetch_once(void) {
#ifdef DK_X86
    return __builtin_cpu_is("amd");
#else
    return false;
#endif
}

/* As dk_fetch, for what is read once and many thousands of bytes later. */
DK_INLINE void dk_fetch_far(const void *from, size_t bytes, bool can_fetch_once) {
    const void *line = dk_address_at(from, (ptrdiff_t)bytes);
    if (can_fetch_once)
        __builtin_prefetch(line, 0, 0);
    else
        __builtin_prefetch(line, 0, 2);
}

/* For a loop that goes straight through memory. */
#define DK_FETCH_BYTES 2048
DK_INLINE void dk_fetch_ahead(const void *at) {
    dk_fetch(at, DK_FETCH_BYTES);
}

DK_INLINE vi32 vi32_load_shorts(const int16_t *from) {
#if defined(DK_BUILD_AVX512)
    return (vi32)_mm512_cvtepi16_epi32(_mm256_loadu_si256((const __m256i *)from));
#elif defined(DK_BUILD_AVX2)
    return (vi32)_mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)from));
#else
    int16_t __attribute__((vector_size(DK_LANES * 2))) narrow;
    memcpy(&narrow, from, sizeof narrow);
    return __builtin_convertvector(narrow, vi32);
#endif
}

DK_INLINE vf32 vf32_load(const float *from, size_t count) {
    return (vf32)vu32_load(from, count);
}

DK_INLINE void vf32_store(float *to, vf32 value, size_t count) {
    vu32_store(to, (vu32)value, count);
}

/* Runs the statement for each vector of `total` elements, with its offset and lane count. */
#define DK_FOR_VECTORS(at, count, total, ...)                                                      \
    do {                                                                                           \
        size_t at = 0; /* NOLINT(bugprone-macro-parentheses) */                                    \
        for (; (at) + DK_LANES <= (total); (at) += DK_LANES) {                                     \
            const size_t count = DK_LANES; /* NOLINT(bugprone-macro-parentheses) */                \
            __VA_ARGS__;                                                                           \
        }                                                                                          \
        if ((at) < (total)) {                                                                      \
            const size_t count = (total) - (at); /* NOLINT(bugprone-macro-parentheses) */          \
            __VA_ARGS__;                                                                           \
        }                                                                                          \
    } while (0)

DK_INLINE vf32 vf32_splat(float value) {
    return value - (vf32){0};
}

DK_INLINE vu32 vu32_splat(uint32_t value) {
    return value + (vu32){0};
}

/* `mask` is the result of a vector comparison. */
DK_INLINE vf32 vf32_select(vi32 mask, vf32 yes, vf32 no) {
    return (vf32)((mask & (vi32)yes) | (~mask & (vi32)no));
}

DK_INLINE vf32 vf32_abs(vf32 value) {
    return (vf32)((vu32)value & 0x7FFFFFFFU);
}

/* Both return `b` when either operand is NaN. */
DK_INLINE vf32 vf32_max(vf32 a, vf32 b) {
#ifdef DK_X86
    return DK_X86(max_ps)(a, b);
#else
    return vf32_select(a > b, a, b);
#endif
}

DK_INLINE vf32 vf32_min(vf32 a, vf32 b) {
#ifdef DK_X86
    return DK_X86(min_ps)(a, b);
#else
    return vf32_select(a < b, a, b);
#endif
}

DK_INLINE vu32 vu32_min(vu32 a, vu32 b) {
#ifdef DK_X86
    return (vu32)DK_X86(min_epu32)((dk_x86_int)a, (dk_x86_int)b);
#else
    return (vu32)vf32_select(a < b, (vf32)a, (vf32)b);
#endif
}

DK_INLINE vi32 vi32_max(vi32 a, vi32 b) {
#ifdef DK_X86
    return (vi32)DK_X86(max_epi32)((dk_x86_int)a, (dk_x86_int)b);
#else
    return (vi32)vf32_select(a > b, (vf32)a, (vf32)b);
#endif
}

/* a * b + c, rounded once. */
DK_INLINE vf32 vf32_fma(vf32 a, vf32 b, vf32 c) {
#ifdef DK_X86
    return DK_X86(fmadd_ps)(a, b, c);
#else
    return (vf32){fmaf(a[0], b[0], c[0]), fmaf(a[1], b[1], c[1]), fmaf(a[2], b[2], c[2]),
                  fmaf(a[3], b[3], c[3])};
#endif
}

DK_INLINE vf64 vf64_splat(double value) {
    return value - (vf64){0};
}

DK_INLINE vf64 vf64_load_floats(const float *from) {
#if defined(DK_BUILD_AVX512)
    return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif defined(DK_BUILD_AVX2)
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    return (vf64){from[0], from[1]};
#endif
}

/* a * b + c, fused or not: for when it makes no difference. */
DK_INLINE vf64 vf64_multiply_add(vf64 a, vf64 b, vf64 c) {
#ifdef DK_X86
    return DK_X86(fmadd_pd)(a, b, c);
#elif defined(__FP_FAST_FMA) || defined(__ARM_FEATURE_FMA)
    return (vf64){fma(a[0], b[0], c[0]), fma(a[1], b[1], c[1])};
#else
    return a * b + c;
#endif
}

/* To the nearest integer, ties to even. Magnitudes must be below 2^22. */
DK_INLINE vi32 vf32_round(vf32 value) {
#ifdef DK_X86
    return (vi32)DK_X86(cvtps_epi32)(value);
#else
    return (vi32)((vu32)(value + 0x1.8p23F) - 0x4B400000U);
#endif
}

DK_INLINE vf32 vi32_to_float(vi32 value) {
    return __builtin_convertvector(value, vf32);
}

#endif
