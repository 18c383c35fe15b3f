/* The prepared weights of a linear step, shared by all contexts. */
#ifndef DK_INFER_LAYER_H
#define DK_INFER_LAYER_H

#include "infer/plan.h"
#include "offload/offload.h"
#include "ops/direct.h"
#include "ops/product.h"

/* One of the three forms is set. */
typedef struct dk_layer {
    dk_direct *direct;
    dk_product *product;
    dk_offloaded *tiles; /* each has the step's `tile_rows` output channels, or the rest */
    size_t tile_count;
    float *scale; /* with tiles: the node's, times the weights' unscale */
} dk_layer;

typedef struct dk_layer_tools {
    const dk_policy *policy;
    dk_offloader *offloader;
    void *shared;
    const bool *taken_handles; /* [DK_MAX_LAYERS], by layers of an earlier graph */
    uint32_t next_handle;
    uint64_t version; /* higher than that of any layer which had one of the free handles */
} dk_layer_tools;

/* Release the layer whatever the result. */
DK_MUST_USE dk_status dk_layer_init(dk_layer *layer, const dk_step *step, dk_layer_tools *tools);
void dk_layer_release(dk_layer *layer);
/* Hands a prepared layer to a node with the same product. */
void dk_layer_attach(dk_layer *layer, const dk_node *node);

static inline bool dk_layer_is_empty(const dk_layer *layer) {
    return !layer->direct && !layer->product && !layer->tiles;
}

/* NULL unless the layer is offloaded under a scheme that keeps a stock, and so has one tile. */
static inline const dk_blind_layer *dk_layer_stocked(const dk_layer *layer) {
    return layer->tiles && layer->tiles->blind.policy.scheme->stock ? &layer->tiles->blind : NULL;
}

#endif
