#include "infer/inherit.h"

#include <string.h>

#include "base/memory.h"

static bool is_laid_out_for(const dk_layer *layer, dk_policy policy) {
    const dk_offloaded *tile = layer->offloaded.tiles;
    return !tile || (tile->blind.policy.rows == policy.rows &&
                     tile->blind.policy.nonnegative == policy.nonnegative &&
                     tile->blind.policy.streamed == policy.streamed);
}

static bool serves(const dk_layer *layer, const dk_step *before, const dk_step *step,
                   const dk_policy *policy) {
    bool same = !dk_layer_is_empty(layer) && before->place == step->place && !step->part &&
                before->siblings == step->siblings &&
                is_laid_out_for(layer, dk_step_policy(step, policy)) &&
                (!step->watched || dk_layer_norms(layer)->rows);
    for (size_t i = 0; same && i <= step->siblings; i++)
        same = dk_linear_same_product(before[i].node, step[i].node);
    return same;
}

bool dk_inherits_offloaded(const dk_schedule *schedule, const dk_policy *policy,
                           const dk_schedule *old, const dk_layer *old_layers) {
    const int count = old->graph->node_count;
    DK_AUTO_FREE bool *taken = dk_alloc((size_t)count + 1, sizeof *taken);
    if (!taken)
        return false;
    memset(taken, 0, (size_t)count);
    for (int i = 0, at = 0; i < schedule->graph->node_count; i++) {
        const dk_step *step = &schedule->steps[i];
        bool found = !dk_step_sends(step);
        for (int tried = 0; !found && tried < count; tried++, at = (at + 1) % count) {
            found = !taken[at] && serves(&old_layers[at], &old->steps[at], step, policy);
            taken[at] |= found;
        }
        if (!found)
            return false;
    }
    return true;
}

/* Layers mostly come in the same order as before, so each search starts after the last match. */
void dk_inherit_layers(const dk_schedule *schedule, const dk_policy *policy, dk_layer *layers,
                       const dk_schedule *old, dk_layer *old_layers) {
    const int count = old_layers ? old->graph->node_count : 0;
    for (int i = 0, at = 0; i < schedule->graph->node_count; i++) {
        const dk_step *step = &schedule->steps[i];
        for (int tried = 0; step->node->op == DK_OP_LINEAR && tried < count; tried++) {
            const dk_step *before = &old->steps[at];
            dk_layer *layer = &old_layers[at];
            at = (at + 1) % count;
            if (!serves(layer, before, step, policy))
                continue;
            layers[i] = *layer;
            *layer = (dk_layer){0};
            dk_linear_attach(&layers[i].offloaded, step->node);
            break;
        }
    }
}
