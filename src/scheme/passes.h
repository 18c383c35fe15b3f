/* The two passes over a row of a virtual batch: masking, and unmasking. Each takes the sums of
 * Freivalds' check as it goes, while it would otherwise wait for memory. */
#ifndef DK_SCHEME_PASSES_H
#define DK_SCHEME_PASSES_H

#include "base/memory.h"
#include "scheme/kernels.h"

/* A slot's sums, and their filters, lie as [block of channels][check][DK_CHECK_BLOCK]. A block has
 * its even channels first, which is how vectors multiply. */
static inline size_t dk_sum_index(size_t check, size_t channel) {
    const size_t within = channel % DK_CHECK_BLOCK;
    return (channel / DK_CHECK_BLOCK * DK_CHECKS + check) * DK_CHECK_BLOCK +
           within % 2 * (DK_CHECK_BLOCK / 2) + within / 2;
}

static inline size_t dk_slot_sums(size_t channels) {
    return dk_round_up(channels, DK_CHECK_BLOCK) * DK_CHECKS;
}

/* For each entry e of each pixel p, mod 2^64:
 * sums[slots[e]][check][c] += integers[input][p][c] * challenges[input][e][check] */
typedef struct dk_tally {
    size_t pixels, channels;
    const uint32_t *first_entry; /* [pixels + 1], or NULL when there is no check */
    const uint32_t *slots;
    size_t entries; /* that each input has room for */
    const int32_t *challenges;
    uint64_t *sums;
    size_t period; /* away from a row's ends, pixels so far apart have the same slots */
    /* Unless NULL, the row is one pixel of whole blocks with one entry. It is then multiplied by
     * these filters as it passes, and `sums` has only each check's total. */
    const uint64_t *filters;
} dk_tally;

/* NULL when there is no check. */
static inline const int32_t *dk_tally_challenges(const dk_tally *tally, size_t input) {
    return tally->first_entry ? tally->challenges + input * tally->entries * DK_CHECKS : NULL;
}

/* One input's row. */
typedef struct dk_pass_row {
    size_t input;
    const void *from;
    void *to;
    float scale; /* in masking */
} dk_pass_row;

/* Rows that go together, and so share the loads of their mask and sums. */
#define DK_PASS_GROUP 4

/* Whether unmasking reads each word of the mask once, so that the mask may be a reply. */
static inline bool dk_pass_reads_mask_once(size_t rows, size_t channels) {
    return channels % DK_CHECK_BLOCK == 0 && (rows <= 2 || rows == DK_PASS_GROUP);
}

/* Rows with the same mask. Integers are followed by DK_CHECK_BLOCK readable words. */
typedef struct dk_pass {
    const dk_pass_row *rows;
    size_t count;
    const uint32_t *mask;
    dk_tally tally;
    int32_t *spare;       /* masking's room for one row of integers */
    const float *balance; /* in masking, or NULL; see rounding.h */
    bool streamed;        /* masking writes past the cache, where it can */
} dk_pass;

typedef struct dk_pass_kernels {
    /* to = round(from * balance * scale) + mask */
    void (*mask)(const dk_pass *pass);
    /* to = from - mask, centred on zero. Reads a reply once, and reduces it first. */
    void (*unmask)(const dk_pass *pass);
    /* The dot product of sums and filters, for each check, mod 2^64. */
    void (*dot)(const uint64_t *sums, const uint64_t *filters, size_t count,
                uint64_t totals[DK_CHECKS]);
    /* Adds one output channel's weights at one tap, times its challenges, to one slot's filters,
     * from channel `first` on. */
    void (*weigh)(const int16_t *weights, const int32_t challenges[DK_CHECKS], size_t first,
                  size_t count, uint64_t *filters);
} dk_pass_kernels;

DK_SIMD_DECLARE(dk_pass_kernels, dk_pass_kernels);

#endif
