/* Reads and checks the operands and attributes of the node being lowered. */
#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

const dk_tensor *dk_operand(const dk_lowering *lowering, size_t index) {
    const dk_resolved_node *call = lowering->call;
    if (index >= call->node->n_input || call->inputs[index] == DK_NO_SYMBOL)
        return NULL;
    return &lowering->tensors[call->inputs[index]];
}

dk_tensor *dk_result(dk_lowering *lowering, size_t index) {
    const dk_resolved_node *call = lowering->call;
    if (index >= call->node->n_output || call->outputs[index] == DK_NO_SYMBOL)
        return &lowering->unused_output;
    return &lowering->tensors[call->outputs[index]];
}

bool dk_result_is_needed(const dk_lowering *lowering, size_t index) {
    const dk_resolved_node *call = lowering->call;
    const unsigned wanted = DK_FIRST_OUTPUT | (lowering->draft->samples ? DK_LATER_OUTPUTS : 0);
    return index < call->node->n_output && call->outputs[index] != DK_NO_SYMBOL &&
           lowering->draft->model->symbols[call->outputs[index]].needed_by & wanted;
}

const Onnx__AttributeProto *dk_attribute(dk_lowering *lowering, const char *name,
                                         Onnx__AttributeProto__AttributeType type) {
    const Onnx__AttributeProto *attribute = dk_onnx_attribute(lowering->call->node, name);
    if (attribute && attribute->has_type && attribute->type != type)
        lowering->mistyped_attribute = name;
    return attribute;
}

int64_t dk_int_attribute(dk_lowering *lowering, const char *name, int64_t fallback) {
    const Onnx__AttributeProto *found =
        dk_attribute(lowering, name, ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__INT);
    return found ? found->i : fallback;
}

float dk_float_attribute(dk_lowering *lowering, const char *name, float fallback) {
    const Onnx__AttributeProto *found =
        dk_attribute(lowering, name, ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__FLOAT);
    return found ? found->f : fallback;
}

dk_status dk_choice_attribute(dk_lowering *lowering, const char *name, const char *const *choices,
                              int *choice) {
    const Onnx__AttributeProto *found =
        dk_attribute(lowering, name, ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__STRING);
    *choice = 0;
    if (!found || found->s.len == 0)
        return DK_OK;
    for (; choices[*choice]; ++*choice)
        if (strlen(choices[*choice]) == found->s.len &&
            memcmp(choices[*choice], found->s.data, found->s.len) == 0)
            return DK_OK;
    return dk_fail(DK_ERR_INPUT, "%s '%.*s' is not supported", name, (int)DK_MIN(found->s.len, 50),
                   (const char *)found->s.data);
}

dk_list dk_list_attribute(dk_lowering *lowering, const char *name) {
    const Onnx__AttributeProto *found =
        dk_attribute(lowering, name, ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__INTS);
    return found ? (dk_list){true, found->n_ints, found->ints} : (dk_list){0};
}

dk_status dk_list_argument(dk_lowering *lowering, const char *name, size_t operand, dk_list *list) {
    const dk_tensor *given = dk_operand(lowering, operand);
    if (given && !given->integer)
        return dk_fail(DK_ERR_INPUT, "its %s must be integers", name);
    *list = given ? (dk_list){true, dk_elements(given), dk_integers(given)}
                  : dk_list_attribute(lowering, name);
    return DK_OK;
}

dk_status dk_float_argument(dk_lowering *lowering, const char *name, size_t operand, float *value) {
    const dk_tensor *given = dk_operand(lowering, operand);
    if (given && dk_elements(given) != 1)
        return dk_fail(DK_ERR_INPUT, "its %s must be one number", name);
    *value = given ? (float)dk_number_at(given, 0) : dk_float_attribute(lowering, name, *value);
    return DK_OK;
}

dk_status dk_resolve_axis(int64_t given, int rank, int *axis) {
    if (given < -rank || given >= rank)
        return dk_fail(DK_ERR_INPUT, "a tensor of %d axes has no axis %" PRId64, rank, given);
    *axis = (int)(given < 0 ? given + rank : given);
    return DK_OK;
}

dk_status dk_resolve_axes(dk_list given, int rank, dk_order *axes, unsigned *mask) {
    *axes = DK_PLAIN_ORDER;
    *mask = 0;
    for (size_t i = 0; i < given.count; i++) {
        int axis = 0;
        DK_TRY(dk_resolve_axis(given.items[i], rank, &axis));
        if (*mask >> axis & 1)
            return dk_fail(DK_ERR_INPUT, "it names axis %d twice", axis);
        *mask |= 1U << axis;
        axes->axes[i] = axis;
    }
    return DK_OK;
}

dk_status dk_shape_from_list(dk_list list, dk_shape *shape) {
    if (list.count > DK_MAX_RANK)
        return dk_fail(DK_ERR_INPUT, "a tensor of %zu axes is past the limit of %d", list.count,
                       DK_MAX_RANK);
    *shape = (dk_shape){.rank = (int)list.count};
    for (size_t axis = 0; axis < list.count; axis++)
        shape->dims[axis] = list.items[axis];
    return DK_OK;
}

dk_status dk_check_shape(const dk_shape *shape) {
    if (!dk_shape_is_valid(shape))
        return dk_fail(DK_ERR_INPUT, "the shape %s is negative or past the limit of 2^31 elements",
                       dk_shape_format(shape).text);
    return DK_OK;
}

dk_status dk_broadcast_shapes(const dk_shape *a, const dk_shape *b, dk_shape *both) {
    dk_shape joined = {.rank = DK_MAX(a->rank, b->rank)};
    for (int back = 1; back <= joined.rank; back++) {
        const int64_t left = back <= a->rank ? a->dims[a->rank - back] : 1;
        const int64_t right = back <= b->rank ? b->dims[b->rank - back] : 1;
        if (left != right && left != 1 && right != 1)
            return dk_fail(DK_ERR_INPUT, "the shapes %s and %s do not broadcast",
                           dk_shape_format(a).text, dk_shape_format(b).text);
        joined.dims[joined.rank - back] = left == 1 ? right : left;
    }
    *both = joined;
    return dk_check_shape(both);
}

dk_status dk_broadcast_as_of_old(dk_lowering *lowering, const dk_tensor *a, dk_tensor *b) {
    const int rank = a->shape.rank;
    if (lowering->opset >= 7 || b->shape.rank >= rank)
        return DK_OK;
    const bool by_channel = strcmp(lowering->call->definition->name, "PRelu") == 0;
    const int64_t axis = dk_int_attribute(lowering, "axis", by_channel ? 1 : rank - b->shape.rank);
    if (axis < 0 || axis > rank - b->shape.rank)
        return dk_fail(DK_ERR_INPUT, "it cannot broadcast from axis %" PRId64, axis);
    dk_shape shape = b->shape;
    while (shape.rank < rank - axis)
        shape.dims[shape.rank++] = 1;
    return dk_reshape(lowering, b, &shape, b);
}

dk_status dk_require_elements(const dk_tensor *tensor) {
    if (dk_elements(tensor) == 0)
        return dk_fail(DK_ERR_INPUT, "it is not supported on an empty tensor");
    return DK_OK;
}

dk_status dk_require_floats(const dk_tensor *tensor) {
    if (tensor->integer)
        return dk_fail(DK_ERR_INPUT, "it has integers where floating-point numbers belong");
    return DK_OK;
}
