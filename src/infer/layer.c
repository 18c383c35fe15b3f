#include "infer/layer.h"

#include "base/memory.h"

static dk_status init_kept(dk_layer *layer, const dk_step *step) {
    const dk_node *node = step->node;
    const dk_conv *conv = &node->linear.conv;
    const float *weights = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(dk_linear_weights(node, 0, (size_t)conv->out_c, &weights, &copy));
    return step->by_onednn ? dk_product_new(conv, DK_NUMBERS_FLOAT, weights, &layer->product)
                           : dk_direct_new(conv, weights, &layer->direct);
}

dk_status dk_layer_init(dk_layer *layer, const dk_step *step, dk_layer_tools *tools) {
    const dk_node *node = step->node;
    if (step->place == DK_PLACE_TRUSTED)
        return init_kept(layer, step);
    const size_t rows = (size_t)node->linear.conv.out_c;
    layer->scale = dk_alloc(rows, sizeof(float));
    layer->tiles = calloc(dk_divide_up(rows, step->tile_rows), sizeof *layer->tiles);
    if (!layer->scale || !layer->tiles)
        return dk_fail_memory();
    for (size_t first = 0; first < rows; first += step->tile_rows) {
        dk_conv conv = node->linear.conv;
        conv.out_c = (int)DK_MIN(step->tile_rows, rows - first);
        dk_offloaded *tile = &layer->tiles[layer->tile_count++];
        *tile = (dk_offloaded){
            .name = node->name, .node = node, .first_row = first, .version = tools->version};
        while (tools->taken_handles[tools->next_handle])
            tools->next_handle++;
        DK_TRY(dk_offloaded_init(tile, tools->offloader, tools->policy, tools->next_handle++, &conv,
                                 tools->shared));
    }
    dk_layer_attach(layer, node);
    return DK_OK;
}

void dk_layer_attach(dk_layer *layer, const dk_node *node) {
    for (size_t i = 0; i < layer->tile_count; i++) {
        dk_offloaded *tile = &layer->tiles[i];
        tile->name = node->name;
        tile->node = node;
        for (size_t o = 0, row = tile->first_row; o < (size_t)tile->blind.conv.out_c; o++, row++)
            layer->scale[row] = node->linear.scale[row] * tile->blind.unscale[o];
    }
}

void dk_layer_release(dk_layer *layer) {
    for (size_t i = 0; i < layer->tile_count; i++)
        dk_offloaded_release(&layer->tiles[i]);
    free(layer->tiles);
    free(layer->scale);
    dk_direct_free(layer->direct);
    dk_product_free(layer->product);
}
