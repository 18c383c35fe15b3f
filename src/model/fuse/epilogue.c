#include "model/fuse/epilogue.h"

#include "model/fuse/rules.h"

/* In the order in which they run. */
typedef enum part { HEAD, RESIDUAL, ACTIVATION, MAX_POOL } part;

static part part_of(const dk_draft *draft, const dk_draft_step *step) {
    if (dk_is_binary(step, DK_BINARY_ADD) && dk_joins_equal_activations(draft, step))
        return RESIDUAL;
    if (step->node.op == DK_OP_ACTIVATION)
        return ACTIVATION;
    return step->node.op == DK_OP_POOL && !step->node.pool.average ? MAX_POOL : HEAD;
}

/* The head whose pass `step` could join through one of its inputs, or NULL. */
static const dk_draft_step *head_for(const dk_draft *draft, const dk_draft_step *step, int input) {
    const dk_draft_step *head = dk_sole_source(draft, step->node.inputs[input]);
    if (!head)
        return NULL;
    const part last = head->node.fused                            ? part_of(draft, head)
                      : head->node.activation.kind != DK_ACT_NONE ? ACTIVATION
                                                                  : HEAD;
    while (head->node.fused)
        head = dk_source(draft, head->node.inputs[head->node.fused_input]);
    return last < part_of(draft, step) ? head : NULL;
}

static void mark(const dk_draft *draft, const dk_epilogue_rules *rules, dk_draft_step *step) {
    dk_node *node = &step->node;
    const bool adds = part_of(draft, step) == RESIDUAL;
    const dk_draft_step *chosen = NULL;
    for (int input = 0; input < (adds ? 2 : 1); input++) {
        const dk_draft_step *head = head_for(draft, step, input);
        if (!head || !rules->takes(head, node, adds ? node->inputs[1 - input] : DK_NO_VALUE) ||
            (chosen && (head < chosen) != rules->earlier_head_wins))
            continue;
        chosen = head;
        node->fused = true;
        node->fused_input = input;
    }
}

void dk_mark_epilogues(dk_draft *draft, const dk_epilogue_rules *rules) {
    dk_draft_prune(draft);
    for (dk_draft_step *step = draft->steps; step < draft->steps + draft->step_count; step++)
        if (!step->removed && part_of(draft, step) != HEAD)
            mark(draft, rules, step);
}
