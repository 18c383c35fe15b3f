#include "infer/layer.h"

#include "base/memory.h"

static dk_status init_kept(dk_layer *layer, const dk_step *step) {
    const dk_node *node = step->node;
    const dk_conv *conv = &node->linear.conv;
    const float *weights = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(dk_linear_weights(node, 0, (size_t)conv->out_c, &weights, &copy));
    if (step->watched)
        DK_TRY(dk_weight_norms_add(&layer->norms, conv, 0, (size_t)conv->out_c, weights));
    return step->by_onednn ? dk_product_new(conv, DK_NUMBERS_FLOAT, weights, &layer->product)
                           : dk_direct_new(conv, weights, &layer->direct);
}

dk_status dk_layer_init(dk_layer *layer, const dk_step *step, dk_linear_setup *setup) {
    const dk_node *node = step->node;
    if (step->place == DK_PLACE_TRUSTED)
        return init_kept(layer, step);
    if (step->part)
        return DK_OK;
    layer->offloaded = (dk_linear){.name = node->name,
                                   .conv = dk_step_conv(step),
                                   .node = node,
                                   .source = step->last ? step->source : NULL,
                                   .siblings = step->siblings,
                                   .tile_rows = step->tile_rows};
    const dk_policy *session_policy = setup->policy, own = dk_step_policy(step, session_policy);
    setup->policy = &own;
    const dk_status status = dk_linear_prepare(&layer->offloaded, setup);
    setup->policy = session_policy;
    return status;
}

void dk_layer_release(dk_layer *layer) {
    dk_linear_release(&layer->offloaded);
    dk_weight_norms_release(&layer->norms);
    dk_direct_free(layer->direct);
    dk_product_free(layer->product);
}
