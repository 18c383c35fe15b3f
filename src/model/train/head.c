/* The layer that scores the classes. */
#include "model/train/editable.h"

const dk_resolved_node *dk_find_head(const dk_model *model) {
    for (int i = model->call_count; i-- > 0;)
        if (dk_role_of_input(model->calls[i].node, 1) == DK_ROLE_WEIGHTS)
            return &model->calls[i];
    return NULL;
}

/* NULL unless it is a stored float tensor with at least one axis. */
static Onnx__TensorProto *stored_input(const dk_model *model, const dk_resolved_node *call,
                                       size_t input) {
    if (input >= call->node->n_input || call->inputs[input] == DK_NO_SYMBOL)
        return NULL;
    Onnx__TensorProto *tensor = model->symbols[call->inputs[input]].initializer;
    size_t count = 0;
    return dk_tensor_floats(tensor, &count) && tensor->n_dims ? tensor : NULL;
}

static dk_status resize(dk_arena *arena, Onnx__TensorProto *tensor, size_t axis, size_t classes) {
    size_t count = 0;
    (void)dk_tensor_floats(tensor, &count);
    count = count / (size_t)tensor->dims[axis] * classes;
    float *zeros = NULL;
    if (dk_arena_take_zeros(arena, count, sizeof *zeros, &zeros) != DK_OK)
        return dk_fail(DK_ERR_USAGE, "a head for %zu classes is too large; lower --classes",
                       classes);
    DK_TRY(dk_unshare(arena, &tensor->dims, tensor->n_dims * sizeof *tensor->dims, 0));
    tensor->dims[axis] = (int64_t)classes;
    dk_tensor_point_at(tensor, zeros, count);
    return DK_OK;
}

/* Resizes a bias or the like: a tensor that has one value for each of the old classes. */
static dk_status resize_vector(dk_arena *arena, Onnx__TensorProto *tensor, int64_t old,
                               size_t classes) {
    size_t count = 0;
    if (!dk_tensor_floats(tensor, &count) || count != (size_t)old)
        return DK_OK;
    for (size_t axis = tensor->n_dims; axis-- > 0;)
        if (tensor->dims[axis] == old)
            return resize(arena, tensor, axis, classes);
    return DK_OK;
}

static bool has_length(const Onnx__TensorShapeProto__Dimension *axis, int64_t length) {
    return axis->value_case == ONNX__TENSOR_SHAPE_PROTO__DIMENSION__VALUE_DIM_VALUE &&
           axis->dim_value == length;
}

static dk_status declare_classes(dk_arena *arena, Onnx__ValueInfoProto **output, int64_t old,
                                 size_t classes, bool last) {
    const Onnx__TypeProto *type = (*output)->type;
    if (!type || type->value_case != ONNX__TYPE_PROTO__VALUE_TENSOR_TYPE ||
        !type->tensor_type->shape)
        return DK_OK;
    DK_TRY(dk_unshare(arena, output, sizeof **output, 0));
    DK_TRY(dk_unshare(arena, &(*output)->type, sizeof *type, 0));
    DK_TRY(dk_unshare(arena, &(*output)->type->tensor_type, sizeof *type->tensor_type, 0));
    Onnx__TensorShapeProto **place = &(*output)->type->tensor_type->shape;
    DK_TRY(dk_unshare(arena, place, sizeof **place, 0));
    Onnx__TensorShapeProto *shape = *place;
    DK_TRY(dk_unshare(arena, &shape->dim, shape->n_dim * sizeof(void *), 0));
    /* A token's classes are on the last axis, and there may be as many tokens. */
    const bool at_end = last && shape->n_dim > 1 && has_length(shape->dim[shape->n_dim - 1], old);
    for (size_t axis = at_end ? shape->n_dim - 1 : 1; axis < shape->n_dim; axis++)
        if (has_length(shape->dim[axis], old)) {
            DK_TRY(dk_unshare(arena, &shape->dim[axis], sizeof *shape->dim[axis], 0));
            shape->dim[axis]->dim_value = (int64_t)classes;
            break;
        }
    return DK_OK;
}

dk_status dk_editable_replace_head(dk_model *editable, size_t classes) {
    const dk_resolved_node *head = dk_find_head(editable);
    Onnx__TensorProto *weights = head ? stored_input(editable, head, 1) : NULL;
    if (!weights)
        return dk_fail(DK_ERR_INPUT, "--classes needs a model whose last Conv, Gemm or MatMul has "
                                     "stored float32 weights");
    const Onnx__AttributeProto *transposed = dk_node_attribute(head->node, "transB");
    const size_t axis =
        dk_node_is(head->node, "Conv") || (transposed && transposed->i) ? 0 : weights->n_dims - 1;
    const int64_t old = weights->dims[axis];
    dk_arena *arena = &editable->arena;
    DK_TRY(resize(arena, weights, axis, classes));
    for (const dk_resolved_node *call = head; call < editable->calls + editable->call_count; call++)
        for (size_t i = call == head ? 2 : 0; i < call->node->n_input; i++)
            if (dk_role_of_input(call->node, i) != DK_ROLE_COUNT)
                DK_TRY(resize_vector(arena, stored_input(editable, call, i), old, classes));
    Onnx__GraphProto *graph = editable->proto->graph;
    graph->n_value_info = 0; /* only hints, and some are now wrong */
    DK_TRY(dk_unshare(arena, &graph->output, graph->n_output * sizeof(void *), 0));
    return declare_classes(arena, &graph->output[0], old, classes, !dk_node_is(head->node, "Conv"));
}
