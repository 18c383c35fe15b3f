/* Takes the model's nodes in order, and hands each to its operator's function. */
#include "model/lower/lowering.h"

#include "base/memory.h"

dk_status dk_define_symbol(dk_lowering *lowering, int index) {
    const dk_symbol *symbol = &lowering->draft->model->symbols[index];
    dk_tensor *tensor = &lowering->tensors[index];
    if (tensor->defined)
        return DK_OK;
    if (!symbol->initializer)
        return dk_fail(DK_ERR_INPUT, "'%.100s' is an optional output of %s that is not supported",
                       symbol->name, symbol->producer ? symbol->producer->op_type : "a node");
    const dk_status status = dk_decode(lowering, symbol->initializer, tensor);
    tensor->initializer = symbol->initializer;
    return status == DK_OK ? DK_OK : dk_fail_in(status, "the tensor '%.100s'", symbol->name);
}

static dk_status lower_call(dk_lowering *lowering, const dk_resolved_node *call) {
    lowering->call = call;
    lowering->variant = call->definition->variant;
    lowering->inference_only = lowering->evaluated = false;
    const size_t operands = call->definition->takes == DK_DATA_BRANCHES ? 1 : call->node->n_input;
    for (size_t i = 0; i < operands; i++)
        if (call->inputs[i] != DK_NO_SYMBOL)
            DK_TRY(dk_define_symbol(lowering, call->inputs[i]));
    const bool variadic = call->definition->takes == DK_DATA_ANYWHERE;
    const size_t required =
        DK_MAX((size_t)call->definition->required_inputs, variadic ? call->node->n_input : 0);
    for (size_t i = 0; i < required; i++)
        if (!dk_operand(lowering, i))
            return dk_fail(DK_ERR_INPUT, "its input %zu is missing", i + 1);
    DK_TRY(dk_admit_integers(lowering));
    const dk_status status = call->definition->lower(lowering);
    if (lowering->mistyped_attribute)
        return dk_fail(DK_ERR_INPUT, "its attribute %s has the wrong type",
                       lowering->mistyped_attribute);
    return status == DK_OK ? dk_type_results(lowering) : status;
}

static dk_status lower_if_taken(dk_lowering *lowering, const dk_resolved_node *call) {
    bool taken = false;
    DK_TRY(dk_scope_is_taken(lowering, call->scope, &taken));
    if (!taken)
        return DK_OK;
    dk_draft *draft = lowering->draft;
    const size_t blocks = draft->arena.count;
    const int steps = draft->step_count, values = draft->value_count;
    DK_TRY(lower_call(lowering, call));
    if (draft->step_count > steps)
        return DK_OK;
    draft->value_count = values;
    return dk_release_scratch(lowering, blocks);
}

dk_status dk_lower_calls(dk_lowering *lowering, int count) {
    const dk_resolved_node *calls = lowering->draft->model->calls;
    for (const dk_resolved_node *call = calls; call < calls + count; call++) {
        const dk_status status = lower_if_taken(lowering, call);
        if (status != DK_OK)
            return dk_fail_in(status, "%s '%.100s'", call->node->op_type,
                              dk_onnx_node_name(call->node));
    }
    return DK_OK;
}
