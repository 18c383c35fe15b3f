/* A scheme is one constant table of facts and functions. Code outside this folder reads the table,
 * and never asks which scheme it has. */
#ifndef DK_SCHEME_SCHEME_H
#define DK_SCHEME_SCHEME_H

#include <jansson.h>
#include <stdbool.h>

#include "base/conv.h"

typedef struct dk_policy dk_policy;
typedef struct dk_blinder dk_blinder;
typedef struct dk_blind_layer dk_blind_layer;
typedef struct dk_round dk_round;
typedef struct dk_noise dk_noise;
typedef struct dk_result_row dk_result_row;

typedef void dk_result_fn(void *user, const dk_result_row *row);

/* What hides an input in its share. */
typedef enum dk_masking { DK_MASKING_NONE, DK_MASKING_NORMAL, DK_MASKING_UNIFORM } dk_masking;

/* How weight gradients are offloaded. */
typedef enum dk_gradient_code {
    DK_GRADIENTS_NONE,   /* they stay on the trusted side */
    DK_GRADIENTS_FLOAT,  /* gaussian/float_gradient.h: workers see the output gradients */
    DK_GRADIENTS_MODULAR /* exact/gradient.h: both operands are secret */
} dk_gradient_code;

/* What one round sends to each of its workers. */
typedef struct dk_share_layout {
    dk_conv conv;  /* the layer as workers see it, which is the same for any count of inputs */
    size_t inputs; /* that the round takes, of those offered */
    size_t items;  /* of `conv`, in one share; in proportion to `inputs` unless the scheme mixes */
} dk_share_layout;

/* What a layer costs the trusted side. */
typedef struct dk_layer_cost {
    double nanoseconds;       /* to blind, unblind and check one item, on a typical core */
    double table_nanoseconds; /* to fetch and check a table, whenever the weights change */
    size_t held_bytes;        /* for as long as the layer lives */
    size_t shared_bytes;      /* the same, but all layers together hold only the largest */
    size_t passing_bytes;     /* while it is prepared, beside its weights */
    size_t scratch_bytes;     /* in each thread, beside a few rows of each share */
    size_t table_items;       /* that links should have room for, for `fetch_table` */
} dk_layer_cost;

/* Where a scheme may keep files, and how it tells the user things. All must outlive it. */
typedef struct dk_scheme_setup {
    const char *scratch; /* a folder, or NULL for the default */
    const char *cache;   /* a folder, "none", or NULL for the default */
    size_t cache_limit;
    void (*notify)(const void *user, const char *line); /* may be NULL */
    const void *user;
    size_t table_memory; /* further tables stay in a file; 0 for no limit */
} dk_scheme_setup;

/* One worker, which applies a layer to public inputs. */
typedef struct dk_table_source {
    uint32_t *request;
    const uint32_t *reply; /* read it once */
    size_t most_items;
    /* Clears `answered` if the worker is lost. */
    dk_status (*ask)(void *user, size_t items, bool *answered);
    void *user;
} dk_table_source;

/* The pad of one element of a share is the sum of factors[i] * secret[i], mod P. */
typedef struct dk_pad_equation {
    size_t element;
    const int32_t *factors; /* public */
    size_t unknowns;
} dk_pad_equation;

/* Returns whether it wants another. */
typedef bool dk_equation_fn(void *user, const dk_pad_equation *equation);

/* What a session has measured, for a scheme's part of the report. */
typedef struct dk_run_figures {
    size_t domains;
    double leakage_per_element, leakage_per_input; /* nats */
    double tolerance, gradient_tolerance;          /* the loosest of any check in floats */
    double running_cpu, stocking_cpu, stocking_cpu_while_running;
    const void *shared; /* from the scheme's `open`, or NULL */
} dk_run_figures;

typedef struct dk_scheme {
    const char *name;
    unsigned id; /* in the rank protocol; never changes */
    /* A client that asks for a scheme accepts any of at least its strength. */
    int strength;

    /* ---- Privacy ---- */

    dk_masking masking;
    /* The shares of a virtual batch carry the same noise, so they must go to different domains. */
    bool mixes;
    bool can_hide_weights;
    /* The inputs of a round share secrets, which a worker's view and an exact result give away
     * together. See `isolate` and `one_owner` in dk_policy. */
    bool shares_secrets;
    /* The shares that `inputs` inputs become. */
    size_t (*shares)(const dk_policy *policy, size_t inputs);
    /* Whether up to M domains learn nothing of the data, given one share each if the scheme mixes.
     * A scheme that leaves this out is never private. */
    bool (*is_private)(const dk_policy *policy);
    /* Appends what workers learn, on the same condition. */
    void (*describe)(const dk_policy *policy, char *text, size_t capacity);
    /* Optional. Appends settings that make the scheme private, each followed by ", ". Returns false
     * if there are none. */
    bool (*suggest)(const dk_policy *policy, char *text, size_t capacity);
    /* Optional. Refuses settings that the scheme cannot run, with DK_ERR_USAGE. */
    dk_status (*validate)(const dk_policy *policy);

    /* ---- Training ---- */

    dk_gradient_code gradients;
    /* The scheme of input gradients, if it is another one. */
    const struct dk_scheme *backward;

    /* ---- Blinding. A scheme without `blind` offloads nothing. ---- */

    dk_numbers numbers;
    /* Mod P: the norm that weight rows are rounded to, and the deviation and the largest magnitude
     * of any noise that stays in a rounded input. */
    unsigned weight_norm;
    double input_noise, largest_input_noise;
    /* Optional. By default a share is one item of the layer itself. */
    dk_share_layout (*layout)(const dk_policy *policy, const dk_conv *conv, size_t inputs);
    /* When so many items are offloaded together. */
    dk_layer_cost (*cost)(const dk_policy *policy, const dk_conv *conv, size_t items);
    /* Optional. With fewer samples in a batch, each costs much more. */
    size_t least_batch;

    /* Optional. State that all layers of a session share. */
    dk_status (*open)(const dk_scheme_setup *setup, void **shared);
    void (*close)(void *shared);

    /* Draws a layer's checks and other secrets, for the weights as workers get them. */
    dk_status (*prepare)(dk_blind_layer *layer, const void *weights, dk_noise *noise);
    /* For a layer that `prepare` left with `lacks_table`. Unless it sets `right`, the worker was
     * lost or lied, and another may be asked. */
    dk_status (*fetch_table)(const dk_blind_layer *layer, const dk_table_source *source,
                             bool *right);
    /* Optional. Moves the layer's table from memory to a file, while no round of it is open. */
    dk_status (*shelve)(const dk_blind_layer *layer);
    /* Optional. Frees the layer's `state`. */
    void (*release)(dk_blind_layer *layer);

    /* As dk_blind and dk_unblind. */
    dk_status (*blind)(dk_blinder *blinder, dk_round *round);
    dk_status (*unblind)(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                         bool *passed);
    /* Optional. Runs before a round's secrets are wiped. */
    void (*end_round)(dk_round *round);

    /* Optional. Does the work of `items` items ahead of need, and tells the CPU time that it took.
     * Such a layer holds its weights, so sending it in tiles would save no memory. */
    dk_status (*stock)(const dk_blind_layer *layer, size_t items);
    double (*stocking_seconds)(const dk_blind_layer *layer);

    /* Optional. The scheme's own object in a report, or NULL when memory runs out. */
    json_t *(*report)(const dk_policy *policy, const dk_run_figures *figures);

    /* ---- What a worker could work out, for the audit ---- */

    /* Needed with `layout`. Where a pixel of an input's items is in that input; -1 for padding. */
    ptrdiff_t (*source_pixel)(const dk_blind_layer *layer, size_t pixel);
    /* Optional, with `layout`. Hands over the equations of the round's first secret. */
    dk_status (*pad_equations)(const dk_round *round, dk_equation_fn *take, void *user);
} dk_scheme;

/* Every scheme, and then NULL. */
extern const dk_scheme *const dk_schemes[];

/* Fails with DK_ERR_USAGE, and lists the names. */
DK_MUST_USE dk_status dk_scheme_find(const char *name, const dk_scheme **scheme);

/* For options that name none. */
const dk_scheme *dk_scheme_default(void);
/* The same, where there are too few domains for that one. */
const dk_scheme *dk_scheme_for_one_domain(void);

static inline bool dk_scheme_offloads(const dk_scheme *scheme) {
    return scheme->blind != NULL;
}

#endif
