#include "infer/arena.h"

#include "base/memory.h"

#define FLOATS_IN_A_LINE (DK_ALIGNMENT / sizeof(float))

static bool writes(const dk_step *step) {
    return step->place == DK_PLACE_TRUSTED || step->place == DK_PLACE_WORKERS;
}

/* In a chain the weights leave the cache between samples, and outside one the values do. */
static bool can_be_chained(const dk_step *step) {
    if (step->node->op != DK_OP_LINEAR)
        return true;
    const dk_conv *conv = &step->node->linear.conv;
    const size_t values = (dk_conv_inputs(conv) + dk_conv_outputs(conv)) * step->node->linear.items;
    return step->place == DK_PLACE_TRUSTED ? dk_conv_weights(conv) <= values : step->by_sample;
}

/* A value that is not passing must last to the end of the chain that reads it, since later samples
 * are yet to come. */
static void find_chains(dk_schedule *schedule, int *last_use) {
    const int count = schedule->graph->node_count;
    for (int i = count - 1, end = count; i >= 0; i--) {
        dk_step *step = &schedule->steps[i];
        if (!can_be_chained(step)) {
            end = i;
            continue;
        }
        step->chain_end = end;
        if (writes(step))
            schedule->homes[dk_step_output(step)].passing = last_use[dk_step_output(step)] < end;
    }
    for (int v = 0; v < schedule->graph->value_count; v++)
        if (!schedule->homes[v].passing && last_use[v] >= 0 && last_use[v] < count)
            last_use[v] = DK_MAX(last_use[v], schedule->steps[last_use[v]].chain_end - 1);
}

static size_t floats_of(const dk_schedule *schedule, int value) {
    return dk_round_up(dk_shape_elements(&schedule->graph->values[value].shape), FLOATS_IN_A_LINE);
}

/* One of the arena's two parts, with its live values in order of offset. */
typedef struct part {
    dk_schedule *schedule;
    bool passing;
    int *live;
    size_t live_count, floats;
} part;

/* Puts a value in the first gap. A step's output never overlaps its inputs, so the step can be run
 * again after a fault. */
static void house(part *p, int value) {
    dk_home *homes = p->schedule->homes;
    if (value == DK_NO_VALUE || homes[value].passing != p->passing)
        return;
    for (size_t i = 0; i < p->live_count; i++)
        if (p->live[i] == value)
            return;
    const size_t floats = floats_of(p->schedule, value);
    size_t offset = 0;
    size_t at = 0;
    for (; at < p->live_count && homes[p->live[at]].offset < offset + floats; at++)
        offset = homes[p->live[at]].offset + floats_of(p->schedule, p->live[at]);
    for (size_t i = p->live_count++; i > at; i--)
        p->live[i] = p->live[i - 1];
    p->live[at] = value;
    homes[value].offset = offset;
    p->floats = DK_MAX(p->floats, offset + floats);
}

/* One sample may then go through the graph a second time. It needs its inputs, and must not
 * overwrite the outputs of the others. */
static bool may_run_again(const dk_schedule *schedule) {
    return schedule->offloaded_layers > 0;
}

static size_t lay_out(part p, const int *last_use) {
    const dk_graph *graph = p.schedule->graph;
    for (size_t i = 0; i < graph->input_count; i++)
        house(&p, graph->inputs[i].value);
    for (int i = 0; may_run_again(p.schedule) && i < graph->node_count; i++)
        if (writes(&p.schedule->steps[i]) &&
            last_use[dk_step_output(&p.schedule->steps[i])] == graph->node_count)
            house(&p, dk_step_output(&p.schedule->steps[i]));
    for (int i = 0; i < graph->node_count; i++) {
        if (writes(&p.schedule->steps[i]))
            house(&p, dk_step_output(&p.schedule->steps[i]));
        size_t kept = 0;
        for (size_t j = 0; j < p.live_count; j++)
            if (last_use[p.live[j]] > i)
                p.live[kept++] = p.live[j];
        p.live_count = kept;
    }
    return p.floats;
}

void dk_lay_out_arena(dk_schedule *schedule, int *last_use, int *scratch) {
    const dk_graph *graph = schedule->graph;
    for (size_t i = 0; may_run_again(schedule) && i < graph->input_count; i++)
        if (graph->inputs[i].value != DK_NO_VALUE)
            last_use[graph->inputs[i].value] = graph->node_count;
    find_chains(schedule, last_use);
    schedule->arena_floats = lay_out((part){schedule, false, scratch, 0, 0}, last_use);
    schedule->passing_floats = lay_out((part){schedule, true, scratch, 0, 0}, last_use);
}
