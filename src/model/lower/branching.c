/* If, on a condition that is known when the model is lowered. Only the branch taken is lowered, so
 * what workers see cannot depend on the data. */
#include "model/lower/lowering.h"

static bool is_true(const dk_tensor *condition) {
    return condition->data && dk_elements(condition) == 1 && dk_number_at(condition, 0) != 0;
}

dk_status dk_scope_is_taken(dk_lowering *lowering, int scope, bool *taken) {
    const dk_scope *scopes = lowering->draft->model->scopes;
    *taken = true;
    for (; *taken && scope > 0; scope = scopes[scope].parent) {
        const int condition = scopes[scope].condition;
        /* It is left undefined inside a branch that is not taken. */
        if (lowering->draft->model->symbols[condition].initializer)
            DK_TRY(dk_define_symbol(lowering, condition));
        *taken = is_true(&lowering->tensors[condition]) == scopes[scope].taken_if;
    }
    return DK_OK;
}

static dk_status lower_if(dk_lowering *lowering) {
    const dk_tensor *condition = dk_operand(lowering, 0);
    if (!condition->data || dk_elements(condition) != 1)
        return dk_fail(DK_ERR_INPUT, "its condition must be one constant");
    const size_t results = lowering->call->node->n_output;
    const size_t first = is_true(condition) ? 1 : 1 + results;
    for (size_t i = 0; i < results; i++) {
        DK_TRY(dk_define_symbol(lowering, lowering->call->inputs[first + i]));
        *dk_result(lowering, i) = *dk_operand(lowering, first + i);
        if (!lowering->source)
            lowering->source = dk_operand(lowering, first + i)->source;
    }
    return DK_OK;
}

const dk_operator dk_branching_operators[] = {
    {"If", lower_if, 1, DK_DATA_BRANCHES, 0},
    {0},
};
