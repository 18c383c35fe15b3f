/* One linear layer on the workers, for inference and training alike: its weights, their rounding,
 * the checks, the error forecast and the finishing. A call may have any number of items. */
#ifndef DK_LINEAR_LINEAR_H
#define DK_LINEAR_LINEAR_H

#include "linear/types.h"

/* What --imprecise fail says, of a node's name. */
#define DK_IMPRECISE_MESSAGE                                                                       \
    "rounding would spoil the results of %.200s on this data; use --imprecise recompute, or "      \
    "--keep the offloaded layers up to it"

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

/* Hands a prepared layer to another node with the same product. */
void dk_linear_attach(dk_linear *linear, const dk_node *node);

/* The layer as it is for one of its nodes. It owns nothing, and cannot be offloaded. */
dk_linear dk_linear_part(const dk_linear *linear, size_t part);

/* The loosest tolerance of its checks; 0 if they are exact. */
double dk_linear_tolerance(const dk_linear *linear);

/* One thread's memory, which grows to the largest call. Start from zero. */
typedef struct dk_linear_scratch {
    dk_scratch items, rows, scale, row, product, forecasts[DK_MOST_PARTS];
} dk_linear_scratch;

void dk_linear_scratch_release(dk_linear_scratch *scratch);

/* The call's items, measured for blinding. They last until the scratch memory is used again. NULL
 * when memory runs out. */
const dk_clear *dk_linear_measure(const dk_linear *linear, const dk_linear_call *call,
                                  dk_linear_scratch *scratch);

/* On success, all that it wrote has passed the check, or was recomputed because rounding spoilt it.
 * The offloader counts such positions; under --imprecise fail the caller is to fail for them, once
 * that tells workers nothing. Several threads may run one layer. A layer with siblings takes a
 * call for each part, all on the same input. */
DK_MUST_USE dk_status dk_linear_run(const dk_linear *linear, const dk_linear_call *call,
                                    dk_offloader *offloader, dk_linear_scratch *scratch);

/* Tells the user, once, that the layer recomputes. */
void dk_linear_notice_recomputing(const dk_linear *linear);

/* The same results, all computed on the trusted side. */
DK_MUST_USE dk_status dk_linear_run_in_floats(const dk_linear *linear, const dk_linear_call *call,
                                              dk_linear_scratch *scratch);

/* The same, for calls that are too short to repay their pads, and so are to be expected again. The
 * weights then stay in memory. No other thread may be offloading the layer. */
DK_MUST_USE dk_status dk_linear_run_short(const dk_linear *linear, const dk_linear_call *call,
                                          dk_linear_scratch *scratch);

#endif
