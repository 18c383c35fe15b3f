/* One linear layer on the workers: blind, send, unblind, check, and try again after a fault. */
#ifndef DK_OFFLOAD_OFFLOAD_H
#define DK_OFFLOAD_OFFLOAD_H

#include "offload/exchange.h"
#include "offload/load.h"

/* gaussian's inputs as workers hold them after a forward product, for its weight gradient. */
typedef struct dk_kept {
    uint32_t slot;
    size_t items; /* 0 when nothing is kept */
    size_t generation, turn;
    double *mixings; /* of each round, `stride` apart */
    size_t stride, capacity;
} dk_kept;

typedef struct dk_offload_job {
    const dk_clear *items;
    size_t count;
    dk_result_fn *take; /* gets an item's rows again, from the top, after a fault */
    void *user;
    /* If not NULL, item i adds its leakage to nats[i / items_per_sample]. */
    double *nats;
    size_t items_per_sample; /* also tells --isolate where a sample ends */
    dk_kept *kept;           /* may be NULL */
} dk_offload_job;

/* On success, the last rows that `take` got of each item have passed the check. */
DK_MUST_USE dk_status dk_offload(dk_offloader *offloader, const dk_offloaded *layer,
                                 const dk_offload_job *job);

#endif
