#include "scheme/lattice/sampler.h"

#include "base/memory.h"
#include "base/simd.h"

#define SPARE_BITS 5
#define SHORT_LANES ((size_t)DK_LANES * 2)
#define WIDE_LANES ((size_t)DK_LANES / 2)

_Static_assert(DK_LARGEST_ERROR < 1 << SPARE_BITS && DK_SPARES * SPARE_BITS <= DK_QUEUE_WORDS * 16,
               "a queue cannot hold its spares");

typedef uint16_t vu16 __attribute__((vector_size(DK_LANES * 4)));
typedef int16_t vi16 __attribute__((vector_size(DK_LANES * 4)));

static void fill_queues(const uint64_t *words, dk_sampler *sampler) {
    for (size_t column = 0; column < DK_ERROR_LINE; column += WIDE_LANES) {
        vu64 queue = {0};
        for (size_t spare = 0; spare < DK_SPARES; spare++) {
            const vu64 bits =
                (vu64)vu32_load(words + spare * DK_ERROR_LINE + column, DK_LANES) >> 1;
            queue <<= SPARE_BITS;
            /* Not a comparison, which some CPUs would make lane by lane, with branches. */
            for (size_t m = 0; m < DK_LARGEST_ERROR; m++)
                queue += ((uint64_t)dk_spare_thresholds[m] - 1 - bits) >> 63;
        }
        for (size_t word = 0; word < DK_QUEUE_WORDS; word++)
            for (size_t lane = 0; lane < WIDE_LANES; lane++)
                sampler->queues[word][column + lane] = (uint16_t)(queue[lane] >> 16 * word);
    }
}

#ifdef DK_BUILD_AVX512
typedef __mmask32 lane_set;

/* For a binary search in registers: the threshold that each step meets, by the count so far. */
typedef struct thresholds {
    vi16 steps[4];
} thresholds;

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

DK_INLINE vu16 count_reached(const thresholds *t, vu16 bits) {
    __m512i count = _mm512_setzero_si512();
    DK_UNROLL for (size_t step = 0; step < 4; step++) {
        const __m512i next = _mm512_permutexvar_epi16(count, (__m512i)t->steps[step]);
        count = _mm512_mask_add_epi16(count, _mm512_cmpge_epu16_mask((__m512i)bits, next), count,
                                      _mm512_set1_epi16((short)(8 >> step)));
    }
    return (vu16)count;
}

DK_INLINE lane_set equal(vu16 a, uint16_t b) {
    return _mm512_cmpeq_epi16_mask((__m512i)a, _mm512_set1_epi16((short)b));
}

DK_INLINE vu16 choose(lane_set lanes, vu16 yes, vu16 no) {
    return (vu16)_mm512_mask_mov_epi16((__m512i)no, lanes, (__m512i)yes);
}
#else
typedef vu16 lane_set;

typedef struct thresholds {
    vi16 all[DK_SHORT_THRESHOLDS];
} thresholds;

DK_INLINE thresholds load_thresholds(void) {
    thresholds t;
    for (size_t m = 0; m < DK_SHORT_THRESHOLDS; m++)
        t.all[m] = (int16_t)(dk_short_thresholds[m] - 1) + (vi16){0};
    return t;
}

DK_INLINE vu16 count_reached(const thresholds *t, vu16 bits) {
    vi16 count = {0};
    DK_UNROLL for (size_t m = 0; m < DK_SHORT_THRESHOLDS; m++) count -= (vi16)bits > t->all[m];
    return (vu16)count;
}

DK_INLINE lane_set equal(vu16 a, uint16_t b) {
    return (vu16)(a == b);
}

DK_INLINE vu16 choose(lane_set lanes, vu16 yes, vu16 no) {
    return (lanes & yes) | (~lanes & no);
}
#endif

static void errors(dk_sampler *sampler, int16_t *words, size_t lines) {
    const thresholds t = load_thresholds();
    const void *ahead = sampler->ahead;
    for (size_t column = 0; column < DK_ERROR_LINE; column += SHORT_LANES) {
        vu16 queue[DK_QUEUE_WORDS + 1] = {0};
        DK_UNROLL for (size_t i = 0; i < DK_QUEUE_WORDS; i++) queue[i] =
            (vu16)vu32_load(sampler->queues[i] + column, DK_LANES);
        for (size_t line = 0; line < lines; line++) {
            int16_t *at = words + line * DK_ERROR_LINE + column;
            for (size_t i = 0; ahead && i < SHORT_LANES * 4; i += DK_ALIGNMENT)
                dk_fetch_far(ahead, (column * lines + line * SHORT_LANES) * 4 + i);
            const vu16 word = (vu16)vu32_load(at, DK_LANES);
            const vu16 count = count_reached(&t, word >> 1);
            const lane_set spent = equal(count, DK_SHORT_THRESHOLDS);
            const vu16 magnitude = choose(spent, queue[0] & ((1 << SPARE_BITS) - 1), count);
            DK_UNROLL for (size_t i = 0; i < DK_QUEUE_WORDS; i++) queue[i] =
                choose(spent, queue[i] >> SPARE_BITS | queue[i + 1] << (16 - SPARE_BITS), queue[i]);
            vu32_store(at, (vu32)choose(equal(word & 1, 1), -magnitude, magnitude), DK_LANES);
        }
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
