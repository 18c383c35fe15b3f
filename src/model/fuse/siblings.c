/* Brings matrix products with one input together, such as the query, key and value layers, so that
 * the planner can blind and send that input once. */
#include "base/memory.h"
#include "model/fuse/rules.h"

dk_status dk_gather_siblings(dk_draft *draft) {
    /* For each value, the latest product that reads it. */
    DK_AUTO_FREE dk_draft_step **readers = NULL;
    if (!dk_reserve(&readers, &(size_t){0}, (size_t)draft->value_count + 1, sizeof(void *)))
        return dk_fail_memory();
    dk_draft_prune(draft);
    for (dk_draft_step *step = draft->steps; step < draft->steps + draft->step_count; step++) {
        if (step->removed || !dk_are_siblings(&step->node, &step->node))
            continue;
        dk_draft_step **latest = &readers[step->node.inputs[0]];
        if (*latest && dk_are_siblings(&(*latest)->node, &step->node)) {
            (*latest)->next_sibling = step;
            step->follows_sibling = true;
        }
        *latest = step;
    }
    return DK_OK;
}
