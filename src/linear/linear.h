/* One linear layer on the workers, for inference and training alike: its weights, their rounding,
 * the checks and the finishing. A call may have any number of items. */
#ifndef DK_LINEAR_LINEAR_H
#define DK_LINEAR_LINEAR_H

#include "linear/finish.h"
#include "offload/offload.h"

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

    dk_offloaded *tiles; /* NULL until the layer is prepared */
    size_t tile_count;
} dk_linear;

typedef struct dk_linear_setup {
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

/* Hands a prepared layer to another node with the same product. */
void dk_linear_attach(dk_linear *linear, const dk_node *node);

/* The loosest tolerance of its checks; 0 if they are exact. */
double dk_linear_tolerance(const dk_linear *linear);

/* One thread's memory, which grows to the largest call. Start from zero. */
typedef struct dk_linear_scratch {
    dk_scratch items, unscales, scale, row, product;
} dk_linear_scratch;

void dk_linear_scratch_release(dk_linear_scratch *scratch);

typedef struct dk_linear_call {
    const float *input;
    size_t items;
    size_t input_items;       /* after so many items the input repeats; 0 if it does not */
    const dk_extent *extents; /* of the items, if the caller has them */
    dk_finishing finishing;

    size_t items_per_sample;
    double *nats;  /* if not NULL, each sample's leakage is added here */
    dk_kept *kept; /* may be NULL */
} dk_linear_call;

/* The call's items, measured for blinding. They last until the scratch memory is used again. NULL
 * when memory runs out. */
const dk_clear *dk_linear_measure(const dk_linear *linear, const dk_linear_call *call,
                                  dk_linear_scratch *scratch);

/* On success, all that it wrote has passed the check. Several threads may run one layer. */
DK_MUST_USE dk_status dk_linear_run(const dk_linear *linear, const dk_linear_call *call,
                                    dk_offloader *offloader, dk_linear_scratch *scratch);

#endif
