#include "scheme/kernels.h"

#include "base/memory.h"
#include "scheme/measure.h"
#include "scheme/vector_field.h"

#define MODULUS_INVERSE 803619909U /* mod 2^32 */
_Static_assert((uint32_t)(MODULUS_INVERSE *DK_MODULUS) == 1, "not the inverse");

/* ---- Arithmetic mod P ---- */

#ifdef DK_BUILD_AVX2
/* For each byte, the places of its set bits, in order and a byte each. */
#define PLACE(bits, n)                                                                             \
    ((uint64_t)((bits) >> (n)&1) * (n) << 8 * __builtin_popcount((bits) & ((1 << (n)) - 1)))
#define PLACES(b)                                                                                  \
    (PLACE(b, 1) | PLACE(b, 2) | PLACE(b, 3) | PLACE(b, 4) | PLACE(b, 5) | PLACE(b, 6) |           \
     PLACE(b, 7))
#define FOUR(b) PLACES(b), PLACES((b) + 1), PLACES((b) + 2), PLACES((b) + 3)
#define SIXTEEN(b) FOUR(b), FOUR((b) + 4), FOUR((b) + 8), FOUR((b) + 12)
#define SIXTY_FOUR(b) SIXTEEN(b), SIXTEEN((b) + 16), SIXTEEN((b) + 32), SIXTEEN((b) + 48)
static const uint64_t set_lanes[256] = {SIXTY_FOUR(0), SIXTY_FOUR(64), SIXTY_FOUR(128),
                                        SIXTY_FOUR(192)};
#endif

static size_t keep_residues(const uint32_t *words, size_t count, uint32_t *kept) {
    size_t found = 0;
#if defined(DK_BUILD_AVX512)
    for (size_t i = 0; i < count; i += DK_LANES) {
        const __m512i word = _mm512_loadu_si512(words + i);
        const __mmask16 good = _mm512_cmplt_epu32_mask(word, (__m512i)vu32_splat(DK_MODULUS));
        _mm512_storeu_si512(kept + found, _mm512_mask_compress_epi32(word, good, word));
        found += (size_t)__builtin_popcount(good);
    }
#elif defined(DK_BUILD_AVX2)
    for (size_t i = 0; i < count; i += DK_LANES) {
        const vu32 word = vu32_load(words + i, DK_LANES);
        const unsigned good = (unsigned)_mm256_movemask_ps((__m256)(word < DK_MODULUS));
        const __m256i order = _mm256_cvtepu8_epi32(_mm_loadu_si64(&set_lanes[good]));
        vu32_store(kept + found, (vu32)_mm256_permutevar8x32_epi32((__m256i)word, order), DK_LANES);
        found += (size_t)__builtin_popcount(good);
    }
#else
    for (size_t i = 0; i < count; i++) {
        const uint32_t word = words[i];
        kept[found] = word;
        found += word < DK_MODULUS;
    }
#endif
    return found;
}

static void publish(const uint32_t *residues, uint32_t *share, size_t count) {
    const bool streamed = dk_starts_a_line(share);
    size_t at = 0;
    for (; at + DK_LANES <= count; at += DK_LANES)
        vu32_put(share + at, vu32_load(residues + at, DK_LANES), streamed);
    memcpy(share + at, residues + at, (count - at) * sizeof *share);
}

static void reduce_row(const uint32_t *reply, uint32_t *residues, size_t count) {
    DK_FOR_VECTORS(at, lanes, count,
                   vu32_store(residues + at, load_reduced(reply + at, lanes), lanes));
}

static void add_rows(const uint32_t *a, const uint32_t *b, uint32_t *sum, size_t count) {
    DK_FOR_VECTORS(at, lanes, count, {
        vu32_store(sum + at, add_mod(vu32_load(a + at, lanes), vu32_load(b + at, lanes)), lanes);
    });
}

static void subtract_rows(const uint32_t *a, const uint32_t *b, uint32_t *difference,
                          size_t count) {
    DK_FOR_VECTORS(at, lanes, count, {
        const vu32 value = subtract_mod(vu32_load(a + at, lanes), vu32_load(b + at, lanes));
        vu32_store(difference + at, value, lanes);
    });
}

/* The high words of the products. */
DK_INLINE vu32 multiply_high(vu32 values, uint32_t factor) {
    const vu64 by = (vu64)vu32_splat(factor);
    return (vu32)((multiply_unsigned((vu64)values, by) >> 32) |
                  (multiply_unsigned((vu64)values >> 32, by) & ~(uint64_t)UINT32_MAX));
}

/* Montgomery's reduction, with the factor brought into his form here. */
static void multiply_add_rows(const uint32_t *sum, const uint32_t *row, uint32_t factor,
                              uint32_t *out, size_t count) {
    const uint32_t shifted = (uint32_t)(((uint64_t)factor << 32) % DK_MODULUS);
    const uint32_t cancelling = shifted * MODULUS_INVERSE;
    DK_FOR_VECTORS(at, lanes, count, {
        const vu32 value = vu32_load(row + at, lanes);
        const vu32 product = subtract_mod(multiply_high(value, shifted),
                                          multiply_high(value * cancelling, DK_MODULUS));
        vu32_store(out + at, sum ? add_mod(vu32_load(sum + at, lanes), product) : product, lanes);
    });
}

static void lift(const int16_t *weights, uint32_t *residues, size_t count) {
    for (size_t i = 0; i < count; i++)
        residues[i] = (uint32_t)weights[i] + (weights[i] < 0 ? DK_MODULUS : 0);
}

/* ---- Floats ---- */

static void measure(const float *values, size_t pixels, size_t channels, const float *balance,
                    dk_extent *extent) {
    dk_gauge gauge = dk_gauge_resume(extent);
    for (size_t p = 0; p < pixels; p++, values += channels) {
        DK_FOR_GAUGED_VECTORS(c, lanes, part, channels, {
            if (part == 0)
                dk_fetch_ahead(values + c);
            dk_gauge_add(&gauge, part,
                         dk_balanced(vf32_load(values + c, lanes), balance, c, lanes));
        });
        dk_gauge_end_pixel(&gauge);
    }
    dk_gauge_save(&gauge, extent);
}

static double sum_squares(const float *values, size_t count) {
    double lanes[DK_SUM_LANES] = {0};
    size_t at = 0;
    for (; at + DK_SUM_LANES <= count; at += DK_SUM_LANES)
        for (size_t lane = 0; lane < DK_SUM_LANES; lane++)
            lanes[lane] += (double)values[at + lane] * values[at + lane];
    double total = 0;
    for (; at < count; at++)
        total += (double)values[at] * values[at];
    for (size_t lane = 0; lane < DK_SUM_LANES; lane++)
        total += lanes[lane];
    return total;
}

static void split_signs(const float *values, float *positive, float *negative, size_t count) {
    DK_FOR_VECTORS(at, lanes, count, {
        const vf32 value = vf32_load(values + at, lanes), above = vf32_max(value, (vf32){0});
        vf32_store(positive + at, above, lanes);
        vf32_store(negative + at, value - above, lanes);
    });
}

static int64_t round_weights(const float *weights, double scale, int16_t *rounded, size_t count) {
    const double shift = 0x1.8p52; /* leaves no room for a fraction */
    int64_t sum = 0;
    for (size_t i = 0; i < count; i++) {
        const int32_t weight = (int32_t)(weights[i] * scale + shift - shift);
        rounded[i] = (int16_t)weight;
        sum += weight;
    }
    return sum;
}

const dk_blind_kernels DK_SIMD_NAME(dk_blind_kernels) = {
    .keep_residues = keep_residues,
    .publish = publish,
    .reduce = reduce_row,
    .add = add_rows,
    .subtract = subtract_rows,
    .multiply_add = multiply_add_rows,
    .lift = lift,
    .measure = measure,
    .sum_squares = sum_squares,
    .split_signs = split_signs,
    .round_weights = round_weights,
};
