#include "provider/submodel.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"

#define ATTRIBUTE(kind) ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__##kind
#define BASE_MEMORY ((size_t)256 << 20)

static dk_status copy_bytes(dk_arena *arena, const void *from, size_t bytes, void *address) {
    void *copy = NULL;
    DK_TRY(dk_arena_take(arena, bytes, 1, &copy));
    memcpy(copy, from, bytes);
    memcpy(address, &copy, sizeof copy);
    return DK_OK;
}

#define COPY(arena, message, address) copy_bytes(arena, &(message), sizeof(message), address)

static dk_status copy_text(dk_arena *arena, const char *text, char **copy) {
    return copy_bytes(arena, text, strlen(text) + 1, copy);
}

static dk_status read_contents(dk_arena *arena, const OrtOpAttr *from, OrtOpAttrType type,
                               void **data, size_t *bytes) {
    /* With no room it fails, and tells how much it needs. */
    (void)!dk_from_ort(dk_ort->ReadOpAttr(from, type, NULL, 0, bytes));
    DK_TRY(dk_arena_take_zeros(arena, *bytes + 1, 1, data));
    return *bytes ? dk_from_ort(dk_ort->ReadOpAttr(from, type, *data, *bytes, bytes)) : DK_OK;
}

static dk_status copy_attribute(dk_arena *arena, const OrtOpAttr *from, Onnx__AttributeProto **to) {
    Onnx__AttributeProto made = ONNX__ATTRIBUTE_PROTO__INIT;
    OrtOpAttrType type = ORT_OP_ATTR_UNDEFINED;
    const char *name = NULL;
    void *data = NULL;
    size_t bytes = 0;
    DK_TRY_ORT(dk_ort->OpAttr_GetName(from, &name));
    DK_TRY_ORT(dk_ort->OpAttr_GetType(from, &type));
    DK_TRY(copy_text(arena, name, &made.name));
    made.has_type = true;
    switch (type) {
    case ORT_OP_ATTR_INT:
        made.type = ATTRIBUTE(INT);
        DK_TRY_ORT(dk_ort->ReadOpAttr(from, type, &made.i, sizeof made.i, &bytes));
        break;
    case ORT_OP_ATTR_FLOAT:
        made.type = ATTRIBUTE(FLOAT);
        DK_TRY_ORT(dk_ort->ReadOpAttr(from, type, &made.f, sizeof made.f, &bytes));
        break;
    case ORT_OP_ATTR_INTS:
        made.type = ATTRIBUTE(INTS);
        DK_TRY(read_contents(arena, from, type, &data, &bytes));
        made.ints = data;
        made.n_ints = bytes / sizeof *made.ints;
        break;
    case ORT_OP_ATTR_STRING:
        made.type = ATTRIBUTE(STRING);
        DK_TRY(read_contents(arena, from, type, &data, &bytes));
        made.s = (ProtobufCBinaryData){strlen(data), data};
        break;
    default:
        return dk_fail(DK_ERR_INPUT, "its attribute %.100s is of an unusual type", name);
    }
    return COPY(arena, made, to);
}

static dk_status copy_names(dk_arena *arena, const dk_view *view, const int *values, size_t count,
                            char ***names) {
    DK_TRY(dk_arena_take(arena, count, sizeof **names, names));
    for (size_t i = 0; i < count; i++)
        DK_TRY(copy_text(arena, values[i] == DK_NONE ? "" : view->values[values[i]].port.name,
                         &(*names)[i]));
    return DK_OK;
}

static dk_status copy_node(dk_arena *arena, const dk_view *view, const dk_view_node *node,
                           Onnx__NodeProto **to) {
    Onnx__NodeProto made = ONNX__NODE_PROTO__INIT;
    const OrtOpAttr **attributes = NULL;
    made.n_input = node->input_count;
    made.n_output = node->output_count;
    DK_TRY(copy_text(arena, node->name, &made.name));
    DK_TRY(copy_text(arena, node->type, &made.op_type));
    DK_TRY(copy_names(arena, view, node->inputs, made.n_input, &made.input));
    DK_TRY(copy_names(arena, view, node->outputs, made.n_output, &made.output));
    DK_TRY_ORT(dk_ort->Node_GetNumAttributes(node->handle, &made.n_attribute));
    DK_TRY(dk_arena_take(arena, made.n_attribute, sizeof(OrtOpAttr *), &attributes));
    DK_TRY(dk_arena_take(arena, made.n_attribute, sizeof(Onnx__AttributeProto *), &made.attribute));
    DK_TRY_ORT(dk_ort->Node_GetAttributes(node->handle, attributes, made.n_attribute));
    for (size_t i = 0; i < made.n_attribute; i++)
        DK_TRY(copy_attribute(arena, attributes[i], &made.attribute[i]));
    return COPY(arena, made, to);
}

static dk_status copy_constant(dk_arena *arena, const dk_view_value *value, bool borrows,
                               Onnx__TensorProto **to) {
    const dk_shape *shape = &value->port.shape;
    const size_t bytes = dk_shape_elements(shape) * dk_type_describe(value->port.type).bytes;
    Onnx__TensorProto made = ONNX__TENSOR_PROTO__INIT;
    made.data_type = (int32_t)value->port.type;
    made.n_dims = (size_t)shape->rank;
    made.raw_data = (ProtobufCBinaryData){bytes, (uint8_t *)value->data};
    /* The importer's own limit follows from the model's size. */
    arena->limit += bytes;
    arena->bytes += borrows ? bytes : 0;
    if (!borrows)
        DK_TRY(copy_bytes(arena, value->data, bytes, &made.raw_data.data));
    DK_TRY(copy_text(arena, value->port.name, &made.name));
    DK_TRY(COPY(arena, shape->dims, &made.dims));
    return COPY(arena, made, to);
}

static dk_status copy_port(dk_arena *arena, const dk_view_value *value, Onnx__ValueInfoProto **to) {
    Onnx__ValueInfoProto made = ONNX__VALUE_INFO_PROTO__INIT;
    Onnx__TypeProto type = ONNX__TYPE_PROTO__INIT;
    Onnx__TypeProto__Tensor tensor = ONNX__TYPE_PROTO__TENSOR__INIT;
    tensor.elem_type = DK_TYPE_FLOAT32;
    type.value_case = ONNX__TYPE_PROTO__VALUE_TENSOR_TYPE;
    DK_TRY(COPY(arena, tensor, &type.tensor_type));
    DK_TRY(COPY(arena, type, &made.type));
    DK_TRY(copy_text(arena, value->port.name, &made.name));
    return COPY(arena, made, to);
}

/* `known` marks the values that the graph already defines. */
static dk_status add_node(dk_arena *arena, const dk_view *view, const dk_view_node *node,
                          bool borrows, bool *known, Onnx__GraphProto *graph) {
    for (size_t i = 0; i < node->input_count; i++) {
        const dk_view_value *value = dk_view_input(view, node, i);
        if (!value || known[node->inputs[i]])
            continue;
        known[node->inputs[i]] = true;
        DK_TRY(value->data ? copy_constant(arena, value, borrows,
                                           &graph->initializer[graph->n_initializer++])
                           : copy_port(arena, value, &graph->input[graph->n_input++]));
    }
    for (size_t i = 0; i < node->output_count; i++)
        if (node->outputs[i] != DK_NONE)
            known[node->outputs[i]] = true;
    return copy_node(arena, view, node, &graph->node[graph->n_node++]);
}

static dk_status copy_graph(dk_arena *arena, const dk_view *view, dk_selection selection,
                            Onnx__GraphProto **to) {
    Onnx__GraphProto made = ONNX__GRAPH_PROTO__INIT;
    DK_AUTO_FREE bool *known = NULL;
    if (!dk_reserve(&known, &(size_t){0}, view->value_count + 1, sizeof *known))
        return dk_fail_memory();
    size_t operands = 0;
    for (size_t i = 0; i < selection.node_count; i++)
        operands += view->nodes[selection.nodes[i]].input_count;
    DK_TRY(dk_arena_take(arena, selection.node_count, sizeof(void *), &made.node));
    DK_TRY(dk_arena_take(arena, operands, sizeof(void *), &made.initializer));
    DK_TRY(dk_arena_take(arena, operands, sizeof(void *), &made.input));
    DK_TRY(dk_arena_take(arena, selection.output_count, sizeof(void *), &made.output));
    for (size_t i = 0; i < selection.node_count; i++)
        DK_TRY(add_node(arena, view, &view->nodes[selection.nodes[i]], selection.borrows, known,
                        &made));
    for (; made.n_output < selection.output_count; made.n_output++)
        DK_TRY(copy_port(arena, &view->values[selection.outputs[made.n_output]],
                         &made.output[made.n_output]));
    return COPY(arena, made, to);
}

dk_status dk_submodel_make(const dk_view *view, dk_selection selection, dk_model **model) {
    *model = calloc(1, sizeof **model);
    if (!*model)
        return dk_fail_memory();
    dk_arena *arena = &(*model)->arena;
    arena->limit = BASE_MEMORY;
    Onnx__ModelProto made = ONNX__MODEL_PROTO__INIT;
    Onnx__OperatorSetIdProto opset = ONNX__OPERATOR_SET_ID_PROTO__INIT;
    opset.version = view->opset;
    made.n_opset_import = 1;
    DK_TRY(dk_arena_take(arena, 1, sizeof(void *), &made.opset_import));
    DK_TRY(COPY(arena, opset, made.opset_import));
    DK_TRY(copy_graph(arena, view, selection, &made.graph));
    DK_TRY(COPY(arena, made, &(*model)->proto));
    return dk_model_analyse(*model);
}
