/* Trusted sides that each take a part of every batch. All that joins their parts is this sum. */
#ifndef DK_TRAIN_RANKS_H
#define DK_TRAIN_RANKS_H

#include "base/status.h"

/* Replaces each value by its sum over all ranks, with the same bits on each. `width` is the size of
 * a float or of a double. All ranks make the same calls in the same order. */
typedef dk_status dk_sum_fn(void *user, void *values, size_t count, size_t width);

/* All zero for a trusted side on its own. */
typedef struct dk_ranks {
    size_t rank, count;
    dk_sum_fn *sum;
    void *user;
} dk_ranks;

DK_MUST_USE static inline dk_status dk_ranks_sum(const dk_ranks *ranks, void *values, size_t count,
                                                 size_t width) {
    return ranks->count > 1 ? ranks->sum(ranks->user, values, count, width) : DK_OK;
}

/* Where the part of `rank` starts in a batch of `samples`. */
static inline size_t dk_ranks_start(const dk_ranks *ranks, size_t rank, size_t samples) {
    return ranks->count > 1 ? samples * rank / ranks->count : samples * rank;
}

#endif
