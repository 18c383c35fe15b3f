/* Integer data that floats may not hold, such as ids before they are hashed.
 *
 * An input of 32 or 64 bits has a wide twin, and so has whatever is made of it by moves and plain
 * arithmetic. The float value is a checked copy of the twin. Steps that no output needs are pruned,
 * so an integer has to fit a float only where another operator reads it. */
#include "base/memory.h"
#include "model/lower/lowering.h"

static bool needs_twin(int type) {
    return type && dk_type_describe(type).bytes >= sizeof(int32_t);
}

static dk_shape wide_shape(const dk_shape *shape) {
    return (dk_shape){2, {(int64_t)dk_shape_elements(shape), 2}};
}

static bool has_room_for_twin(const dk_shape *shape) {
    return dk_shape_elements(shape) <= DK_MAX_ELEMENTS / 2;
}

bool dk_is_wide(const dk_lowering *lowering, const dk_tensor *tensor) {
    return !tensor->data && tensor->whole_type &&
           lowering->draft->values[tensor->value].twin != DK_NO_VALUE;
}

bool dk_are_wide(const dk_lowering *lowering, const dk_tensor *operands, int count) {
    bool any = false;
    for (int i = 0; i < count; i++) {
        if (!dk_whole_type(&operands[i]))
            return false;
        any |= dk_is_wide(lowering, &operands[i]);
    }
    return any;
}

/* Makes `step` a checked copy of `count` wide integers as floats. */
static dk_status make_narrowing(dk_arena *arena, size_t count, int type, dk_draft_step *step) {
    const dk_type_facts facts = dk_type_describe(type);
    DK_TRY(dk_arena_take(arena, 1, sizeof *step->node.integer, &step->node.integer));
    *step->node.integer = (dk_integer_params){
        .copies = true,
        .formula = {.shape = {1, {(int64_t)count}}, .reads = {{.strides = {1}}}},
        .wide_inputs = {true},
        .least = (int64_t)facts.least,
        .most = (int64_t)facts.most};
    step->node.op = DK_OP_INTEGER;
    step->node.onnx_type = "Cast";
    step->node.input_count = 1;
    return DK_OK;
}

dk_status dk_widen_input(dk_lowering *lowering, const dk_tensor *input, dk_graph_port *port) {
    dk_draft *draft = lowering->draft;
    const dk_shape stored = draft->values[input->value].value.shape;
    if (!needs_twin(input->whole_type) || !has_room_for_twin(&stored))
        return DK_OK;
    DK_TRY(dk_draft_add_value(draft, (dk_value){wide_shape(&stored), NULL}, &port->value));
    port->integer = true;
    dk_draft_step step = {.node.inputs = &port->value};
    DK_TRY(make_narrowing(&draft->arena, dk_shape_elements(&stored), input->whole_type, &step));
    DK_TRY(dk_arena_text(&draft->arena, &step.node.name, "%s", input->source));
    DK_TRY(dk_arena_text(&draft->arena, &step.node.bad_value_error,
                         "the input '%.100s' holds an integer past %d, so it would not stay exact",
                         input->source, DK_LARGEST_WHOLE));
    int unused = DK_NO_VALUE;
    DK_TRY(dk_draft_add_step(draft, &step, &stored, &unused));
    draft->steps[draft->step_count - 1].node.output = input->value;
    draft->values[input->value].producer = draft->step_count - 1;
    draft->values[input->value].twin = port->value;
    return DK_OK;
}

void dk_narrow_inputs(dk_draft *draft) {
    dk_draft_prune(draft);
    /* The first steps are those of dk_widen_input, in the order of the inputs. */
    dk_draft_step *narrowing = draft->steps;
    for (dk_graph_port *port = draft->inputs; port < draft->inputs + draft->input_count; port++) {
        if (!port->integer)
            continue;
        if (!narrowing->removed && draft->values[port->value].uses == 1) {
            narrowing->removed = true;
            port->integer = false;
            port->value = narrowing->node.output;
            draft->values[port->value].producer = DK_NO_STEP;
        }
        narrowing++;
    }
}

dk_status dk_move_twin(dk_draft *draft, const dk_draft_step *step, const dk_shape *stored,
                       int *twin) {
    const dk_op op = step->node.op;
    *twin = DK_NO_VALUE;
    if ((op != DK_OP_PERMUTE && op != DK_OP_CONCAT && op != DK_OP_GATHER) ||
        stored->rank == DK_MAX_RANK || !has_room_for_twin(stored))
        return DK_OK;
    const int moved = op == DK_OP_CONCAT ? step->node.input_count : 1;
    for (int i = 0; i < moved; i++)
        if (draft->values[step->node.inputs[i]].twin == DK_NO_VALUE)
            return DK_OK;
    dk_shape shape = *stored;
    shape.dims[shape.rank++] = 2;
    DK_TRY(dk_draft_add_step(draft, step, &shape, twin));
    dk_node *node = &draft->steps[draft->step_count - 1].node;
    for (int i = 0; i < moved; i++)
        node->inputs[i] = draft->values[node->inputs[i]].twin;
    if (op == DK_OP_GATHER)
        node->gather.inner *= 2;
    if (op != DK_OP_PERMUTE)
        return DK_OK;
    node->permute.offset *= 2;
    for (int axis = 0; axis < stored->rank; axis++)
        node->permute.strides[axis] *= 2;
    node->permute.strides[stored->rank] = 1;
    return DK_OK;
}

static dk_status store(dk_lowering *lowering, const dk_tensor *operand, dk_order order, int *value,
                       bool *wide) {
    dk_draft *draft = lowering->draft;
    *wide = operand->integer;
    if (operand->integer) {
        dk_tensor ordered;
        DK_TRY(dk_transpose(lowering, operand, order, &ordered));
        return dk_draft_add_value(draft, (dk_value){wide_shape(&ordered.shape), ordered.data},
                                  value);
    }
    DK_TRY(dk_store(lowering, operand, order, value));
    *wide = draft->values[*value].twin != DK_NO_VALUE;
    *value = *wide ? draft->values[*value].twin : *value;
    return DK_OK;
}

/* Past int64_t, a uint64 is refused. */
static void set_range(int type, dk_integer_params *params) {
    const dk_type_facts facts = dk_type_describe(type ? type : DK_TYPE_INT64);
    const bool is_signed = facts.least < 0;
    params->most = facts.bytes == sizeof(int64_t)   ? INT64_MAX
                   : facts.bytes != sizeof(int32_t) ? (int64_t)facts.most
                   : is_signed                      ? INT32_MAX
                                                    : UINT32_MAX;
    params->least = is_signed ? -params->most - 1 : 0;
}

/* Makes the result's value a checked copy of what it holds now, which becomes its twin. */
static dk_status narrow(dk_lowering *lowering, dk_tensor *result) {
    dk_draft *draft = lowering->draft;
    int twin = result->value;
    const dk_shape stored = draft->values[twin].value.shape;
    if (!has_room_for_twin(&stored))
        return dk_fail(DK_ERR_INPUT, "its result is past the limit of 2^30 integers");
    draft->values[twin].value.shape = wide_shape(&stored);
    dk_draft_step step = {.node.inputs = &twin};
    DK_TRY(make_narrowing(&draft->arena, dk_shape_elements(&stored), result->whole_type, &step));
    DK_TRY(dk_describe_range(lowering, step.node.integer->least, step.node.integer->most,
                             &step.node.bad_value_error));
    DK_TRY(dk_add_step(lowering, &step, &stored, &result->value));
    draft->values[result->value].twin = twin;
    return DK_OK;
}

dk_status dk_lower_wide(dk_lowering *lowering, dk_integer_params params, const dk_tensor *given,
                        int count, int type, dk_tensor *result) {
    dk_tensor y, operands[3];
    const dk_tensor *lead = NULL;
    DK_TRY(dk_broadcast_operands(given, count, operands, &lead, &y));
    const dk_order order = dk_stored_order(lowering, lead);
    const dk_shape sample = dk_sample_shape(lowering, &y);
    params.formula.shape = dk_shape_in_order(&sample, order);
    params.wide_output = needs_twin(type);
    set_range(type, &params);
    int inputs[3];
    for (int i = 0; i < count; i++) {
        DK_TRY(dk_align_batch(lowering, y.batch, &operands[i]));
        DK_TRY(store(lowering, &operands[i], order, &inputs[i], &params.wide_inputs[i]));
        params.formula.reads[i] =
            dk_broadcast_read(lowering, &operands[i], order, &params.formula.shape);
    }
    dk_draft_step step = {.node = {DK_OP_INTEGER, .inputs = inputs, .input_count = count}};
    DK_TRY(dk_arena_take(&lowering->draft->arena, 1, sizeof params, &step.node.integer));
    *step.node.integer = params;
    DK_TRY(dk_describe_range(lowering, params.least, params.most, &step.node.bad_value_error));
    DK_TRY(dk_emit(lowering, &step, order, &y));
    *result = y;
    result->whole_type = type;
    return params.wide_output ? narrow(lowering, result) : DK_OK;
}
