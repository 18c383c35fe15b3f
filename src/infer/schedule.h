/* Where each node of a graph runs, and where its values live. */
#ifndef DK_INFER_SCHEDULE_H
#define DK_INFER_SCHEDULE_H

#include "infer/subsample.h"
#include "model/graph.h"
#include "scheme/policy.h"
#include "wire/link.h"

typedef enum dk_place {
    DK_PLACE_TRUSTED,
    DK_PLACE_WORKERS,
    DK_PLACE_FUSED,  /* a pooling that the linear layer before it does */
    DK_PLACE_NOWHERE /* a reshape */
} dk_place;

/* One for each node. */
typedef struct dk_step {
    const dk_node *node;
    dk_place place;
    const dk_node *pool; /* fused into this linear layer, which then writes the pool's output */
    bool by_onednn;      /* a kept layer, whose last bits then depend on the CPU */
    dk_row_count rows;   /* as in dk_policy */
    bool nonnegative;    /* the same */
    bool by_sample;      /* an offloaded layer so large that a batch would gain it nothing */
    size_t tile_rows;    /* the output channels that are offloaded at a time */
    /* Offloaded siblings are one layer, with one share. The first step runs them all. */
    size_t siblings; /* of the first: how many follow */
    size_t part;     /* of a later one: how far back the first is */
    bool too_short;  /* at this length the trusted side computes it, though workers have it */
    /* One sample goes through all the steps before `chain_end`, and then the next, so that their
     * values stay in cache. 0 for a step that takes the whole batch. */
    int chain_end;
    char *imprecise_message; /* NULL unless imprecise results are to fail */
    bool magnified;          /* what follows blows its small results up, so it is kept */
    bool watched;   /* it could magnify the rounding of an earlier layer; see cancellation.h */
    bool last;      /* no linear layer takes what comes of it */
    int next_layer; /* of an offloaded layer: the linear step that takes its channels, or 0 */
    const dk_norm_params *source; /* that scales a linear step's input channels, or NULL */
} dk_step;

/* One for each value. Offsets count from one sample: multiply them by the batch, unless the value
 * is passing. */
typedef struct dk_home {
    int root;      /* the value that it is a reshape of, or itself */
    bool passing;  /* it begins and ends within a chain, so all samples take the same place */
    size_t offset; /* of its floats in a context's arena */
    /* Set when the linear layer that writes the value also measures its items for blinding. */
    size_t measured_items, extent_offset;
    int measured_for; /* the step that blinds them */
} dk_home;

typedef struct dk_schedule {
    const dk_graph *graph;
    dk_step *steps;
    dk_home *homes;
    size_t arena_floats, extents; /* for one sample */
    size_t passing_floats;
    size_t offloaded_layers;                   /* each tile counts */
    double multiplies, offloaded_multiplies;   /* of one sample */
    size_t batch, contexts;                    /* samples in flight in each context, and contexts */
    dk_link_capacity capacity, least_capacity; /* for a whole batch, and for one round */
    size_t trusted_bytes;                      /* an estimate of the most that the session holds */
} dk_schedule;

/* Passing values come after those of the batch. */
static inline size_t dk_arena_floats(const dk_schedule *schedule) {
    return schedule->batch * schedule->arena_floats + schedule->passing_floats;
}

/* The session's policy, for one linear step. */
static inline dk_policy dk_step_policy(const dk_step *step, const dk_policy *policy) {
    dk_policy own = *policy;
    own.rows = step->rows;
    own.nonnegative = step->nonnegative;
    return own;
}

static inline int dk_step_output(const dk_step *step) {
    return (step->pool ? step->pool : step->node)->output;
}

/* Whether the step has a layer of its own on the workers. */
static inline bool dk_step_sends(const dk_step *step) {
    return step->place == DK_PLACE_WORKERS && !step->part;
}

/* Of an offloaded step, with the channels of its siblings. */
static inline dk_conv dk_step_conv(const dk_step *step) {
    dk_conv conv = dk_subsampled_conv(&step->node->linear.conv);
    for (size_t i = 1; i <= step->siblings; i++)
        conv.out_c += step[i].node->linear.conv.out_c;
    return conv;
}

static inline bool dk_step_is_tiled(const dk_step *step) {
    return dk_step_sends(step) && step->tile_rows < (size_t)dk_step_conv(step).out_c;
}

#endif
