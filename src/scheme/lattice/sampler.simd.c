#include "scheme/lattice/sampler.h"

#include "base/memory.h"
#include "base/simd.h"

#define SPARE_BITS 5
#define SPARES_IN_A_WORD (DK_SPARES / DK_QUEUE_WORDS)
#define AT_ONCE 4
#define SHORT_LANES ((size_t)DK_LANES * 2)
#define WIDE_LANES ((size_t)DK_LANES / 2)

_Static_assert(DK_LARGEST_ERROR < 1 << SPARE_BITS && SPARES_IN_A_WORD * SPARE_BITS <= 16,
               "a queue cannot hold its spares");

typedef uint16_t vu16 __attribute__((vector_size(DK_LANES * 4)));
typedef int16_t vi16 __attribute__((vector_size(DK_LANES * 4)));

static void fill_queues(const uint64_t *words, dk_sampler *sampler) {
    for (size_t at = 0; at < (size_t)DK_QUEUE_WORDS * DK_ERROR_LINE; at += WIDE_LANES) {
        vu64 bits[SPARES_IN_A_WORD], spares[SPARES_IN_A_WORD] = {0};
        DK_UNROLL for (size_t i = 0; i < SPARES_IN_A_WORD; i++) bits[i] =
            (vu64)vu32_load(words + i * DK_QUEUE_WORDS * DK_ERROR_LINE + at, DK_LANES) >> 1;
        /* Not a comparison, which some CPUs would make lane by lane, with branches. */
        for (size_t m = 0; m < DK_LARGEST_ERROR; m++) {
            DK_UNROLL for (size_t i = 0; i < SPARES_IN_A_WORD; i++) spares[i] +=
                ((uint64_t)dk_spare_thresholds[m] - 1 - bits[i]) >> 63;
        }
        vu64 word = {0};
        DK_UNROLL for (size_t i = 0; i < SPARES_IN_A_WORD; i++) word |= spares[i] << i * SPARE_BITS;
        for (size_t lane = 0; lane < WIDE_LANES; lane++)
            sampler->queues[at / DK_ERROR_LINE][at % DK_ERROR_LINE + lane] = (uint16_t)word[lane];
    }
}

#ifdef DK_X86
/* For a binary search in registers: the threshold that each step meets, by the count so far. */
typedef struct thresholds {
    vi16 steps[4];
} thresholds;
#endif

#ifdef DK_BUILD_AVX512
typedef __mmask32 lane_set;

DK_INLINE thresholds load_thresholds(void) {
    thresholds t;
    DK_UNROLL for (size_t step = 0; step < 4; step++) {
        const size_t skipped = (8U >> step) - 1;
        t.steps[step] = (vi16)_mm512_mask_loadu_epi16(_mm512_set1_epi16(-1),
                                                      (1U << (DK_SHORT_THRESHOLDS - skipped)) - 1,
                                                      dk_short_thresholds + skipped);
    }
    return t;
}

DK_INLINE void count_reached(const thresholds *t, const vu16 *words, size_t lines, vu16 *counts) {
    DK_UNROLL for (size_t step = 0; step < 4; step++) {
        DK_UNROLL for (size_t i = 0; i < lines; i++) {
            const __m512i count = step ? (__m512i)counts[i] : _mm512_setzero_si512();
            const __m512i next = _mm512_permutexvar_epi16(count, (__m512i)t->steps[step]);
            counts[i] = (vu16)_mm512_mask_add_epi16(
                count, _mm512_cmpge_epu16_mask((__m512i)(words[i] >> 1), next), count,
                _mm512_set1_epi16((short)(8 >> step)));
        }
    }
}

DK_INLINE vu16 negated_where_odd(vu16 values, vu16 words) {
    return (vu16)_mm512_mask_sub_epi16((__m512i)values,
                                       _mm512_test_epi16_mask((__m512i)words, _mm512_set1_epi16(1)),
                                       _mm512_setzero_si512(), (__m512i)values);
}

DK_INLINE lane_set equal(vu16 a, uint16_t b) {
    return _mm512_cmpeq_epi16_mask((__m512i)a, _mm512_set1_epi16((short)b));
}

DK_INLINE vu16 choose(lane_set lanes, vu16 yes, vu16 no) {
    return (vu16)_mm512_mask_mov_epi16((__m512i)no, lanes, (__m512i)yes);
}
#else
typedef vu16 lane_set;

#ifdef DK_BUILD_AVX2
/* By byte shuffles, whose tables have eight words: one for each even count. */
DK_INLINE thresholds load_thresholds(void) {
    thresholds t;
    DK_UNROLL for (size_t step = 0; step < 4; step++) {
        DK_UNROLL for (size_t lane = 0; lane < SHORT_LANES; lane++) {
            const size_t m = lane % 8 * 2 + (8U >> step) - 1;
            t.steps[step][lane] =
                (int16_t)(m < DK_SHORT_THRESHOLDS ? dk_short_thresholds[m] - 1 : INT16_MAX);
        }
    }
    return t;
}

DK_INLINE void count_reached(const thresholds *t, const vu16 *words, size_t lines, vu16 *counts) {
    DK_UNROLL for (size_t i = 0; i < lines; i++) {
        vu16 bytes = 0x0100 + (vu16){0}; /* the count, and one more */
        DK_UNROLL for (size_t step = 0; step < 4; step++) {
            const vi16 next = (vi16)_mm256_shuffle_epi8((__m256i)t->steps[step], (__m256i)bytes);
            bytes += (vu16)((vi16)(words[i] >> 1) > next) & (uint16_t)(0x0101 * (8U >> step));
        }
        counts[i] = bytes & 0xFF;
    }
}
#else
typedef struct thresholds {
    vi16 all[DK_SHORT_THRESHOLDS];
} thresholds;

DK_INLINE thresholds load_thresholds(void) {
    thresholds t;
    for (size_t m = 0; m < DK_SHORT_THRESHOLDS; m++)
        t.all[m] = (int16_t)(dk_short_thresholds[m] - 1) + (vi16){0};
    return t;
}

DK_INLINE void count_reached(const thresholds *t, const vu16 *words, size_t lines, vu16 *counts) {
    DK_UNROLL for (size_t i = 0; i < lines; i++) {
        counts[i] = (vu16){0};
        DK_UNROLL for (size_t m = 0; m < DK_SHORT_THRESHOLDS; m++) counts[i] -=
            (vu16)((vi16)(words[i] >> 1) > t->all[m]);
    }
}
#endif

DK_INLINE vu16 negated_where_odd(vu16 values, vu16 words) {
    return (values ^ -(words & 1)) + (words & 1);
}

DK_INLINE lane_set equal(vu16 a, uint16_t b) {
    return (vu16)(a == b);
}

DK_INLINE vu16 choose(lane_set lanes, vu16 yes, vu16 no) {
#ifdef DK_BUILD_AVX2
    return (vu16)_mm256_blendv_epi8((__m256i)no, (__m256i)yes, (__m256i)lanes);
#else
    return (lanes & yes) | (~lanes & no);
#endif
}
#endif

/* A queue's words take turns: the first gives its lowest spare, and goes to the back. Several lines
 * go together, since each search is one long chain. */
DK_INLINE void sample_lines(const thresholds *t, vu16 queue[DK_QUEUE_WORDS], int16_t *at,
                            size_t lines) {
    vu16 words[AT_ONCE], counts[AT_ONCE];
    DK_UNROLL for (size_t i = 0; i < lines; i++) words[i] =
        (vu16)vu32_load(at + i * DK_ERROR_LINE, DK_LANES);
    count_reached(t, words, lines, counts);
    DK_UNROLL for (size_t i = 0; i < lines; i++) {
        const lane_set spent = equal(counts[i], DK_SHORT_THRESHOLDS);
        const vu16 first = queue[0];
        const vu16 magnitude = choose(spent, first & ((1 << SPARE_BITS) - 1), counts[i]);
        DK_UNROLL for (size_t w = 0; w < DK_QUEUE_WORDS; w++) queue[w] =
            choose(spent, w + 1 < DK_QUEUE_WORDS ? queue[w + 1] : first >> SPARE_BITS, queue[w]);
        vu32_store(at + i * DK_ERROR_LINE, (vu32)negated_where_odd(magnitude, words[i]), DK_LANES);
    }
}

static void errors(dk_sampler *sampler, int16_t *words, size_t lines) {
    const thresholds t = load_thresholds();
    const void *ahead = sampler->ahead;
    const bool fetch_once = dk_can_fetch_once();
    for (size_t column = 0; column < DK_ERROR_LINE; column += SHORT_LANES) {
        vu16 queue[DK_QUEUE_WORDS];
        DK_UNROLL for (size_t i = 0; i < DK_QUEUE_WORDS; i++) queue[i] =
            (vu16)vu32_load(sampler->queues[i] + column, DK_LANES);
        size_t line = 0;
        for (; line + AT_ONCE <= lines; line += AT_ONCE) {
            DK_UNROLL for (size_t i = 0; i < AT_ONCE * SHORT_LANES * 4; i += DK_ALIGNMENT) {
                if (ahead)
                    dk_fetch_far(ahead, (column * lines + line * SHORT_LANES) * 4 + i, fetch_once);
            }
            sample_lines(&t, queue, words + line * DK_ERROR_LINE + column, AT_ONCE);
        }
        for (; line < lines; line++)
            sample_lines(&t, queue, words + line * DK_ERROR_LINE + column, 1);
        DK_UNROLL for (size_t i = 0; i < DK_QUEUE_WORDS; i++)
            vu32_store(sampler->queues[i] + column, (vu32)queue[i], DK_LANES);
    }
}

/* floor(3 word / 2^64) - 1 */
static void ternary(const uint64_t *words, int32_t *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        values[i] =
            (int32_t)(((words[i] >> 32) * 3 + ((words[i] & UINT32_MAX) * 3 >> 32)) >> 32) - 1;
}

const dk_sampler_kernels DK_SIMD_NAME(dk_sampler_kernels) = {fill_queues, errors, ternary};
