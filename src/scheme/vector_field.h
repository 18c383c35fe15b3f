/* Arithmetic mod P on vectors, for the *.simd.c files of this folder. */
#ifndef DK_SCHEME_VECTOR_FIELD_H
#define DK_SCHEME_VECTOR_FIELD_H

#include "base/conv.h"
#include "base/simd.h"

/* No rounded value reaches this magnitude. */
#define DK_SMALL_LIMIT (1U << 24)
_Static_assert(DK_MODULUS + 2ULL * DK_SMALL_LIMIT <= UINT32_MAX, "a lifted sum could wrap");

/* `value`, plus `amount` in the lanes where a < b. */
DK_INLINE vu32 add_where_less(vu32 value, uint32_t amount, vu32 a, vu32 b) {
#ifdef DK_BUILD_AVX512
    const __mmask16 less = _mm512_cmplt_epu32_mask((__m512i)a, (__m512i)b);
    return (vu32)_mm512_mask_add_epi32((__m512i)value, less, (__m512i)value,
                                       (__m512i)vu32_splat(amount));
#else
    return value + (~(vu32)(vu32_min(a, b) == b) & amount);
#endif
}

DK_INLINE vu32 reduced(vu32 word) {
    return vu32_min(word, word - DK_MODULUS);
}

DK_INLINE vu32 subtract_mod(vu32 a, vu32 b) {
    return add_where_less(a - b, DK_MODULUS, a, b);
}

DK_INLINE vu32 add_mod(vu32 a, vu32 b) {
    return subtract_mod(a, DK_MODULUS - b);
}

/* The same residue, so far from both ends of a word that adding a small value cannot wrap. */
DK_INLINE vu32 lifted(vu32 residue) {
    return add_where_less(residue, DK_MODULUS, residue, vu32_splat(DK_SMALL_LIMIT));
}

/* Without this, whether a reply of P or more passes the check would depend on the data. */
DK_INLINE vu32 load_reduced(const uint32_t *reply, size_t count) {
    vu32 word = vu32_load(reply, count);
#if defined(DK_X86) && !defined(DK_SIMDE)
    /* A worker can write this memory, so the compiler must not load it a second time. */
    __asm__("" : "+v"(word));
#else
    __asm__("" : "+m"(word));
#endif
    return reduced(word);
}

/* What `unmasked` takes for a mask: the reply that gives the least result. */
DK_INLINE vu32 least_reply(vu32 mask) {
    return subtract_mod(mask, vu32_splat(DK_MODULUS / 2));
}

/* reply - mask, centred on zero. */
DK_INLINE vu32 unmasked(vu32 reply, vu32 least) {
    vu32 centre = least + DK_MODULUS / 2;
    DK_SETTLE(centre);
    return add_where_less(reply - centre, DK_MODULUS, reply, least);
}

/* From any signed word to its residue. */
DK_INLINE vu32 from_centred(vu32 value) {
#ifdef DK_BUILD_AVX512
    return add_where_less(value, DK_MODULUS, vu32_splat(INT32_MAX), value);
#else
    return value + ((vu32)((vi32)value >> 31) & DK_MODULUS);
#endif
}

/* residue - centred, centred on zero. */
DK_INLINE vu32 minus_centred(vu32 residue, vu32 centred) {
    return add_where_less(residue - centred, -DK_MODULUS, centred + DK_MODULUS / 2, residue);
}

/* The products of the signed low words of each 64-bit lane. */
DK_INLINE vu64 multiply_signed(vu64 a, vu64 b) {
#ifdef DK_X86
    return (vu64)DK_X86(mul_epi32)((dk_x86_int)a, (dk_x86_int)b);
#else
    return (vu64){(uint64_t)((int64_t)(int32_t)a[0] * (int32_t)b[0]),
                  (uint64_t)((int64_t)(int32_t)a[1] * (int32_t)b[1])};
#endif
}

DK_INLINE vu64 multiply_unsigned(vu64 a, vu64 b) {
#ifdef DK_X86
    return (vu64)DK_X86(mul_epu32)((dk_x86_int)a, (dk_x86_int)b);
#else
    return (a & UINT32_MAX) * (b & UINT32_MAX);
#endif
}

/* Within each 64-bit lane. */
DK_INLINE vu32 swap_words(vu32 words) {
#ifdef DK_X86
    return (vu32)DK_X86(shuffle_epi32)((dk_x86_int)words, 0xB1);
#else
    return (vu32){words[1], words[0], words[3], words[2]};
#endif
}

DK_INLINE uint64_t sum_wide_lanes(vu64 lanes) {
    uint64_t total = 0;
    DK_UNROLL for (size_t lane = 0; lane < DK_LANES / 2; lane++) total += lanes[lane];
    return total;
}

#endif
