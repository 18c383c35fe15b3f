/* One virtual batch of secret tensors beside the shares that workers got of them. The tests of the
 * audit take nothing else, so they serve for any blinded tensor. */
#ifndef DK_AUDIT_OBSERVATION_H
#define DK_AUDIT_OBSERVATION_H

#include <math.h>

#include "audit/picture.h"
#include "scheme/policy.h"

typedef struct dk_seen_share {
    const void *values; /* uint32 mod P, else float */
    size_t domain;
    double mean, deviation; /* of the noise in a float share; 0 if it has none */
} dk_seen_share;

typedef struct dk_observation {
    dk_layout layout; /* of each secret and share, channels last */
    bool modular;
    size_t hidden_k; /* the K of hidden weights' code; 0 for the other codes */
    size_t secret_count, share_count;
    const float *secrets[DK_MAX_SHARES];
    dk_seen_share shares[DK_MAX_SHARES]; /* in the order of the code */
    double leakage;                      /* gaussian's bound, in nats an element */
} dk_observation;

/* Private gaussian shares hold a trace of the input, of at most this size beside the noise. Chance
 * levels make room for it. */
static inline double dk_observation_trace(const dk_observation *observation) {
    return observation->leakage <= DK_MOST_LEAKAGE ? sqrt(2 * observation->leakage) : 0;
}

#endif
