/* A model's inputs and outputs as it declares them. */
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "model/model.h"
#include "model/ports.h"

/* Exporters write a free axis as a name, as nothing, as 0 or as -1. */
static int64_t declared_length(const Onnx__TensorShapeProto__Dimension *axis) {
    const bool fixed = axis->value_case == ONNX__TENSOR_SHAPE_PROTO__DIMENSION__VALUE_DIM_VALUE;
    return fixed && axis->dim_value > 0 ? axis->dim_value : -1;
}

dk_port dk_onnx_port(const Onnx__ValueInfoProto *info) {
    dk_port port = {.name = dk_onnx_text(info->name), .shape.rank = -1};
    const Onnx__TypeProto *type = info->type;
    if (!type || type->value_case != ONNX__TYPE_PROTO__VALUE_TENSOR_TYPE)
        return port;
    port.type = (dk_type)type->tensor_type->elem_type;
    const Onnx__TensorShapeProto *shape = type->tensor_type->shape;
    if (!shape || shape->n_dim > DK_MAX_RANK)
        return port;
    port.shape.rank = (int)shape->n_dim;
    for (int axis = 0; axis < port.shape.rank; axis++) {
        const Onnx__TensorShapeProto__Dimension *length = shape->dim[axis];
        port.shape.dims[axis] = declared_length(length);
        if (length->value_case == ONNX__TENSOR_SHAPE_PROTO__DIMENSION__VALUE_DIM_PARAM)
            port.axis_names[axis] = length->dim_param;
    }
    return port;
}

static dk_status add_ports(dk_model *model, Onnx__ValueInfoProto *const *infos, size_t count,
                           bool inputs, dk_ports *ports) {
    DK_TRY(dk_arena_take(&model->arena, count, sizeof *ports->list, &ports->list));
    DK_TRY(dk_arena_take(&model->arena, count, sizeof *ports->symbols, &ports->symbols));
    for (size_t i = 0; i < count; i++) {
        dk_port port = dk_onnx_port(infos[i]);
        const int symbol = dk_model_find_symbol(model, port.name);
        if (inputs && (symbol == DK_NO_SYMBOL || !model->symbols[symbol].input))
            continue;
        if (!inputs && !infos[i]->type)
            port.type = DK_TYPE_FLOAT32;
        ports->symbols[ports->count] = symbol;
        ports->list[ports->count++] = port;
    }
    return DK_OK;
}

dk_status dk_model_read_ports(dk_model *model) {
    const Onnx__GraphProto *graph = model->proto->graph;
    DK_TRY(add_ports(model, graph->input, graph->n_input, true, &model->inputs));
    return add_ports(model, graph->output, graph->n_output, false, &model->outputs);
}

static dk_status check_types(const dk_ports *ports, const char *kind) {
    for (const dk_port *port = ports->list; port < ports->list + ports->count; port++)
        if (!dk_type_describe(port->type).bytes)
            return dk_fail(DK_ERR_INPUT,
                           "the %s '%.100s' is not a tensor of floats, integers or booleans; "
                           "export the model with float32 or int64 there",
                           kind, port->name);
    return DK_OK;
}

dk_status dk_model_check_ports(const dk_model *model) {
    if (model->later_outputs_refusal)
        return dk_fail(DK_ERR_INPUT, "%s", model->later_outputs_refusal);
    DK_TRY(check_types(&model->inputs, "input"));
    return check_types(&model->outputs, "output");
}

bool dk_model_takes_samples(const dk_model *model) {
    const dk_symbol *input = &model->symbols[model->input];
    if (!input->input || !dk_onnx_is_real_type(dk_onnx_port(input->input).type))
        return false;
    for (const dk_symbol *other = model->symbols; other < model->symbols + model->symbol_count;
         other++)
        if (other != input && other->input && other->needed_by & DK_FIRST_OUTPUT)
            return false;
    return true;
}

bool dk_model_is_setting(const dk_model *model, size_t input) {
    return model->symbols[model->inputs.symbols[input]].is_setting;
}

const char *dk_model_first_setting(const dk_model *model) {
    for (size_t i = 0; i < model->inputs.count; i++)
        if (dk_model_is_setting(model, i))
            return model->inputs.list[i].name;
    return NULL;
}

static const dk_port *list_ports(const dk_ports *ports, size_t *count) {
    if (count)
        *count = ports ? ports->count : 0;
    return ports ? ports->list : NULL;
}

const dk_port *dk_model_inputs(const dk_model *model, size_t *count) {
    return list_ports(model ? &model->inputs : NULL, count);
}

const dk_port *dk_model_outputs(const dk_model *model, size_t *count) {
    return list_ports(model ? &model->outputs : NULL, count);
}
