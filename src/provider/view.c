#include "provider/view.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/text.h"

#define STRING_TYPE ((dk_type)ONNX_TENSOR_ELEMENT_DATA_TYPE_STRING)

int dk_view_find(const dk_view *view, const char *name) {
    const json_t *index = json_object_get(view->by_name, name);
    return index ? (int)json_integer_value(index) : DK_NONE;
}

static dk_status read_port(const OrtValueInfo *info, dk_port *port) {
    const OrtTypeInfo *type = NULL;
    const OrtTensorTypeAndShapeInfo *tensor = NULL;
    *port = (dk_port){.shape.rank = -1};
    DK_TRY_ORT(dk_ort->GetValueInfoName(info, &port->name));
    if (dk_from_ort(dk_ort->GetValueInfoTypeInfo(info, &type)) != DK_OK || !type)
        return DK_OK;
    DK_TRY_ORT(dk_ort->CastTypeInfoToTensorInfo(type, &tensor));
    if (!tensor)
        return DK_OK;
    ONNXTensorElementDataType element = ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED;
    DK_TRY_ORT(dk_ort->GetTensorElementType(tensor, &element));
    DK_TRY(dk_ort_shape(tensor, &port->shape, port->axis_names));
    /* A tensor of too many axes counts as one of no known type. */
    port->type = port->shape.rank < 0 ? 0 : (dk_type)element;
    port->shape.rank = port->shape.rank ? port->shape.rank : -1;
    return DK_OK;
}

static dk_status read_constant(const OrtValueInfo *info, dk_view_value *value) {
    const OrtValue *initializer = NULL;
    DK_TRY_ORT(dk_ort->ValueInfo_IsConstantInitializer(info, &value->is_constant));
    if (value->is_constant && value->port.type && value->port.type != STRING_TYPE)
        DK_TRY_ORT(dk_ort->ValueInfo_GetInitializerValue(info, &initializer));
    if (!initializer)
        return DK_OK;
    DK_TRY_ORT(dk_ort->GetTensorSizeInBytes(initializer, &value->bytes));
    if (!dk_view_is_real(value) && value->port.type != DK_TYPE_INT64 &&
        value->port.type != DK_TYPE_UINT8)
        return DK_OK;
    dk_named_tensor tensor;
    DK_TRY(dk_ort_tensor(initializer, &tensor));
    value->port.shape = tensor.shape;
    value->data = dk_shape_is_valid(&tensor.shape) ? tensor.data : NULL;
    return DK_OK;
}

static dk_status add_value(dk_view *view, const OrtValueInfo *info, int *index) {
    dk_view_value value = {.producer = DK_NONE, .last_layer = DK_NONE};
    *index = DK_NONE;
    if (info)
        DK_TRY(read_port(info, &value.port));
    if (!info || !*value.port.name || (*index = dk_view_find(view, value.port.name)) != DK_NONE)
        return DK_OK;
    DK_TRY(read_constant(info, &value));
    *index = (int)view->value_count;
    if (!dk_reserve(&view->values, &view->value_capacity, view->value_count + 1, sizeof value) ||
        json_object_set_new_nocheck(view->by_name, value.port.name, json_integer(*index)))
        return dk_fail_memory();
    view->values[view->value_count++] = value;
    return DK_OK;
}

static dk_status add_values(dk_view *view, const OrtValueInfo **infos, size_t count,
                            int **indices) {
    DK_TRY(dk_arena_take(&view->arena, count, sizeof **indices, indices));
    for (size_t i = 0; i < count; i++)
        DK_TRY(add_value(view, infos[i], &(*indices)[i]));
    return DK_OK;
}

static dk_status read_operands(dk_view *view, dk_view_node *node) {
    size_t implicit = 0;
    DK_TRY_ORT(dk_ort->Node_GetNumInputs(node->handle, &node->input_count));
    DK_TRY_ORT(dk_ort->Node_GetNumImplicitInputs(node->handle, &implicit));
    DK_TRY_ORT(dk_ort->Node_GetNumOutputs(node->handle, &node->output_count));
    node->read_count = node->input_count + implicit;
    const OrtValueInfo **infos = NULL;
    DK_TRY(dk_arena_take(&view->arena, node->read_count + node->output_count,
                         sizeof(OrtValueInfo *), &infos));
    DK_TRY_ORT(dk_ort->Node_GetInputs(node->handle, infos, node->input_count));
    DK_TRY_ORT(dk_ort->Node_GetImplicitInputs(node->handle, infos + node->input_count, implicit));
    DK_TRY(add_values(view, infos, node->read_count, &node->inputs));
    DK_TRY_ORT(dk_ort->Node_GetOutputs(node->handle, infos, node->output_count));
    return add_values(view, infos, node->output_count, &node->outputs);
}

static dk_status read_bodies(dk_view *view, dk_view_node *node) {
    size_t count = 0;
    const OrtGraph **graphs = NULL;
    DK_TRY_ORT(dk_ort->Node_GetNumSubgraphs(node->handle, &count));
    if (count == 0)
        return DK_OK;
    DK_TRY(dk_arena_take(&view->arena, count, sizeof(OrtGraph *), &graphs));
    DK_TRY(dk_arena_take(&view->arena, count, sizeof *node->bodies, &node->bodies));
    DK_TRY_ORT(dk_ort->Node_GetSubgraphs(node->handle, graphs, count, NULL));
    for (size_t i = 0; i < count; i++)
        DK_TRY(dk_view_read(graphs[i], &node->bodies[node->body_count++]));
    return DK_OK;
}

static dk_status read_node(dk_view *view, dk_view_node *node) {
    const char *provider = NULL;
    DK_TRY_ORT(dk_ort->Node_GetName(node->handle, &node->name));
    DK_TRY_ORT(dk_ort->Node_GetOperatorType(node->handle, &node->type));
    DK_TRY_ORT(dk_ort->Node_GetDomain(node->handle, &node->domain));
    DK_TRY_ORT(dk_ort->Node_GetEpName(node->handle, &provider));
    node->taken = provider && *provider;
    node->ours = node->taken && strcmp(provider, DK_PROVIDER_NAME) == 0;
    DK_TRY(read_operands(view, node));
    for (size_t i = 0; i < node->read_count; i++)
        if (node->inputs[i] != DK_NONE)
            view->values[node->inputs[i]].readers++;
    for (size_t i = 0; i < node->output_count; i++) {
        dk_view_value *output = dk_view_output(view, node, i);
        if (output)
            output->producer = (int)(node - view->nodes);
        if (output && !*node->name)
            node->name = output->port.name;
    }
    return read_bodies(view, node);
}

static dk_status read_opset(const OrtGraph *graph, dk_view *view) {
    size_t count = 0;
    const char **domains = NULL;
    int64_t *versions = NULL;
    DK_TRY_ORT(dk_ort->Graph_GetNumOperatorSets(graph, &count));
    DK_TRY(dk_arena_take(&view->arena, count, sizeof *domains, &domains));
    DK_TRY(dk_arena_take(&view->arena, count, sizeof *versions, &versions));
    DK_TRY_ORT(dk_ort->Graph_GetOperatorSets(graph, domains, versions, count));
    for (size_t i = 0; i < count; i++)
        if (dk_onnx_is_standard_domain(domains[i]))
            view->opset = versions[i];
    return DK_OK;
}

static dk_status read_ports(const OrtGraph *graph, dk_view *view) {
    size_t inputs = 0;
    const OrtValueInfo **infos = NULL;
    DK_TRY_ORT(dk_ort->Graph_GetNumInputs(graph, &inputs));
    DK_TRY_ORT(dk_ort->Graph_GetNumOutputs(graph, &view->output_count));
    DK_TRY(
        dk_arena_take(&view->arena, inputs + view->output_count, sizeof(OrtValueInfo *), &infos));
    DK_TRY_ORT(dk_ort->Graph_GetInputs(graph, infos, inputs));
    if (inputs)
        DK_TRY(read_port(infos[0], &view->first_input));
    DK_TRY_ORT(dk_ort->Graph_GetOutputs(graph, infos, view->output_count));
    DK_TRY(add_values(view, infos, view->output_count, &view->outputs));
    for (size_t i = 0; i < view->output_count; i++)
        if (view->outputs[i] != DK_NONE)
            view->values[view->outputs[i]].is_output = true;
    return DK_OK;
}

static const OrtOpAttr *find_attribute(const dk_view_node *node, const char *name) {
    const OrtOpAttr *attribute = NULL;
    return dk_from_ort(dk_ort->Node_GetAttributeByName(node->handle, name, &attribute)) == DK_OK
               ? attribute
               : NULL;
}

static bool swaps_two_axes(const dk_view_node *node) {
    const OrtOpAttr *given = find_attribute(node, "perm");
    int64_t order[2] = {1, 0};
    size_t bytes = 0;
    return (!given || dk_from_ort(dk_ort->ReadOpAttr(given, ORT_OP_ATTR_INTS, order, sizeof order,
                                                     &bytes)) == DK_OK) &&
           order[0] == 1 && order[1] == 0;
}

/* ONNX Runtime folds these too, unless they are very large or it is told not to optimise. */
static void fold_transposed_weights(const dk_view *view, const dk_view_node *product) {
    dk_view_value *weights = dk_view_input(view, product, 1);
    if (!dk_view_is(product, "Gemm MatMul") || !weights || weights->producer == DK_NONE ||
        weights->readers != 1 || weights->is_output)
        return;
    const dk_view_node *maker = &view->nodes[weights->producer];
    const dk_view_value *source = dk_view_input(view, maker, 0);
    if (!dk_view_is(maker, "Transpose") || maker->taken || !source->data ||
        source->port.shape.rank != 2 || !swaps_two_axes(maker))
        return;
    weights->is_constant = weights->is_transposed = true;
    weights->port.shape = (dk_shape){2, {source->port.shape.dims[1], source->port.shape.dims[0]}};
}

dk_status dk_view_read(const OrtGraph *graph, dk_view *view) {
    *view = (dk_view){.arena.limit = SIZE_MAX / 2, .by_name = json_object()};
    if (!view->by_name)
        return dk_fail_memory();
    const OrtNode *parent = NULL;
    const OrtNode **handles = NULL;
    size_t count = 0;
    DK_TRY_ORT(dk_ort->Graph_GetParentNode(graph, &parent));
    const char *parent_type = "";
    if (parent)
        DK_TRY_ORT(dk_ort->Node_GetOperatorType(parent, &parent_type));
    view->is_body = parent;
    view->is_branch = strcmp(parent_type, "If") == 0;
    DK_TRY(read_opset(graph, view));
    DK_TRY_ORT(dk_ort->Graph_GetNumNodes(graph, &count));
    DK_TRY(dk_arena_take(&view->arena, count, sizeof(OrtNode *), &handles));
    DK_TRY(dk_arena_take_zeros(&view->arena, count, sizeof *view->nodes, &view->nodes));
    DK_TRY_ORT(dk_ort->Graph_GetNodes(graph, handles, count));
    view->node_count = (int)count;
    for (size_t i = 0; i < count; i++) {
        view->nodes[i].handle = handles[i];
        DK_TRY(read_node(view, &view->nodes[i]));
    }
    DK_TRY(read_ports(graph, view));
    for (size_t i = 0; i < count; i++)
        fold_transposed_weights(view, &view->nodes[i]);
    return DK_OK;
}

void dk_view_release(dk_view *view) {
    for (int i = 0; i < view->node_count; i++)
        for (size_t j = 0; j < view->nodes[i].body_count; j++)
            dk_view_release(&view->nodes[i].bodies[j]);
    json_decref(view->by_name);
    free(view->values);
    dk_arena_free(&view->arena);
    *view = (dk_view){0};
}

dk_view_value *dk_view_input(const dk_view *view, const dk_view_node *node, size_t index) {
    return index < node->read_count && node->inputs[index] != DK_NONE
               ? &view->values[node->inputs[index]]
               : NULL;
}

dk_view_value *dk_view_output(const dk_view *view, const dk_view_node *node, size_t index) {
    return index < node->output_count && node->outputs[index] != DK_NONE
               ? &view->values[node->outputs[index]]
               : NULL;
}

bool dk_view_is(const dk_view_node *node, const char *types) {
    const bool standard = dk_onnx_is_standard_domain(node->domain);
    char word[128] = "";
    dk_text_append(word, sizeof word, "%s%s%s", standard ? "" : node->domain, standard ? "" : ".",
                   node->type);
    for (const char *at = types; *at; at += *at == ' ') {
        const size_t length = strcspn(at, " ");
        if (length == strlen(word) && memcmp(at, word, length) == 0)
            return true;
        at += length;
    }
    return false;
}

const dk_view_value *dk_view_weights(const dk_view *view, const dk_view_node *node) {
    const dk_view_value *left = dk_view_input(view, node, 0), *right = dk_view_input(view, node, 1);
    if (!left || !right || left->is_constant == right->is_constant ||
        !dk_view_is(node, right->is_constant ? "Conv ConvTranspose Gemm MatMul " DK_MATMUL_NBITS
                                             : "Gemm MatMul"))
        return NULL;
    return right->is_constant ? right : left;
}

bool dk_view_is_real(const dk_view_value *value) {
    return value->port.type == DK_TYPE_FLOAT32 || value->port.type == DK_TYPE_FLOAT16;
}

bool dk_view_is_finite(const dk_view_value *value) {
    const size_t count = dk_shape_elements(&value->port.shape);
    return dk_first_not_finite(value->port.type, value->data, count) == count;
}

void dk_view_read_reals(const dk_view_value *value, size_t first, size_t count, float *to) {
    const dk_encoding encoding = dk_encoding_of(value->port.type);
    dk_encoded_to_floats(encoding, (const uint8_t *)value->data + first * encoding.bytes, count,
                         to);
}

bool dk_view_has_cache(const dk_view *view) {
    for (const dk_view_value *value = view->values; value < view->values + view->value_count;
         value++)
        if (value->is_output && strncmp(value->port.name, "present", strlen("present")) == 0)
            return true;
    return false;
}

bool dk_view_starts_with_batch(const dk_view *view, const dk_view_value *value) {
    const dk_port *a = &view->first_input, *b = &value->port;
    if (a->shape.rank < 1 || b->shape.rank < 1 || a->shape.dims[0] != b->shape.dims[0])
        return false;
    return a->shape.dims[0] >= 0 ||
           strcmp(dk_onnx_text(a->axis_names[0]), dk_onnx_text(b->axis_names[0])) == 0;
}

int64_t dk_view_attribute(const dk_view_node *node, const char *name, int64_t otherwise) {
    const OrtOpAttr *attribute = find_attribute(node, name);
    int64_t value = 0;
    size_t bytes = 0;
    const bool found =
        attribute && dk_from_ort(dk_ort->ReadOpAttr(attribute, ORT_OP_ATTR_INT, &value,
                                                    sizeof value, &bytes)) == DK_OK;
    return found ? value : otherwise;
}
