/* The one blinding interface: clear inputs become shares, and replies become checked results. */
#ifndef DK_SCHEME_BLIND_H
#define DK_SCHEME_BLIND_H

#include "scheme/freivalds.h"
#include "scheme/gaussian/float_check.h"

#include "scheme/policy.h"
#include "scheme/scratch.h"

/* What the trusted side keeps of an offloaded layer. */
struct dk_blind_layer {
    dk_policy policy;
    dk_conv conv;
    dk_conv sent;                        /* the layer as workers see it */
    size_t most_inputs, items_per_input; /* of a round, if the scheme has a `layout` */
    bool lacks_table;                    /* until the scheme's `fetch_table` succeeds */
    dk_numbers numbers;
    float *unscale;              /* [out_c]: undoes the scale of the weights */
    float *weight_sums;          /* [out_c]: of each row of integers */
    const float *balance;        /* the caller's, or NULL; see rounding.h */
    dk_freivalds *freivalds;     /* mod P, if that check is on */
    dk_float_check *float_check; /* in floats */
    dk_secret_key weight_key;    /* of the noise that hides the weights */
    void *shared, *state;        /* the scheme's own: for the session, and for this layer */
};

/* Also writes `worker_weights`, of dk_conv_weight_bytes. Hidden ones must go through
 * dk_share_weights before a worker gets them. `shared` is from the scheme's `open`. */
DK_MUST_USE dk_status dk_blind_layer_init(dk_blind_layer *layer, const dk_policy *policy,
                                          const dk_conv *conv, const float *balance,
                                          const float *weights, dk_noise *noise, void *shared,
                                          void *worker_weights);
void dk_blind_layer_release(dk_blind_layer *layer);

/* How many of `offered` inputs a round takes, in virtual batches of at most `k`. */
size_t dk_round_takes(const dk_blind_layer *layer, size_t k, size_t offered);

/* The tolerance of its check, as a report gives it; 0 if the check is exact. */
double dk_blind_layer_tolerance(const dk_blind_layer *layer);

/* One secret item. */
typedef struct dk_clear {
    const float *values;
    dk_extent extent; /* of the values times the layer's balance */
    size_t index;     /* among the items of its call */
} dk_clear;

/* The items of one worker's request that a round fills, and their reply. */
typedef struct dk_share {
    void *request;
    const void *reply;
    size_t domain; /* below DK_MAX_SHARES when the weights are hidden */
} dk_share;

/* The inputs of one layer that are blinded together; see dk_policy_layout. */
struct dk_round {
    /* Set by the caller. */
    const dk_blind_layer *layer;
    const dk_clear *clear;
    size_t inputs;
    size_t k;                       /* that hidden weights were shared for */
    dk_share shares[DK_MAX_SHARES]; /* dk_round_shares of them, for different domains */

    /* Set by dk_blind: under gaussian, the nats that M domains learn of one element. */
    double leakage;

    /* Secrets, from dk_blind to dk_unblind. */
    float *scales; /* [inputs] */
    dk_checksum checksum;
    dk_scratch secrets;  /* the scheme's own; see dk_round_secrets */
    size_t secret_bytes; /* of them that this round has used */
    double *mixing;
    float *expected;
    size_t scale_capacity, mixing_capacity, expected_capacity;
};

static inline size_t dk_round_shares(const dk_round *round) {
    const dk_policy *policy = &round->layer->policy;
    return dk_policy_domains(policy, policy->hidden_weights ? round->k : round->inputs);
}

/* The items of the layer's `sent` in each share. */
static inline size_t dk_round_items(const dk_round *round) {
    return round->layer->policy.scheme->layout ? round->inputs * round->layer->items_per_input : 1;
}

/* One row of a result: times `unscale` and the layer's own unscale, it is the true product. */
struct dk_result_row {
    const dk_clear *of;
    int y;
    const void *values; /* [out_w][out_c]: int32 mod P, else float */
    float unscale;
    float scale; /* that the input was multiplied by */
};

/* A blinder is one thread's noise and scratch memory. */
DK_MUST_USE dk_status dk_blinder_new(dk_blinder **blinder);
void dk_blinder_free(dk_blinder *blinder);
dk_noise *dk_blinder_noise(dk_blinder *blinder);

/* One domain's share of hidden weights, for virtual batches of `k`: the same every time. */
DK_MUST_USE dk_status dk_share_weights(dk_blinder *blinder, const dk_blind_layer *layer,
                                       const int16_t *weights, size_t k, size_t domain,
                                       uint32_t *share);

/* Writes every share, with noise that no other call has used. */
DK_MUST_USE dk_status dk_blind(dk_blinder *blinder, dk_round *round);

/* Hands over the rows of each input from the top down. They are unchecked until this returns:
 * unless it sets `passed`, the caller must throw away all that came of them. */
DK_MUST_USE dk_status dk_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take,
                                 void *user, bool *passed);

/* Wipes the secrets of a round, unblinded or not, and keeps its memory for the next. */
void dk_round_end(dk_round *round);
void dk_round_release(dk_round *round);

#endif
