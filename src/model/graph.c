#include "model/graph.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "model/graph_storage.h"

dk_status dk_linear_weights(const dk_node *node, size_t first, size_t rows, const float **weights,
                            float **copy) {
    const dk_linear_params *linear = &node->linear;
    const size_t terms = dk_conv_terms(&linear->conv);
    *weights = *copy = linear->stored ? dk_alloc(rows * terms, sizeof(float)) : NULL;
    if (!linear->stored) {
        *weights = linear->weights + first * terms;
        return DK_OK;
    }
    if (!*copy)
        return dk_fail_memory();
    float *to = *copy;
    size_t top = 0;
    for (const dk_stored_weights *part = linear->stored; part; part = part->next) {
        const size_t bottom = top + (size_t)part->walk.shape.dims[0];
        const size_t from = DK_MAX(first, top), end = DK_MIN(first + rows, bottom);
        if (from < end) {
            dk_walk walk = part->walk;
            walk.offset += (int64_t)(from - top) * walk.strides[0];
            walk.shape.dims[0] = (int64_t)(end - from);
            dk_walk_copy(&walk, part->data, sizeof(float), to);
            to += (end - from) * terms;
        }
        top = bottom;
    }
    return dk_all_finite(*copy, rows * terms) ? DK_OK : dk_refuse_parameters(node);
}

bool dk_linear_same_product(const dk_node *a, const dk_node *b) {
    const dk_stored_weights *x = a->linear.stored, *y = b->linear.stored;
    if (!x || memcmp(&a->linear.conv, &b->linear.conv, sizeof(dk_conv)) != 0)
        return false;
    for (; x && y; x = x->next, y = y->next)
        if (!dk_walk_equal(&x->walk, &y->walk) ||
            (x->data != y->data &&
             memcmp(x->data, y->data, dk_shape_elements(&x->walk.shape) * sizeof(float)) != 0))
            return false;
    return !x && !y;
}

void dk_graph_free(dk_graph *graph) {
    if (!graph || !graph->storage)
        return;
    dk_arena_free(&graph->storage->arena);
    free(graph->storage);
}
