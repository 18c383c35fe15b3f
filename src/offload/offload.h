/* One linear layer on the workers: blind, send, unblind, check, and try again after a fault. */
#ifndef DK_OFFLOAD_OFFLOAD_H
#define DK_OFFLOAD_OFFLOAD_H

#include <semaphore.h>

#include "model/graph.h"
#include "offload/pool.h"
#include "scheme/blind.h"

/* The most virtual batches in one exchange with the workers. */
#define DK_MAX_ROUNDS 256

typedef struct dk_offloaded {
    const char *name;
    /* The caller's weights, needed again to load a new worker or to name a liar: an array, or else
     * a node's output channels from `first_row` on. */
    const float *weights;
    const dk_node *node;
    size_t first_row;
    const float *balance; /* the caller's, or NULL; see scheme/rounding.h */
    dk_blind_layer blind;
    dk_layer_offer offer;
    uint64_t version; /* counts the times that it was given weights */
} dk_offloaded;

typedef struct dk_traffic {
    size_t bytes_sent, bytes_received; /* of shares and replies, so without the weights */
    size_t weight_bytes_sent;
    size_t exchanges; /* with the workers, those for tables included */
    size_t retries;
    size_t positions, recomputed; /* of offloaded results; those that the trusted side did again */
    double leakage;               /* the most of any round */
    double waiting_seconds;
} dk_traffic;

/* Sees each round as it is about to be sent, with the worker list's domain of every share. */
typedef void dk_tap_fn(void *user, const dk_offloaded *layer, const dk_round *round,
                       const size_t *domains);

/* One domain's part in the weight gradient of `count` items. */
typedef struct dk_gradient_view {
    const char *layer;
    uint32_t handle; /* of the layer's forward product */
    size_t call;     /* counts from 0 in each attempt */
    size_t k;        /* items in a virtual batch */
    const dk_conv *conv;
    dk_numbers numbers;
    size_t domain;
    const void *output_gradients; /* as sent: `shares` items */
    const void *inputs;           /* NULL when the worker kept them from the forward pass */
    size_t shares;
    const float *clear_inputs, *clear_output_gradients; /* `count` items */
    size_t count;
} dk_gradient_view;

typedef void dk_gradient_tap_fn(void *user, const dk_gradient_view *view);

/* Which weights a context's links have under a handle. */
typedef struct dk_binding {
    uint64_t version;
    size_t k; /* that hidden weights were shared for */
} dk_binding;

/* One context's means of offloading. The caller sets the first group of fields and zeroes the rest.
 */
typedef struct dk_offloader {
    dk_pool *pool;
    size_t context;
    dk_link_capacity capacity;
    sem_t *cores; /* held by the caller and given up while it waits */
    dk_tap_fn *tap;
    void *tap_user;

    dk_traffic traffic;
    dk_blinder *blinder;
    dk_route route;
    size_t turn;       /* spreads work over the workers of a domain */
    dk_binding *bound; /* by handle */
    size_t bound_capacity;
    struct dk_exchange *exchange;
} dk_offloader;

DK_MUST_USE dk_status dk_offloader_init(dk_offloader *offloader);
void dk_offloader_release(dk_offloader *offloader);

/* Prepares a layer whose name and weights are set, and gives the weights to every worker; again
 * when they have changed. Release it whatever the result. */
DK_MUST_USE dk_status dk_offloaded_init(dk_offloaded *layer, dk_offloader *offloader,
                                        const dk_policy *policy, uint32_t handle,
                                        const dk_conv *conv, void *shared);
void dk_offloaded_release(dk_offloaded *layer);

/* Sets `*scaled` to the weights as dk_scale_weights makes them. Free it whatever the result. */
DK_MUST_USE dk_status dk_offloaded_scale(const dk_offloaded *layer, void **scaled);

/* gaussian's inputs as workers hold them after a forward product, for its weight gradient. */
typedef struct dk_kept {
    uint32_t slot;
    size_t items; /* 0 when nothing is kept */
    size_t generation, turn;
    double *mixings; /* of each round, `stride` apart */
    size_t stride, capacity;
} dk_kept;

typedef struct dk_offload_job {
    const dk_clear *items;
    size_t count;
    dk_result_fn *take; /* gets an item's rows again, from the top, after a fault */
    void *user;
    /* If not NULL, item i adds its leakage to nats[i / items_per_sample]. */
    double *nats;
    size_t items_per_sample; /* also tells --isolate where a sample ends */
    dk_kept *kept;           /* may be NULL */
} dk_offload_job;

/* On success, the last rows that `take` got of each item have passed the check. */
DK_MUST_USE dk_status dk_offload(dk_offloader *offloader, const dk_offloaded *layer,
                                 const dk_offload_job *job);

#endif
