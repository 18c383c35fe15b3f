#include "model/graph.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "model/graph_storage.h"

static dk_status copy_rows(const dk_node *node, size_t first, size_t rows, float *to) {
    const dk_stored_weights *stored = node->linear.stored;
    const size_t terms = dk_conv_terms(&node->linear.conv);
    if (!stored) {
        memcpy(to, node->linear.weights + first * terms, rows * terms * sizeof *to);
    } else if (stored->store) {
        DK_TRY(stored->store->read(stored->store, first, rows, to));
    } else {
        dk_walk walk = stored->walk;
        walk.offset += (int64_t)first * walk.strides[0];
        walk.shape.dims[0] = (int64_t)rows;
        dk_walk_copy(&walk, stored->data, sizeof *to, to);
    }
    return dk_all_finite(to, rows * terms) ? DK_OK : dk_refuse_parameters(node);
}

dk_status dk_linear_weights(const dk_node *node, size_t first, size_t rows, const float **weights,
                            float **copy) {
    const size_t terms = dk_conv_terms(&node->linear.conv);
    *copy = NULL;
    for (; first >= (size_t)node->linear.conv.out_c; node++)
        first -= (size_t)node->linear.conv.out_c;
    if (!node->linear.stored && first + rows <= (size_t)node->linear.conv.out_c) {
        *weights = node->linear.weights + first * terms;
        return DK_OK;
    }
    *weights = *copy = dk_alloc(rows * terms, sizeof(float));
    if (!*copy)
        return dk_fail_memory();
    for (size_t done = 0; done < rows; node++, first = 0) {
        const size_t count = DK_MIN(rows - done, (size_t)node->linear.conv.out_c - first);
        DK_TRY(copy_rows(node, first, count, *copy + done * terms));
        done += count;
    }
    return DK_OK;
}

bool dk_linear_same_product(const dk_node *a, const dk_node *b) {
    const dk_stored_weights *x = a->linear.stored, *y = b->linear.stored;
    if (!x || !y || memcmp(&a->linear.conv, &b->linear.conv, sizeof(dk_conv)) != 0 ||
        !dk_walk_equal(&x->walk, &y->walk))
        return false;
    return x->data == y->data ||
           (!x->store && !y->store &&
            memcmp(x->data, y->data, dk_shape_elements(&x->walk.shape) * sizeof(float)) == 0);
}

bool dk_linear_is_resident(const dk_node *node) {
    return !node->linear.stored || !node->linear.stored->store;
}

static bool is_plain_matrix_product(const dk_node *node) {
    if (node->op != DK_OP_LINEAR || node->input_count != 1)
        return false;
    const dk_conv matrix = dk_conv_dense(node->linear.conv.in_c, node->linear.conv.out_c);
    return memcmp(&node->linear.conv, &matrix, sizeof matrix) == 0;
}

bool dk_are_siblings(const dk_node *a, const dk_node *b) {
    return is_plain_matrix_product(a) && is_plain_matrix_product(b) &&
           a->inputs[0] == b->inputs[0] && a->linear.conv.in_c == b->linear.conv.in_c;
}

void dk_graph_free(dk_graph *graph) {
    if (!graph || !graph->storage)
        return;
    dk_arena_free(&graph->storage->arena);
    free(graph->storage);
}
