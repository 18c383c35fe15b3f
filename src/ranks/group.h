/* Sums over all ranks, of which the carrier sees only ciphertext. All ranks make the same calls in
 * the same order, each from one thread. After a failure, every later call fails too. */
#ifndef DK_RANKS_GROUP_H
#define DK_RANKS_GROUP_H

#include "ranks/carrier.h"
#include "ranks/envelope.h"
#include "train/ranks.h"

typedef struct dk_group dk_group;

typedef struct dk_group_config {
    dk_carrier *carrier; /* open; it must outlive the group */
    const dk_keyring *keyring;
    double timeout;           /* seconds to wait for one message */
    dk_status (*check)(void); /* a failure of this ends a wait; may be NULL */
} dk_group_config;

/* Authenticates the ranks that this one will talk to, and agrees keys with them. */
DK_MUST_USE dk_status dk_group_join(const dk_group_config *config, dk_group **group);
void dk_group_close(dk_group *group);

/* As dk_sum_fn. */
DK_MUST_USE dk_status dk_group_sum(dk_group *group, void *values, size_t count, size_t width);
/* Replaces a few bytes by those of rank 0. */
DK_MUST_USE dk_status dk_group_broadcast(dk_group *group, void *bytes, size_t count);

/* Later messages are good only among ranks that gave the same digest, and the same step. */
void dk_group_bind_job(dk_group *group, const uint8_t digest[DK_JOB_DIGEST_BYTES]);
void dk_group_bind_step(dk_group *group, uint64_t step);

/* The group as a trainer takes it. */
dk_ranks dk_group_ranks(dk_group *group);

typedef struct dk_group_traffic {
    uint64_t sent, received, messages, sums;
    double cpu_seconds; /* of encrypting, adding, the carrier and polling it */
} dk_group_traffic;

dk_group_traffic dk_group_measure(const dk_group *group);
void dk_group_restart_traffic(dk_group *group);

#endif
