/* What an engine holds, for the files that implement it. */
#ifndef DK_TRAIN_ENGINE_STATE_H
#define DK_TRAIN_ENGINE_STATE_H

#include <string.h>

#include "linear/linear.h"
#include "ops/matrix.h"
#include "ops/product.h"
#include "scheme/exact/gradient.h"
#include "train/engine/engine.h"
#include "train/engine/transpose.h"

/* A product with weights: a layer's forward pass, or its input gradient. */
typedef struct dk_engine_product {
    dk_policy policy;
    bool offloaded;
    uint32_t handle;
    bool stale;          /* the weights have changed since they were packed or sent */
    size_t task_items;   /* the most that a context takes at a time */
    dk_linear linear;    /* prepared only if the layer is offloaded */
    dk_product *product; /* of a kept layer */
} dk_engine_product;

/* Inputs that gaussian's workers kept, by their place in the batch. */
typedef struct dk_kept_task {
    size_t first_item;
    dk_kept kept;
} dk_kept_task;

typedef struct dk_trained_layer {
    dk_engine_layer given;
    bool offloaded;      /* its forward product */
    bool sums_offloaded; /* its weight gradient */
    bool winograd;       /* that is kept, but need be no more precise than the other products */
    bool dense; /* kept, and a plain matrix product: it needs no packed or transposed weights */
    bool thin;  /* kept, depthwise and strided: its input gradient has a kernel of its own */
    dk_engine_product forward, backward;
    dk_transpose transpose;
    float *transposed;
    size_t sum_items; /* the most in one sum of weight gradients */
    dk_kept_task *kept;
    size_t kept_count, kept_capacity;
} dk_trained_layer;

typedef struct dk_engine_context {
    dk_offloader offloader;
    dk_gradient *gradient;
    dk_workspace *workspace;
    dk_linear_scratch linear;
    float *scratch;
    double looseness; /* the most of any weight gradient in floats */
} dk_engine_context;

struct dk_engine {
    dk_engine_config config;
    dk_worker_list worker_list;
    void *shared;  /* from the scheme's `open` */
    dk_pool *pool; /* NULL when nothing is offloaded */
    dk_thread_pool *thread_pool;
    dk_trained_layer *layers;
    dk_engine_context *contexts;
    size_t context_count, scratch_floats, bytes;
    dk_link_capacity capacity;
    float *zeros, *ones; /* as long as the most channels */
    dk_engine_mode mode;
    _Atomic(const char *) imprecise; /* the first node that made the trusted side recompute */
    bool told_of_magnifier;
    uint32_t slots;
    double tolerance; /* the loosest of any product with float weights */
    double multiplies, offloaded_multiplies;
    size_t winograd_bytes;            /* in each context */
    size_t table_bytes, shared_bytes; /* parts of `bytes`, as in dk_layer_cost */
};

/* Decides for the worker list what is offloaded and in what pieces, and sizes links and memory. It
 * may be called again until a product has run. */
DK_MUST_USE dk_status dk_engine_plan(dk_engine *engine);

static inline bool dk_is_matrix_product(const dk_conv *conv) {
    const dk_conv matrix = dk_conv_dense(conv->in_c, conv->out_c);
    return memcmp(conv, &matrix, sizeof matrix) == 0;
}

/* Whether workers keep their shares of a forward product for its weight gradient. */
static inline bool dk_workers_keep_inputs(const dk_policy *policy) {
    return policy->scheme->mixes && policy->scheme->gradients == DK_GRADIENTS_FLOAT;
}

/* For a task that may have raised its context's count of recomputed positions from `before`. */
void dk_engine_note_recomputing(dk_engine *engine, const dk_engine_context *context, size_t before,
                                const char *layer);

/* Packs or sends a stage's weights if they are stale. */
DK_MUST_USE dk_status dk_stage_refresh(dk_engine *engine, dk_trained_layer *layer,
                                       dk_engine_product *stage);

DK_MUST_USE dk_status dk_engine_multiply(dk_engine *engine, dk_matrix_product *product);

/* Shares out a product's tasks. */
DK_MUST_USE dk_status dk_engine_run(dk_engine *engine, bool offloaded, size_t tasks,
                                    dk_task_fn *task, void *user);

/* The record of the inputs kept from `first_item` on; NULL if there is none and none can be made.
 */
dk_kept *dk_kept_at(dk_engine *engine, dk_trained_layer *layer, size_t first_item);

#endif
