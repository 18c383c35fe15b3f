/* What a session holds, for the files that implement it and for the audit. */
#ifndef DK_INFER_SESSION_H
#define DK_INFER_SESSION_H

#include "base/clock.h"
#include "base/process.h"
#include "infer/context.h"

struct dk_session {
    const dk_model *model;
    bool takes_tensors; /* its graph is then empty until shapes are known, and changes with them */
    dk_options *options;
    dk_worker_list worker_list;
    dk_graph *graph;
    dk_schedule schedule;

    dk_pool *pool; /* NULL when nothing is offloaded */
    void *shared;  /* from the scheme's `open` */
    dk_layer *layers;
    dk_context *contexts;
    size_t context_count, pool_contexts; /* the schedule may use fewer */
    uint64_t graphs_prepared;            /* how many graphs it has been prepared for */
    double last_offloaded_share;         /* of the last of them that offloaded anything */
    sem_t cores;
    dk_process owner;
    atomic_bool cancelled, busy;

    size_t samples;
    dk_times setup, running, preparing;
    double pad_seconds_while_running;
};

/* As dk_session_open. With a tap, virtual batches run one at a time and in order. */
DK_MUST_USE dk_status dk_session_open_tapped(const dk_model *model, const dk_options *options,
                                             const dk_shape *sample, dk_tap_fn *tap, void *user,
                                             dk_session **session);

/* A draft is a session with its graph and schedule, but no workers or weights. */
DK_MUST_USE dk_status dk_session_draft(const dk_model *model, const dk_options *options,
                                       const dk_shape *sample, bool in_order, dk_session **session);

/* The same for named tensors, with an empty graph. */
DK_MUST_USE dk_status dk_session_draft_tensors(const dk_model *model, const dk_options *options,
                                               dk_session **session);
/* Returns `status`. */
DK_MUST_USE dk_status dk_session_close_on_failure(dk_status status, dk_session **session);

/* Gives a draft its workers, contexts and weights. */
DK_MUST_USE dk_status dk_session_prepare_graph(dk_session *session, dk_tap_fn *tap, void *user);
/* Frees the graph and all that depends on it. The workers stay. */
void dk_session_release_graph(dk_session *session);

/* Free `ordered`, which has one for each of the model's inputs, whatever the result. */
DK_MUST_USE dk_status dk_tensors_in_order(const dk_model *model, const dk_named_tensor *given,
                                          size_t count, dk_named_tensor **ordered);
/* For ordered inputs. Free the graph and the schedule whatever the result. */
DK_MUST_USE dk_status dk_session_plan_tensors(dk_session *session, const dk_named_tensor *inputs,
                                              dk_graph **graph, dk_schedule *schedule);
/* Replaces the graph by that for ordered inputs. */
DK_MUST_USE dk_status dk_session_reshape(dk_session *session, const dk_named_tensor *inputs);
/* The same for a graph and its schedule, which the session takes over whatever the result. */
DK_MUST_USE dk_status dk_session_adopt(dk_session *session, dk_graph *graph,
                                       const dk_schedule *schedule);
/* Whether adopting that schedule would leave the workers and the layers that they hold as they are.
 */
bool dk_session_keeps_workers(const dk_session *session, const dk_schedule *schedule);
/* Checks the values of ordered inputs that fit the session's graph. */
DK_MUST_USE dk_status dk_session_check_inputs(const dk_session *session,
                                              const dk_named_tensor *inputs);
/* dk_plan for named tensors. */
DK_MUST_USE dk_status dk_plan_tensors(const dk_model *model, const dk_options *options,
                                      const dk_named_tensor *inputs, size_t count, char **json);

/* `count` of the `total` samples in some tensors, from `first` on. */
typedef struct dk_sample_range {
    size_t total, first, count;
    size_t slot; /* of the first, in a context's batch */
} dk_sample_range;

/* These convert between a context's values and tensors in the order of the graph's ports. An output
 * without data is left out. Draining fails, after it has done all, if a type does not hold a value.
 */
void dk_context_fill(const dk_context *context, const dk_named_tensor *inputs,
                     dk_sample_range range);
DK_MUST_USE dk_status dk_context_drain(const dk_context *context, const dk_named_tensor *outputs,
                                       dk_sample_range range);

/* Where the samples of a run come from, and where its results go. */
typedef struct dk_run_io {
    /* Optional. Runs first, and may change the session's graph. */
    dk_status (*begin)(void *user, dk_session *session);
    /* As dk_read_fn and dk_write_fn, but on a context's own memory. */
    dk_status (*fill)(void *user, const dk_context *context, size_t capacity, size_t *count);
    dk_status (*drain)(void *user, const dk_context *context, size_t count);
    /* Optional. Runs last, if all went well. */
    dk_status (*end)(void *user, const dk_session *session);
    void *user;
    /* `drain` deals with the errors of single samples. Otherwise the first one fails the run, but
     * only after all its traffic, so that workers cannot tell which sample was bad. */
    bool takes_sample_errors;
} dk_run_io;

/* The one way into inference: arrays, streams, named tensors and the server all come here. */
DK_MUST_USE dk_status dk_session_execute(dk_session *session, const dk_run_io *io);

/* Marks the session busy, unless it is busy, cancelled or a forked copy. */
DK_MUST_USE dk_status dk_session_enter(dk_session *session);

/* The CPU time spent making slalom's pads so far. */
double dk_session_pad_seconds(const dk_session *session);

#endif
