/* An offloaded layer, and one context's means of offloading it. */
#ifndef DK_OFFLOAD_OFFLOADER_H
#define DK_OFFLOAD_OFFLOADER_H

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

#endif
