#include "provider/gains.h"

#include <string.h>

#include "base/memory.h"

static const dk_view_node *source_of(const dk_view *view, const dk_view_node *node) {
    const dk_view_value *input = dk_view_input(view, node, 0);
    return input && input->producer != DK_NONE ? &view->nodes[input->producer] : NULL;
}

/* NULL unless the operand is a constant vector. */
static const dk_view_value *vector_at(const dk_view *view, const dk_view_node *node, size_t index) {
    const dk_view_value *value = dk_view_input(view, node, index);
    return value && value->data && value->port.shape.rank == 1 && dk_view_is_real(value) ? value
                                                                                         : NULL;
}

/* A normalisation is one node, or ends in a Mul by a vector and perhaps an Add of one. */
static void find_gains(const dk_view *view, const dk_view_node *norm, const dk_view_value **scale,
                       const dk_view_value **shift) {
    const bool skips = dk_view_is(norm, "com.microsoft.SkipLayerNormalization");
    if (skips ||
        dk_view_is(norm, "LayerNormalization RMSNormalization SimplifiedLayerNormalization")) {
        *scale = vector_at(view, norm, 1 + skips);
        *shift = vector_at(view, norm, 2 + skips);
    } else if (dk_view_is(norm, "com.microsoft.SkipSimplifiedLayerNormalization")) {
        *scale = vector_at(view, norm, 2);
    } else if (dk_view_is(norm, "Add") && vector_at(view, norm, 1) && source_of(view, norm) &&
               dk_view_is(source_of(view, norm), "Mul")) {
        *shift = vector_at(view, norm, 1);
        find_gains(view, source_of(view, norm), scale, shift);
    } else if (dk_view_is(norm, "Mul")) {
        *scale = vector_at(view, norm, vector_at(view, norm, 0) ? 0 : 1);
    }
}

dk_status dk_note_gains(json_t *notes, const dk_view *view, const dk_view_node *layer) {
    const dk_view_value *output = dk_view_output(view, layer, 0);
    const dk_view_node *norm = output->feeds_a_layer ? NULL : source_of(view, layer);
    while (norm && dk_view_is(norm, "Cast Gather Identity Reshape Slice Squeeze Unsqueeze"))
        norm = source_of(view, norm);
    const dk_view_value *scale = NULL, *shift = NULL;
    if (norm)
        find_gains(view, norm, &scale, &shift);
    const size_t length = scale ? dk_shape_elements(&scale->port.shape) : 0;
    if (length == 0)
        return DK_OK;
    DK_AUTO_FREE float *both = dk_alloc(2 * length, sizeof *both);
    if (!both)
        return dk_fail_memory();
    memset(both, 0, 2 * length * sizeof *both);
    dk_view_read_reals(scale, 0, length, both);
    if (shift && dk_shape_elements(&shift->port.shape) == length)
        dk_view_read_reals(shift, 0, length, both + length);
    json_t *bytes = json_stringn_nocheck((const char *)both, 2 * length * sizeof *both);
    return json_object_set_new_nocheck(notes, output->port.name, bytes) ? dk_fail_memory() : DK_OK;
}

dk_status dk_recall_gains(const json_t *notes, const dk_view *view, dk_arena *arena,
                          dk_head_gains *gains) {
    for (const dk_view_node *at = view->nodes; at < view->nodes + view->node_count; at++) {
        const json_t *bytes = json_object_get(notes, dk_view_output(view, at, 0)->port.name);
        if (!bytes)
            continue;
        const size_t length = json_string_length(bytes) / 2 / sizeof(float);
        float *both = NULL;
        DK_TRY(dk_arena_take(arena, 2 * length, sizeof *both, &both));
        memcpy(both, json_string_value(bytes), 2 * length * sizeof *both);
        gains->norm = (dk_norm_params){.length = length, .scale = both, .shift = both + length};
        return dk_arena_text(arena, &gains->layer, "%s", at->name);
    }
    return DK_OK;
}
