#include "train/program.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"

#define PAGE_BYTES ((size_t)4 << 20)
/* Every chunk pays for unblinding a weight gradient, so many weights call for larger pages. */
#define PAGE_PER_WEIGHT 32
#define MOST_PAGE_GROWTH 16

int dk_stage_input_count(const dk_stage *stage) {
    return stage->node->input_count + (stage->residual != DK_NO_VALUE);
}

int dk_stage_input(const dk_program *program, const dk_stage *stage, int index) {
    if (index == stage->node->input_count)
        return stage->residual;
    const int slot = program->slot_of[stage->node->inputs[index]];
    return program->model->graph->values[slot].constant ? DK_NO_VALUE : slot;
}

int dk_stage_gradient_input(const dk_program *program, const dk_stage *stage, int index) {
    const int slot = dk_stage_input(program, stage, index);
    return slot != DK_NO_VALUE && program->slots[slot].has_gradient &&
                   dk_node_passes_gradient(stage->node, index)
               ? slot
               : DK_NO_VALUE;
}

static void find_slots(dk_program *program) {
    const dk_graph *graph = program->model->graph;
    for (int value = 0; value < graph->value_count; value++) {
        program->slot_of[value] = value;
        program->slots[value].elements = dk_shape_elements(&graph->values[value].shape);
    }
    for (const dk_node *node = graph->nodes; node < graph->nodes + graph->node_count; node++)
        if (node->op == DK_OP_RESHAPE)
            program->slot_of[node->output] = program->slot_of[node->inputs[0]];
    for (size_t i = graph->input_count; i-- > 0;)
        if (graph->inputs[i].value != DK_NO_VALUE)
            program->input = graph->inputs[i].value;
    program->output = program->slot_of[graph->output];
}

static size_t adapter_floats(const dk_trainable *model, const dk_learner *learner) {
    size_t floats = 0;
    for (int i = 0; i < learner->part_count; i++) {
        const int adapter = model->parameters[learner->parts[i]].adapter;
        floats += adapter == DK_NO_PARAMETER ? 0 : model->parameters[adapter].count;
    }
    return floats;
}

static dk_stage begin_stage(const dk_program *program, int n) {
    const dk_node *node = &program->model->graph->nodes[n];
    dk_stage stage = {.kind = DK_STAGE_NODE,
                      .node = node,
                      .learner = &program->model->learners[n],
                      .input = program->slot_of[node->inputs[0]],
                      .residual = DK_NO_VALUE,
                      .unpooled = DK_NO_VALUE,
                      .output = node->output,
                      .clip = {-INFINITY, INFINITY}};
    if (node->op == DK_OP_LINEAR) {
        stage.kind = DK_STAGE_LINEAR;
        stage.channels = (size_t)node->linear.conv.out_c;
        stage.adapter_floats = adapter_floats(program->model, stage.learner);
    } else if (node->op == DK_OP_NORM) {
        stage.channels = node->norm.length;
    } else if (stage.learner->kind == DK_LEARNER_NORM) {
        stage.kind = DK_STAGE_NORM;
        stage.channels = node->affine.channels;
    } else if (stage.learner->kind == DK_LEARNER_DROPOUT) {
        stage.kind = DK_STAGE_DROPOUT;
    } else if (node->op == DK_OP_POOL && !node->pool.average) {
        stage.kind = DK_STAGE_MAX_POOL;
        stage.pool = &node->pool;
    }
    return stage;
}

/* Takes the stage that a fused node joins out of the list, and adds the node to it. */
static dk_stage extend_stage(dk_program *program, const dk_node *node) {
    dk_stage *const last = program->stages + --program->stage_count;
    dk_stage *found = last;
    while (found->output != program->slot_of[node->inputs[node->fused_input]])
        found--;
    dk_stage stage = *found;
    memmove(found, found + 1, (size_t)(last - found) * sizeof *found);
    if (node->op == DK_OP_ACTIVATION) {
        stage.clipped = true;
        stage.clip = (dk_clip){node->activation.alpha, node->activation.beta};
    } else if (node->op == DK_OP_POOL) {
        stage.pool = &node->pool;
        stage.unpooled = stage.output;
    } else {
        stage.residual = program->slot_of[node->inputs[1 - node->fused_input]];
    }
    stage.output = node->output;
    return stage;
}

/* A stage runs in the place of its last node, where its residual is ready. */
static void make_stages(dk_program *program) {
    const dk_graph *graph = program->model->graph;
    for (int n = 0; n < graph->node_count; n++) {
        const dk_node *node = &graph->nodes[n];
        if (node->op == DK_OP_RESHAPE)
            continue;
        const dk_stage stage = node->fused ? extend_stage(program, node) : begin_stage(program, n);
        program->stages[program->stage_count++] = stage;
    }
}

static dk_status trace_gradients(dk_program *program, size_t index) {
    const dk_stage *stage = &program->stages[index];
    dk_slot *output = &program->slots[stage->output];
    output->has_gradient = stage->adapter_floats > 0;
    for (dk_parameter_role role = 0; role < DK_ROLE_COUNT; role++)
        output->has_gradient |= dk_stage_trains(program, stage, role);
    for (int i = 0; i < dk_stage_input_count(stage); i++) {
        const int slot = dk_stage_input(program, stage, i);
        if (slot == DK_NO_VALUE)
            continue;
        program->slots[slot].last_reader = index;
        output->has_gradient |= dk_stage_gradient_input(program, stage, i) != DK_NO_VALUE;
    }
    if (!output->has_gradient)
        return DK_OK;
    if (!dk_node_has_backward(stage->node))
        return dk_fail(DK_ERR_INPUT,
                       "%s '%s' runs in inference only: training cannot differentiate it; --freeze "
                       "the layers before it",
                       stage->node->onnx_type, stage->node->name);
    const size_t scratch = dk_round_up(dk_node_scratch_floats(stage->node), DK_ALIGNMENT);
    program->thread_floats = DK_MAX(program->thread_floats, scratch);
    program->shared_floats =
        DK_MAX(program->shared_floats, (1 + DK_ADAPTER_TASKS) * stage->adapter_floats);
    const bool is_node = stage->kind == DK_STAGE_NODE;
    const bool reads_all = is_node && dk_node_backward_reads_inputs(stage->node);
    output->saved |=
        dk_stage_gates_by_output(stage) || (is_node && dk_node_backward_reads_output(stage->node));
    program->slots[stage->input].saved |= stage->kind == DK_STAGE_NORM || stage->adapter_floats ||
                                          dk_stage_trains(program, stage, DK_ROLE_WEIGHTS);
    for (int i = 0; reads_all && i < stage->node->input_count; i++)
        program->slots[program->slot_of[stage->node->inputs[i]]].saved = true;
    return DK_OK;
}

static void widen_page(dk_program *program, int index, size_t bytes, size_t batch) {
    if (index == DK_NO_VALUE)
        return;
    dk_slot *slot = &program->slots[index];
    slot->page_samples = DK_MAX(slot->page_samples, 4);
    while (slot->page_samples < batch &&
           2 * slot->page_samples * slot->elements * sizeof(float) <= bytes)
        slot->page_samples *= 2;
}

static size_t narrowed(const dk_program *program, size_t chunk, int slot) {
    return slot == DK_NO_VALUE ? chunk : DK_MIN(chunk, program->slots[slot].page_samples);
}

static void cut(dk_program *program, size_t batch, size_t page_bytes) {
    dk_stage *const end = program->stages + program->stage_count;
    for (int slot = 0; slot < program->model->graph->value_count; slot++)
        widen_page(program, slot, page_bytes, batch);
    for (const dk_stage *stage = program->stages; stage < end; stage++) {
        if (stage->kind != DK_STAGE_LINEAR)
            continue;
        const size_t weight_bytes = dk_conv_weights(&stage->node->linear.conv) * sizeof(float);
        const size_t bytes = DK_MIN(PAGE_PER_WEIGHT * weight_bytes, MOST_PAGE_GROWTH * page_bytes);
        widen_page(program, stage->input, bytes, batch);
        widen_page(program, stage->unpooled, bytes, batch);
        widen_page(program, stage->output, bytes, batch);
    }
    for (dk_stage *stage = program->stages; stage < end; stage++) {
        stage->chunk =
            narrowed(program, program->slots[stage->output].page_samples, stage->unpooled);
        for (int i = 0; i < dk_stage_input_count(stage); i++)
            stage->chunk = narrowed(program, stage->chunk, dk_stage_input(program, stage, i));
    }
}

dk_status dk_program_build(const dk_trainable *model, const bool *trained, size_t batch,
                           size_t page_bytes, dk_program *program) {
    const dk_graph *graph = model->graph;
    const size_t values = (size_t)graph->value_count, nodes = (size_t)graph->node_count + 1;
    *program = (dk_program){.model = model,
                            .trained = trained,
                            .slot_of = calloc(values, sizeof(int)),
                            .slots = calloc(values, sizeof(dk_slot)),
                            .stages = calloc(nodes, sizeof(dk_stage))};
    if (!program->slot_of || !program->slots || !program->stages)
        return dk_fail_memory();
    find_slots(program);
    make_stages(program);
    for (size_t i = 0; i < program->stage_count; i++)
        DK_TRY(trace_gradients(program, i));
    cut(program, batch, page_bytes ? page_bytes : PAGE_BYTES);
    return DK_OK;
}

void dk_program_free(dk_program *program) {
    free(program->slot_of);
    free(program->slots);
    free(program->stages);
    *program = (dk_program){0};
}
