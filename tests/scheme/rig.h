/* One layer, one round and plain workers, wired together as the trusted side would. */
#ifndef DK_TESTS_RIG_H
#define DK_TESTS_RIG_H

#include "base/memory.h"
#include "scheme/blind.h"
#include "scheme/schemes.h"
#include "scheme/slalom/pads.h"
#include "support/conv_cases.h"
#include "support/unit.h"

typedef struct rig {
    dk_policy policy;
    dk_conv conv;
    size_t in, out;       /* elements of one item */
    float *weights;       /* seeded; change them before rig_load */
    float *inputs;        /* [k][in], seeded; change them before rig_blind */
    const float *balance; /* NULL; set it before rig_load */
    void *worker_weights;
    uint32_t *requests, *replies; /* [share][in] and [share][out]; floats in a float scheme */
    size_t shares;
    double *results; /* [k][out] */

    dk_blinder *blinder;
    dk_vault *vault;
    dk_blind_layer layer;
    dk_clear clear[DK_MAX_SHARES];
    dk_round round;
} rig;

/* With the default sigma. */
dk_policy policy_of(const dk_scheme *scheme, dk_verify verify, size_t k, size_t collusion);

rig *rig_new(dk_policy policy, dk_conv conv, uint64_t seed);
void rig_load(rig *r);
/* rig_new, then rig_load. */
rig *rig_loaded(dk_policy policy, dk_conv conv, uint64_t seed);
void rig_free(rig *r);

void rig_blind(rig *r, size_t inputs);
/* Every worker answers from `worker_weights`. Floats are summed in one float32 accumulator. */
void rig_answer(rig *r);
/* Returns whether the check passed. The round may be unblinded again. */
bool rig_unblind(rig *r);
/* The three above. */
bool rig_run(rig *r, size_t inputs);

/* The largest error of a result, over the norm of its weight row times the input's largest
 * element. */
double rig_error(const rig *r);

/* Half of the values are at the edges, where a comparison can be off by one. */
uint32_t seeded_word(uint64_t *seed);
uint32_t plain_residue(int64_t value);

#endif
