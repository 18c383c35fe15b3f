#include "provider/sensitivity.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "infer/sensitivity.h"

static float least_of(const dk_view_value *value) {
    if (!value || !value->data || !dk_view_is_real(value))
        return -1;
    float least = 1;
    for (size_t i = 0; least >= 0 && i < dk_shape_elements(&value->port.shape); i++)
        least = DK_MIN(least, (float)dk_element_at(value->port.type, value->data, i));
    return least;
}

static bool body_magnifies(const dk_view *view, const dk_view_node *node, size_t input) {
    for (dk_view *body = node->bodies; body < node->bodies + node->body_count; body++) {
        const int same = dk_view_find(body, dk_view_input(view, node, input)->port.name);
        /* What a loop is handed has another name inside it. */
        for (size_t i = 0; i < body->value_count; i++)
            if (body->values[i].magnified &&
                (input < node->input_count
                     ? body->values[i].producer == DK_NONE && !body->values[i].is_constant
                     : (int)i == same))
                return true;
    }
    return false;
}

static bool magnifies_input(const dk_view *view, const dk_view_node *node, size_t input) {
    if (node->body_count)
        return body_magnifies(view, node, input);
    if (input == 1)
        return dk_view_is(node, "Div");
    const dk_view_value *exponent = dk_view_input(view, node, 1);
    return input == 0 && (dk_view_is(node, "Log Sqrt Reciprocal QuantizeLinear") ||
                          (dk_view_is(node, "Pow") && least_of(exponent) < 1 &&
                           !(exponent && exponent->data && exponent->port.type == DK_TYPE_INT64)));
}

/* Where ONNX Runtime knows no shape, the sum is taken for that of a norm. */
static bool is_short_sum(const dk_view *view, const dk_view_node *node) {
    const dk_shape *from = &dk_view_input(view, node, 0)->port.shape;
    const dk_shape *to = &dk_view_output(view, node, 0)->port.shape;
    double terms = 1;
    int free_axes = 0;
    for (int axis = 0; axis < from->rank; axis++) {
        terms *= (double)DK_MAX(from->dims[axis], 1);
        free_axes += from->dims[axis] < 0;
    }
    for (int axis = 0; axis < to->rank; axis++) {
        terms /= (double)DK_MAX(to->dims[axis], 1);
        free_axes -= to->dims[axis] < 0;
    }
    return from->rank > 0 && free_axes <= 0 && terms <= DK_SHORT_SUM;
}

/* Whether a small result of the node is made of small inputs. */
static bool passes_smallness(const dk_view *view, const dk_view_node *node) {
    const dk_view_value *weights = dk_view_weights(view, node);
    if (weights)
        return least_of(weights) >= 0;
    if (dk_view_is(node, "ReduceL1 ReduceL2 ReduceMax ReduceMean ReduceSum ReduceSumSquare"))
        return is_short_sum(view, node);
    return !dk_view_is(node,
                       "Attention Exp GlobalAveragePool GlobalMaxPool GroupNormalization "
                       "InstanceNormalization LayerNormalization LogSoftmax "
                       "RMSNormalization Shape Sigmoid SimplifiedLayerNormalization Size "
                       "Softmax Softplus com.microsoft.GroupQueryAttention "
                       "com.microsoft.MultiHeadAttention com.microsoft.SkipLayerNormalization "
                       "com.microsoft.SkipSimplifiedLayerNormalization");
}

static void follow_backwards(const dk_view *view, const dk_view_node *node) {
    bool magnified = false, feeds = dk_view_weights(view, node);
    for (size_t i = 0; i < node->output_count; i++) {
        const dk_view_value *output = dk_view_output(view, node, i);
        magnified |= output && output->magnified;
        feeds |= output && output->feeds_a_layer && !dk_view_is(node, "Shape Size");
    }
    for (size_t i = 0; i < node->body_count; i++)
        dk_find_sensitive_values(&node->bodies[i]);
    const bool passes = magnified && passes_smallness(view, node);
    for (size_t i = 0; i < node->read_count; i++) {
        dk_view_value *input = dk_view_input(view, node, i);
        if (!input)
            continue;
        const bool is_addend = magnified && i == 2 && dk_view_is(node, "Gemm");
        input->magnified |= passes || is_addend || magnifies_input(view, node, i);
        input->feeds_a_layer |= feeds;
    }
}

/* Rotary embeddings multiply a column of frequencies by the positions, and that must not pass for
 * the layer that makes the keys. */
static bool is_layer(const dk_view *view, const dk_view_node *node) {
    const dk_view_value *weights = dk_view_weights(view, node);
    const dk_shape *shape = weights ? &weights->port.shape : NULL;
    return weights && !(weights == dk_view_input(view, node, 0) && dk_view_is(node, "MatMul") &&
                        shape->rank > 0 && shape->dims[shape->rank - 1] == 1);
}

static void follow_forwards(const dk_view *view, int index) {
    const dk_view_node *node = &view->nodes[index];
    int last = is_layer(view, node) ? index : DK_NONE;
    for (size_t i = 0; i < node->read_count && !dk_view_is(node, "Shape Size"); i++)
        if (dk_view_input(view, node, i))
            last = DK_MAX(last, dk_view_input(view, node, i)->last_layer);
    for (size_t i = 0; i < node->output_count; i++)
        if (dk_view_output(view, node, i))
            dk_view_output(view, node, i)->last_layer = last;
}

static bool shows_input(const dk_view *view, const dk_view_node *node, size_t output,
                        size_t input) {
    /* Attention returns its keys and values as the cache. They may be packed with the queries. */
    if (strstr(node->type, "Attention") && (output == 1 || output == 2)) {
        const dk_view_value *keys = dk_view_input(view, node, 1);
        return keys && !keys->is_constant ? input > 0 : input == 0;
    }
    return node->body_count || dk_view_is(node, "Concat SequenceConstruct SequenceInsert") ||
           dk_view_input(view, node, input)->last_layer ==
               dk_view_output(view, node, output)->last_layer;
}

static void follow_shown(const dk_view *view, const dk_view_node *node) {
    for (size_t o = 0; o < node->output_count; o++) {
        dk_view_value *output = dk_view_output(view, node, o);
        if (!output || output->last_layer == DK_NONE)
            continue;
        output->shown |= output->is_output;
        for (size_t i = 0; output->shown && i < node->read_count; i++)
            if (dk_view_input(view, node, i) && shows_input(view, node, o, i))
                dk_view_input(view, node, i)->shown = true;
    }
}

void dk_find_sensitive_values(dk_view *view) {
    for (int i = view->node_count - 1; i >= 0; i--)
        follow_backwards(view, &view->nodes[i]);
    for (int i = 0; i < view->node_count; i++)
        follow_forwards(view, i);
    for (int i = view->node_count - 1; i >= 0; i--)
        follow_shown(view, &view->nodes[i]);
}
