/* The session behind a server, and the shapes that it takes.
 *
 * A model of one float input and output has one graph, for any number of samples. Any other gets a
 * graph for each request's shapes. Workers, their weights and the scheme are settled when the
 * session opens, and no request changes them: the statement describes them once. */
#ifndef DK_SERVE_SERVED_H
#define DK_SERVE_SERVED_H

#include <stdbool.h>

#include "serve/signature.h"

typedef struct dk_shape_limits {
    int64_t most_length; /* of a free axis other than the first */
    size_t spare_bytes;  /* that a graph may need beyond the first one */
} dk_shape_limits;

typedef struct dk_served {
    dk_session *session;
    /* Offloads nothing. It takes the shapes for which workers would have to be set up again, such
     * as a single token, whose layers fuse in another way. May be NULL. */
    dk_session *spare;
    dk_session *current; /* one of the two */
    dk_signature signature;
    dk_shape_limits limits;
    bool lengths_vary;
    size_t samples; /* that the current graph splits a request into */
    size_t first_bytes;
    double first_multiplies;
} dk_served;

/* `sample` may be NULL. Close it whatever the result. */
DK_MUST_USE dk_status dk_served_open(const dk_model *model, const dk_options *options,
                                     const dk_shape *sample, dk_shape_limits limits,
                                     dk_served *served);
/* From any thread. */
void dk_served_cancel(dk_served *served);
void dk_served_close(dk_served *served);

/* Whether the current graph is the one for these inputs. */
bool dk_served_fits(const dk_served *served, const dk_named_tensor *inputs);
/* Replaces the graph, while nothing runs. After a failure the session is lost, unless `refused`
 * is set: then it is as it was. */
DK_MUST_USE dk_status dk_served_switch(dk_served *served, const dk_named_tensor *inputs,
                                       bool *refused);
/* For inputs that fit: checks their values, and shapes the outputs. */
DK_MUST_USE dk_status dk_served_describe(const dk_served *served, const dk_named_tensor *inputs,
                                         dk_named_tensor *outputs, size_t *samples);
/* Whether the batch is empty. If so this shapes the outputs, with no need of a graph. */
bool dk_served_describe_empty(const dk_served *served, const dk_named_tensor *inputs,
                              dk_named_tensor *outputs);

/* For dk_session_prepare. Fewer for a larger shape, so that the stock does not grow with it. */
size_t dk_served_samples_to_prepare(const dk_served *served);

#endif
