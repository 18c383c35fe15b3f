/* An offloaded layer and one call of it, for the files behind linear.h. */
#ifndef DK_LINEAR_TYPES_H
#define DK_LINEAR_TYPES_H

#include "linear/balance.h"
#include "linear/forecast.h"
#include "linear/watch.h"
#include "offload/offload.h"

/* The most nodes that make one layer. */
#define DK_MOST_PARTS 8

/* Start from zero, and set the first group of fields. */
typedef struct dk_linear {
    const char *name;
    dk_conv conv; /* the layer's own; each tile knows the geometry that it sends */
    /* The weights must outlive the layer: an array, or else a node's. */
    const float *weights;
    const dk_node *node;
    const dk_norm_params *source; /* for dk_balance_make, so read only while it is prepared */
    /* The nodes after that one whose output channels follow its own; see dk_are_siblings. */
    size_t siblings;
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
    atomic_bool *noticed;            /* by part: the user has been told that it recomputes */
    size_t part;                     /* in what dk_linear_part returns */
} dk_linear;

typedef struct dk_linear_call {
    const float *input;
    size_t items;
    size_t input_items;       /* after so many items the input repeats; 0 if it does not */
    const dk_extent *extents; /* of the items, if the caller has them */
    dk_finishing finishing;
    dk_watch watch;          /* unless zero, gets each row; not with a pooling */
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

/* As dk_linear_weights, wherever the layer's weights are. */
DK_MUST_USE static inline dk_status dk_linear_read_weights(const dk_linear *linear, size_t first,
                                                           size_t rows, const float **weights,
                                                           float **copy) {
    if (!linear->weights)
        return dk_linear_weights(linear->node, first, rows, weights, copy);
    *weights = linear->weights + first * dk_conv_terms(&linear->conv);
    return DK_OK;
}

#endif
