/* Reading and changing single ONNX messages. */
#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "model/train/editable.h"

bool dk_node_is(const Onnx__NodeProto *node, const char *type) {
    return strcmp(dk_onnx_text(node->op_type), type) == 0;
}

const Onnx__AttributeProto *dk_node_attribute(const Onnx__NodeProto *node, const char *name) {
    for (size_t i = 0; i < node->n_attribute; i++)
        if (strcmp(dk_onnx_text(node->attribute[i]->name), name) == 0)
            return node->attribute[i];
    return NULL;
}

/* Or any other that has a scale and a shift, and no running statistics. */
bool dk_node_is_layer_norm(const Onnx__NodeProto *node) {
    return dk_node_is(node, "LayerNormalization") || dk_node_is(node, "RMSNormalization") ||
           dk_node_is(node, "GroupNormalization") || dk_node_is(node, "InstanceNormalization");
}

dk_parameter_role dk_role_of_input(const Onnx__NodeProto *node, size_t input) {
    static const dk_parameter_role of_norm[] = {DK_ROLE_COUNT, DK_ROLE_SCALE, DK_ROLE_BIAS,
                                                DK_ROLE_MEAN, DK_ROLE_VARIANCE};
    if (dk_node_is(node, "BatchNormalization"))
        return input < DK_COUNT(of_norm) ? of_norm[input] : DK_ROLE_COUNT;
    if (dk_node_is(node, "Conv") || dk_node_is(node, "Gemm") || dk_node_is(node, "MatMul"))
        return input < 2 ? DK_ROLE_WEIGHTS : input == 2 ? DK_ROLE_BIAS : DK_ROLE_COUNT;
    if (dk_node_is_layer_norm(node))
        return input > 0 ? DK_ROLE_OPERAND : DK_ROLE_COUNT;
    if (node->n_input == 2 &&
        (dk_node_is(node, "Add") || dk_node_is(node, "Mul") || dk_node_is(node, "PRelu")))
        return DK_ROLE_OPERAND;
    return DK_ROLE_COUNT;
}

const float *dk_tensor_floats(const Onnx__TensorProto *tensor, size_t *count) {
    if (!tensor || tensor->data_type != ONNX__TENSOR_PROTO__DATA_TYPE__FLOAT ||
        tensor->n_dims > DK_MAX_RANK)
        return NULL;
    dk_shape shape = {.rank = (int)tensor->n_dims};
    for (int axis = 0; axis < shape.rank; axis++)
        shape.dims[axis] = tensor->dims[axis];
    *count = dk_shape_is_valid(&shape) ? dk_shape_elements(&shape) : 0;
    if (*count == 0)
        return NULL;
    if (tensor->raw_data.len > 0)
        return tensor->raw_data.len == *count * sizeof(float) ? (float *)tensor->raw_data.data
                                                              : NULL;
    return tensor->n_float_data == *count ? tensor->float_data : NULL;
}

void dk_tensor_point_at(Onnx__TensorProto *tensor, const float *values, size_t count) {
    tensor->n_float_data = 0;
    tensor->has_raw_data = true;
    tensor->raw_data = (ProtobufCBinaryData){count * sizeof *values, (uint8_t *)values};
}

dk_status dk_unshare(dk_arena *arena, void *address, size_t bytes, size_t spare) {
    const void *shared = NULL;
    void *own = NULL;
    memcpy(&shared, address, sizeof shared);
    DK_TRY(dk_arena_take(arena, bytes + spare, 1, &own));
    if (bytes)
        memcpy(own, shared, bytes);
    memcpy(address, &own, sizeof own);
    return DK_OK;
}
