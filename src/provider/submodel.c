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

static dk_status copy_attributes(dk_arena *arena, const dk_view_node *node, Onnx__NodeProto *to) {
    const OrtOpAttr **attributes = NULL;
    DK_TRY_ORT(dk_ort->Node_GetNumAttributes(node->handle, &to->n_attribute));
    DK_TRY(dk_arena_take(arena, to->n_attribute, sizeof(OrtOpAttr *), &attributes));
    DK_TRY(dk_arena_take(arena, to->n_attribute, sizeof(void *), &to->attribute));
    DK_TRY_ORT(dk_ort->Node_GetAttributes(node->handle, attributes, to->n_attribute));
    for (size_t i = 0; i < to->n_attribute; i++)
        DK_TRY(copy_attribute(arena, attributes[i], &to->attribute[i]));
    return DK_OK;
}

/* A model under construction. */
typedef struct maker {
    const dk_view *view;
    dk_selection selection;
    dk_model *model;
    dk_arena *arena;
    Onnx__GraphProto graph;
    bool *known; /* marks the values that the graph already defines */
} maker;

static dk_status copy_names(const maker *m, const int *values, size_t count, char ***names) {
    DK_TRY(dk_arena_take(m->arena, count, sizeof **names, names));
    for (size_t i = 0; i < count; i++)
        DK_TRY(copy_text(m->arena, values[i] == DK_NONE ? "" : m->view->values[values[i]].port.name,
                         &(*names)[i]));
    return DK_OK;
}

/* With a `type`, the copy is that operator instead, and has no attributes. */
static dk_status copy_node(maker *m, const dk_view_node *node, const char *type) {
    dk_arena *arena = m->arena;
    Onnx__NodeProto made = ONNX__NODE_PROTO__INIT;
    made.n_input = node->input_count;
    made.n_output = node->output_count;
    DK_TRY(copy_text(arena, node->name, &made.name));
    DK_TRY(copy_text(arena, type ? type : node->type, &made.op_type));
    DK_TRY(copy_names(m, node->inputs, made.n_input, &made.input));
    DK_TRY(copy_names(m, node->outputs, made.n_output, &made.output));
    if (!type)
        DK_TRY(copy_attributes(arena, node, &made));
    return COPY(arena, made, &m->graph.node[m->graph.n_node++]);
}

static dk_status add_initializer(maker *m, const char *name, dk_type type, const dk_shape *shape,
                                 ProtobufCBinaryData data) {
    Onnx__TensorProto made = ONNX__TENSOR_PROTO__INIT;
    made.data_type = (int32_t)type;
    made.n_dims = (size_t)shape->rank;
    made.raw_data = data;
    DK_TRY(copy_text(m->arena, name, &made.name));
    DK_TRY(COPY(m->arena, shape->dims, &made.dims));
    return COPY(m->arena, made, &m->graph.initializer[m->graph.n_initializer++]);
}

static dk_status copy_constant(maker *m, const dk_view_value *value) {
    const dk_type type = dk_view_is_real(value) ? DK_TYPE_FLOAT32 : value->port.type;
    const size_t count = dk_shape_elements(&value->port.shape);
    ProtobufCBinaryData data = {count * dk_type_describe(type).bytes, (uint8_t *)value->data};
    /* The importer's own limit follows from the model's size. */
    m->arena->limit += data.len;
    if (type != value->port.type) {
        float *floats = NULL;
        DK_TRY(dk_arena_take(m->arena, count, sizeof *floats, &floats));
        dk_view_read_reals(value, 0, count, floats);
        data.data = (uint8_t *)floats;
    } else if (m->selection.store) {
        DK_TRY(copy_bytes(m->arena, value->data, data.len, &data.data));
    } else {
        m->arena->bytes += data.len;
    }
    return add_initializer(m, value->port.name, type, &value->port.shape, data);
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

static dk_status define_operands(maker *m, const dk_view_node *node, const dk_view_matrix *matrix) {
    for (size_t i = 0; i < node->input_count; i++) {
        const dk_view_value *value = dk_view_input(m->view, node, i);
        if (!value || m->known[node->inputs[i]] || (matrix && dk_matrix_takes_input(matrix, i)))
            continue;
        m->known[node->inputs[i]] = true;
        DK_TRY(value->data ? copy_constant(m, value)
                           : copy_port(m->arena, value, &m->graph.input[m->graph.n_input++]));
    }
    for (size_t i = 0; i < node->output_count; i++)
        if (node->outputs[i] != DK_NONE)
            m->known[node->outputs[i]] = true;
    return DK_OK;
}

static dk_status make_name(maker *m, const char *kind, char **name) {
    return dk_arena_text(m->arena, (const char **)name, "darknight/%s/%zu", kind, m->graph.n_node);
}

/* Turns the copy of a MatMulNBits into a MatMul, and an Add if it has a bias. */
static dk_status split_off_bias(maker *m, const dk_view_node *node, Onnx__NodeProto *product) {
    product->n_input = 2;
    if (!dk_view_input(m->view, node, DK_MATMUL_NBITS_BIAS))
        return DK_OK;
    DK_TRY(make_name(m, "product", product->output));
    DK_TRY(copy_node(m, node, "Add"));
    Onnx__NodeProto *sum = m->graph.node[m->graph.n_node - 1];
    sum->n_input = 2;
    sum->input[0] = product->output[0];
    sum->input[1] = sum->input[DK_MATMUL_NBITS_BIAS];
    return DK_OK;
}

static dk_status add_product(maker *m, const dk_view_node *node, const dk_view_matrix *matrix) {
    const bool outputs_first = dk_view_attribute(node, "transB", 0) != 0;
    dk_shape shape = {.rank = 2};
    shape.dims[outputs_first] = (int64_t)matrix->inputs;
    shape.dims[!outputs_first] = (int64_t)matrix->outputs;
    ProtobufCBinaryData data;
    DK_TRY(dk_matrix_store_add(m->selection.store, matrix, outputs_first, m->selection.in_branch,
                               m->model, &data));
    DK_TRY(copy_node(m, node, matrix->bits ? "MatMul" : NULL));
    Onnx__NodeProto *product = m->graph.node[m->graph.n_node - 1];
    DK_TRY(make_name(m, "weights", &product->input[1]));
    DK_TRY(add_initializer(m, product->input[1], DK_TYPE_FLOAT32, &shape, data));
    return matrix->bits ? split_off_bias(m, node, product) : DK_OK;
}

static dk_status add_node(maker *m, const dk_view_node *node) {
    dk_view_matrix matrix;
    const bool is_product = dk_matrix_of(m->view, node, &matrix);
    if (dk_view_output(m->view, node, 0)->is_transposed)
        return DK_OK;
    DK_TRY(define_operands(m, node, is_product ? &matrix : NULL));
    return is_product ? add_product(m, node, &matrix)
                      : copy_node(m, node, dk_view_is(node, "Cast") ? "Identity" : NULL);
}

static dk_status copy_graph(const dk_view *view, dk_selection selection, dk_model *model,
                            Onnx__GraphProto **to) {
    DK_AUTO_FREE bool *known = NULL;
    if (!dk_reserve(&known, &(size_t){0}, view->value_count + 1, sizeof *known))
        return dk_fail_memory();
    maker m = {view, selection, model, &model->arena, ONNX__GRAPH_PROTO__INIT, known};
    Onnx__GraphProto *made = &m.graph;
    size_t operands = 0;
    for (size_t i = 0; i < selection.node_count; i++)
        operands += view->nodes[selection.nodes[i]].input_count;
    DK_TRY(dk_arena_take(m.arena, 2 * selection.node_count, sizeof(void *), &made->node));
    DK_TRY(dk_arena_take(m.arena, operands, sizeof(void *), &made->initializer));
    DK_TRY(dk_arena_take(m.arena, operands, sizeof(void *), &made->input));
    DK_TRY(dk_arena_take(m.arena, selection.output_count, sizeof(void *), &made->output));
    for (size_t i = 0; i < selection.node_count; i++)
        DK_TRY(add_node(&m, &view->nodes[selection.nodes[i]]));
    for (; made->n_output < selection.output_count; made->n_output++)
        DK_TRY(copy_port(m.arena, &view->values[selection.outputs[made->n_output]],
                         &made->output[made->n_output]));
    return COPY(m.arena, m.graph, to);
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
    DK_TRY(copy_graph(view, selection, *model, &made.graph));
    DK_TRY(COPY(arena, made, &(*model)->proto));
    return dk_model_analyse(*model);
}
