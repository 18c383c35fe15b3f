/* Applies a whole batch's gradients, a shard at a time, with its own state in pages. */
#ifndef DK_TRAIN_OPTIMIZER_H
#define DK_TRAIN_OPTIMIZER_H

#include "train/network.h"

typedef struct dk_shard {
    size_t parameter, offset, count;
    dk_page moments[DK_MOST_MOMENTS];
} dk_shard;

typedef struct dk_optimizer_state {
    dk_shard *shards; /* of the parameters that have a gradient, in order */
    size_t shard_count;
    size_t moments;
    size_t least_bytes; /* of pages that an update pins at once */
} dk_optimizer_state;

/* Free `state->shards` after closing the network. */
DK_MUST_USE dk_status dk_optimizer_init(const dk_network *network, size_t moments,
                                        dk_optimizer_state *state);

/* Makes each gradient that of the whole batch. Changes no parameter. */
DK_MUST_USE dk_status dk_optimizer_gather(dk_optimizer_state *state, dk_network *network);

/* A failure may leave the update half done. `finite` says whether the new weights all are. */
DK_MUST_USE dk_status dk_optimizer_apply(dk_optimizer_state *state, dk_network *network,
                                         const dk_update_rule *rule, bool *finite);

#endif
