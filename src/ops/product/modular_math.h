/* Integers mod P held exactly in doubles, for *.simd.c files. */
#ifndef DK_OPS_PRODUCT_MODULAR_MATH_H
#define DK_OPS_PRODUCT_MODULAR_MATH_H

#include "base/simd.h"
#include "ops/product/residues.h"

/* The columns of a panel in ops/product/gemm.h. */
enum { DK_PANEL = 2 * DK_LANES };

/* How many products of a centred value and an int16 can be added to a folded sum, with room left
 * for a folded value times 2^16 and to fold again. */
#define DK_EXACT_TERMS 160
_Static_assert((DK_EXACT_TERMS * 32768ULL + 65536 + 4) * (DK_MODULUS / 2 + 4) < 1ULL << 53,
               "sums must stay exact in a double");

/* The largest sums of residues that modular_join takes: each cofactor is below 2^24. */
#define DK_JOINABLE_SUM (1 << 26)

DK_INLINE vf32 vf32_multiply_add(vf32 a, float b, vf32 c) {
#ifdef DK_X86
    return vf32_fma(a, vf32_splat(b), c);
#else
    return a * b + c;
#endif
}

/* Each lane is two int16 values. Adds the product of the low ones and that of the high ones. */
DK_INLINE vi32 add_pair_products(vi32 sum, vu32 a, vu32 b) {
#ifdef DK_X86
    sum += (vi32)DK_X86(madd_epi16)((dk_x86_int)a, (dk_x86_int)b);
    DK_SETTLE(sum);
    return sum;
#else
    return sum + ((vi32)(a << 16) >> 16) * ((vi32)(b << 16) >> 16) +
           ((vi32)a >> 16) * ((vi32)b >> 16);
#endif
}

typedef uint16_t vu16 __attribute__((vector_size(DK_LANES * 2)));

/* The low 16 bits of each lane. */
DK_INLINE void store_halves(int16_t *to, vu32 value, size_t count) {
    const vu16 halves = __builtin_convertvector(value, vu16);
    memcpy(to, &halves, count * sizeof *to);
}

/* The first or second half of the lanes. */
DK_INLINE vf64 vi32_to_doubles(vi32 value, int half) {
#if defined(DK_BUILD_AVX512)
    return _mm512_cvtepi32_pd(half ? _mm512_extracti64x4_epi64((__m512i)value, 1)
                                   : _mm512_castsi512_si256((__m512i)value));
#elif defined(DK_BUILD_AVX2)
    return _mm256_cvtepi32_pd(half ? _mm256_extracti128_si256((__m256i)value, 1)
                                   : _mm256_castsi256_si128((__m256i)value));
#else
    return (vf64){value[2 * half], value[2 * half + 1]};
#endif
}

/* Any uint32 as a congruent value within P / 2 of zero. */
DK_INLINE vi32 modular_centre(vu32 value) {
    return (vi32)(value - ((vu32)(value > DK_MODULUS / 2) & DK_MODULUS));
}

DK_INLINE vu32 modular_uncentre(vi32 value) {
    return (vu32)value + ((vu32)(value < 0) & DK_MODULUS);
}

/* A congruent value no further from zero than P / 2 and a few units. */
DK_INLINE vf64 modular_fold(vf64 sum) {
    const vf64 rounder = vf64_splat(0x1.8p52);
    const vf64 quotient = vf64_multiply_add(sum, vf64_splat(1.0 / DK_MODULUS), rounder) - rounder;
    return vf64_multiply_add(quotient, vf64_splat(-(double)DK_MODULUS), sum);
}

/* Two vectors of folded values as remainders in [0, P). */
DK_INLINE vu32 modular_finish(vf64 low, vf64 high) {
#if defined(DK_BUILD_AVX512)
    const vi32 value = (vi32)_mm512_inserti64x4(_mm512_castsi256_si512(_mm512_cvtpd_epi32(low)),
                                                _mm512_cvtpd_epi32(high), 1);
#elif defined(DK_BUILD_AVX2)
    const vi32 value = (vi32)_mm256_set_m128i(_mm256_cvtpd_epi32(high), _mm256_cvtpd_epi32(low));
#else
    const vi32 value = {(int32_t)low[0], (int32_t)low[1], (int32_t)high[0], (int32_t)high[1]};
#endif
    return modular_uncentre(value);
}

/* Any uint32 mod one factor of P, `divided` by its cofactor or not. Two 16-bit halves times centred
 * residues stay below 2^24, so floats hold every step exactly. */
DK_INLINE vu32 modular_residue(vu32 value, size_t factor, bool divided) {
    const int modulus = dk_factors[factor].modulus,
              scale = divided ? dk_factors[factor].inverse : 1;
    const vf32 high = vi32_to_float((vi32)(value >> 16));
    const vf32 low = vi32_to_float((vi32)(value & 0xFFFF));
    const vf32 small = vf32_multiply_add(high, (float)dk_centred_residue(scale << 16, modulus),
                                         low * (float)dk_centred_residue(scale, modulus));
    const vf32 quotient = vi32_to_float(vf32_round(small * (1 / (float)modulus)));
    const vu32 centred = (vu32)vf32_round(vf32_multiply_add(quotient, (float)-modulus, small));
    return vu32_min(centred, centred + (uint32_t)modulus);
}

/* The four undivided residues, the first in the lowest byte. */
DK_INLINE vu32 modular_residue_bytes(vu32 value) {
    vu32 bytes = {0};
    DK_UNROLL for (size_t i = 0; i < DK_FACTORS; i++) bytes |= modular_residue(value, i, false)
                                                               << 8 * i;
    return bytes;
}

/* The sum mod P of each plane times its scale, which replaces `output` or is added to it. */
DK_INLINE void modular_join(const int32_t *sums, size_t plane, const double *scales, size_t planes,
                            bool add, uint32_t *output, size_t count) {
    const vi32 before = add ? modular_centre(vu32_load(output, count)) : (vi32){0};
    vf64 low = vi32_to_doubles(before, 0), high = vi32_to_doubles(before, 1);
    DK_UNROLL for (size_t i = 0; i < planes; i++) {
        const vi32 sum = (vi32)vu32_load(sums + i * plane, count);
        low = vf64_multiply_add(vi32_to_doubles(sum, 0), vf64_splat(scales[i]), low);
        high = vf64_multiply_add(vi32_to_doubles(sum, 1), vf64_splat(scales[i]), high);
    }
    vu32_store(output, modular_finish(modular_fold(low), modular_fold(high)), count);
}

#endif
