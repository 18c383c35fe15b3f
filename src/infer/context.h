/* The executor: one thread's memory, and one batch through the graph. */
#ifndef DK_INFER_CONTEXT_H
#define DK_INFER_CONTEXT_H

#include "infer/layer.h"

/* How rounding has treated one sample so far. */
typedef struct dk_sample_state {
    float error; /* relative, and the largest of any step */
    size_t recomputed;
    const dk_step *cancelling; /* the first step that made the error too large, or NULL */
} dk_sample_state;

typedef struct dk_context {
    const dk_options *options;
    const dk_schedule *schedule;
    const dk_layer *layers; /* one for each step */
    dk_offloader offloader; /* set up by the session, if anything is offloaded */
    double most_nats;       /* that any one sample has leaked */
    /* For each sample of the last batch: why a node refused its values, or NULL. The batch goes on
     * regardless, so that workers see no sign. */
    const char **sample_errors;

    size_t first_sample; /* of those that the running step takes */
    float *arena, *product, *row;
    void *scratch; /* of kept layers */
    size_t product_floats, row_floats, scratch_bytes;
    dk_extent *extents;
    dk_linear_scratch linear;
    dk_scratch subsampled;
    double *nats;
    dk_sample_precision *precision; /* [part][sample], of the last offloaded layer */
    dk_sample_state *states;
    bool in_floats; /* offloaded steps run on the trusted side */
    bool told_of_cancelling;
    const float **inputs;
    dk_workspace *workspace;
} dk_context;

/* Release the context whatever the result. Neither touches the offloader. */
DK_MUST_USE dk_status dk_context_init(dk_context *context, const dk_schedule *schedule,
                                      const dk_layer *layers, const dk_options *options);
void dk_context_release(dk_context *context);

/* Where the samples of an activation are, end to end. */
float *dk_context_value(const dk_context *context, int value);

/* Runs the first `samples` of the graph's input. Either flag stops it between steps. */
DK_MUST_USE dk_status dk_context_run(dk_context *context, size_t samples,
                                     const atomic_bool *cancelled, const atomic_bool *failed);

#endif
