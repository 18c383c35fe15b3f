/* One linear layer on the workers, for inference and training alike: its weights, their rounding,
 * the checks, the error forecast and the finishing. A call may have any number of items. */
#ifndef DK_LINEAR_LINEAR_H
#define DK_LINEAR_LINEAR_H

#include "linear/balance.h"
#include "linear/forecast.h"
#include "offload/offload.h"

/* What --imprecise fail says, of a node's name. */
#define DK_IMPRECISE_MESSAGE                                                                       \
    "rounding would spoil the results of %.200s on this data; use --imprecise recompute, or "      \
    "--keep the offloaded layers up to it"

/* Start from zero, and set the first group of fields. */
typedef struct dk_linear {
    const char *name;
    dk_conv conv; /* the layer's own; each tile knows the geometry that it sends */
    /* The weights must outlive the layer: an array, or else a node's. */
    const float *weights;
    const dk_node *node;
    /* The output channels that are offloaded at a time, or 0 for all. Only a layer with one group
     * and one output pixel can be cut. */
    size_t tile_rows;
    bool is_gradient; /* so its small positions matter little */

    dk_offloaded *tiles; /* NULL until the layer is prepared */
    size_t tile_count;
    const dk_options *options;
    dk_weight_norms norms;
    float *balance;                  /* NULL if the channels are even; see scheme/rounding.h */
    float *unscale, *weight_sums;    /* [out_c], as in the tiles */
    struct dk_float_weights *floats; /* NULL under --trusted-memory */
    atomic_bool *noticed;            /* the user has been told that it recomputes */
} dk_linear;

typedef struct dk_linear_setup {
    const dk_options *options; /* must outlive the layer */
    const dk_policy *policy;
    dk_offloader *offloader;
    void *shared; /* from the scheme's `open` */
    /* Each tile takes the next handle that is not taken. */
    uint32_t next_handle;
    const bool *taken_handles; /* [DK_MAX_LAYERS], or NULL */
    uint64_t version;          /* higher than that of any layer which had one of the free handles */
} dk_linear_setup;

/* Rounds the weights, draws the checks and gives the weights to every worker; again when they have
 * changed. Release the layer whatever the result. */
DK_MUST_USE dk_status dk_linear_prepare(dk_linear *linear, dk_linear_setup *setup);
void dk_linear_release(dk_linear *linear);

/* As dk_linear_weights, wherever the layer's weights are. */
DK_MUST_USE dk_status dk_linear_read_weights(const dk_linear *linear, size_t first, size_t rows,
                                             const float **weights, float **copy);

/* Hands a prepared layer to another node with the same product. */
void dk_linear_attach(dk_linear *linear, const dk_node *node);

/* The loosest tolerance of its checks; 0 if they are exact. */
double dk_linear_tolerance(const dk_linear *linear);

/* One thread's memory, which grows to the largest call. Start from zero. */
typedef struct dk_linear_scratch {
    dk_scratch items, rows, scale, row, product, forecast;
} dk_linear_scratch;

void dk_linear_scratch_release(dk_linear_scratch *scratch);

typedef struct dk_linear_call {
    const float *input;
    size_t items;
    size_t input_items;       /* after so many items the input repeats; 0 if it does not */
    const dk_extent *extents; /* of the items, if the caller has them */
    dk_finishing finishing;
    const float *importance; /* [out_c]: how the next layer weighs each channel; or NULL */
    bool last;               /* no linear layer follows */
    bool distrusted;         /* every position is recomputed, whatever the forecast */

    size_t items_per_sample;
    double *nats;                   /* if not NULL, each sample's leakage is added here */
    dk_sample_precision *precision; /* if not NULL, gets each sample's */
    dk_kept *kept;                  /* may be NULL */
} dk_linear_call;

static inline const float *dk_linear_input(const dk_linear *linear, const dk_linear_call *call,
                                           size_t item) {
    return call->input +
           (call->input_items ? item % call->input_items : item) * dk_conv_inputs(&linear->conv);
}

/* The call's items, measured for blinding. They last until the scratch memory is used again. NULL
 * when memory runs out. */
const dk_clear *dk_linear_measure(const dk_linear *linear, const dk_linear_call *call,
                                  dk_linear_scratch *scratch);

/* On success, all that it wrote has passed the check, or was recomputed because rounding spoilt it.
 * The offloader counts such positions; under --imprecise fail the caller is to fail for them, once
 * that tells workers nothing. Several threads may run one layer. */
DK_MUST_USE dk_status dk_linear_run(const dk_linear *linear, const dk_linear_call *call,
                                    dk_offloader *offloader, dk_linear_scratch *scratch);

/* Tells the user, once, that the layer recomputes. */
void dk_linear_notice_recomputing(const dk_linear *linear);

/* The same results, all computed on the trusted side. */
DK_MUST_USE dk_status dk_linear_run_in_floats(const dk_linear *linear, const dk_linear_call *call,
                                              dk_linear_scratch *scratch);

#endif
