/* The prepared weights of a linear step, shared by all contexts. */
#ifndef DK_INFER_LAYER_H
#define DK_INFER_LAYER_H

#include "infer/plan.h"
#include "linear/linear.h"
#include "ops/direct.h"
#include "ops/product.h"

/* One of the three forms is set, but none for a later sibling. */
typedef struct dk_layer {
    dk_direct *direct;
    dk_product *product;
    dk_linear offloaded;
    dk_weight_norms norms; /* of a kept layer, if its step is watched */
} dk_layer;

/* Release the layer whatever the result. */
DK_MUST_USE dk_status dk_layer_init(dk_layer *layer, const dk_step *step, dk_linear_setup *setup);
void dk_layer_release(dk_layer *layer);

static inline bool dk_layer_is_empty(const dk_layer *layer) {
    return !layer->direct && !layer->product && !layer->offloaded.tiles;
}

static inline const dk_weight_norms *dk_layer_norms(const dk_layer *layer) {
    return layer->offloaded.tiles ? &layer->offloaded.norms : &layer->norms;
}

/* NULL unless the layer is offloaded under a scheme that keeps a stock, and so has one tile. */
static inline const dk_blind_layer *dk_layer_stocked(const dk_layer *layer) {
    const dk_offloaded *tile = layer->offloaded.tiles;
    return tile && tile->blind.policy.scheme->stock ? &tile->blind : NULL;
}

#endif
