#include "train/program.h"

#include <math.h>

#include "base/memory.h"

#define PAGE_BYTES ((size_t)4 << 20)
/* Every chunk pays for unblinding a weight gradient, so many weights call for larger pages. */
#define PAGE_PER_WEIGHT 32
#define MOST_PAGE_GROWTH 16

#define UNREAD (-1)
#define MANY_READERS (-2)

typedef struct fuser {
    dk_program *program;
    const dk_graph *graph;
    int *reader;  /* for each slot: its one node, UNREAD or MANY_READERS */
    bool *taken;  /* for each node */
    int position; /* the last node of the stage that is being made */
} fuser;

int dk_stage_input_count(const dk_stage *stage) {
    return stage->node->input_count + (stage->residual != DK_NO_VALUE);
}

int dk_stage_input(const dk_program *program, const dk_stage *stage, int index) {
    if (index == stage->node->input_count)
        return stage->residual;
    const int slot = program->slot_of[stage->node->inputs[index]];
    return program->model->graph->values[slot].constant ? DK_NO_VALUE : slot;
}

static void find_slots(fuser *f) {
    dk_program *program = f->program;
    for (int value = 0; value < f->graph->value_count; value++) {
        program->slot_of[value] = value;
        program->slots[value].elements = dk_shape_elements(&f->graph->values[value].shape);
        f->reader[value] = UNREAD;
    }
    for (int n = 0; n < f->graph->node_count; n++) {
        const dk_node *node = &f->graph->nodes[n];
        f->taken[n] = node->op == DK_OP_RESHAPE;
        if (f->taken[n])
            program->slot_of[node->output] = program->slot_of[node->inputs[0]];
        for (int i = 0; !f->taken[n] && i < node->input_count; i++) {
            int *reader = &f->reader[program->slot_of[node->inputs[i]]];
            *reader = *reader == UNREAD ? n : MANY_READERS;
        }
    }
    program->input = program->slot_of[f->graph->input];
    program->output = program->slot_of[f->graph->output];
}

/* The only node that reads the stage's output, if it is of the given kind and still free. */
static const dk_node *follower(const fuser *f, const dk_stage *stage, dk_op op) {
    const int n = f->reader[stage->output];
    return n >= 0 && !f->taken[n] && f->graph->nodes[n].op == op ? &f->graph->nodes[n] : NULL;
}

static void absorb(fuser *f, dk_stage *stage, const dk_node *node) {
    f->position = (int)(node - f->graph->nodes);
    f->taken[f->position] = true;
    stage->output = node->output;
}

static void fuse_clip(fuser *f, dk_stage *stage) {
    const dk_node *node = follower(f, stage, DK_OP_ACTIVATION);
    if (!node || node->activation.kind != DK_ACT_CLIP)
        return;
    stage->clipped = true;
    stage->clip = (dk_clip){node->activation.alpha, node->activation.beta};
    absorb(f, stage, node);
}

static void fuse_max_pool(fuser *f, dk_stage *stage) {
    const dk_node *node = follower(f, stage, DK_OP_POOL);
    if (!node || node->pool.average || node->pool.channels != stage->channels)
        return;
    stage->pool = &node->pool;
    stage->unpooled = stage->output;
    absorb(f, stage, node);
}

static void fuse_residual(fuser *f, dk_stage *stage) {
    const dk_node *node = follower(f, stage, DK_OP_BINARY);
    if (!node || node->binary != DK_BINARY_ADD)
        return;
    const dk_program *program = f->program;
    const int other =
        program->slot_of[node->inputs[program->slot_of[node->inputs[0]] == stage->output]];
    const size_t elements = program->slots[node->output].elements;
    if (f->graph->values[other].constant || other == stage->input ||
        program->slots[other].elements != elements ||
        program->slots[stage->output].elements != elements)
        return;
    stage->residual = other;
    absorb(f, stage, node);
}

static dk_stage make_stage(fuser *f, int n) {
    const dk_node *node = &f->graph->nodes[n];
    dk_stage stage = {.kind = DK_STAGE_NODE,
                      .node = node,
                      .learner = &f->program->model->learners[n],
                      .input = f->program->slot_of[node->inputs[0]],
                      .residual = DK_NO_VALUE,
                      .unpooled = DK_NO_VALUE,
                      .clip = {-INFINITY, INFINITY}};
    absorb(f, &stage, node);
    if (node->op == DK_OP_LINEAR) {
        stage.kind = DK_STAGE_LINEAR;
        stage.channels = (size_t)node->linear.conv.out_c;
        fuse_clip(f, &stage);
        fuse_max_pool(f, &stage);
    } else if (stage.learner->kind == DK_LEARNER_NORM) {
        stage.kind = DK_STAGE_NORM;
        stage.channels = node->affine.channels;
        fuse_residual(f, &stage);
        fuse_clip(f, &stage);
    } else if (stage.learner->kind == DK_LEARNER_DROPOUT) {
        stage.kind = DK_STAGE_DROPOUT;
    } else if (node->op == DK_OP_POOL && !node->pool.average) {
        stage.kind = DK_STAGE_MAX_POOL;
        stage.pool = &node->pool;
    }
    return stage;
}

/* A stage runs where its last node stood, for only then is its residual sure to be ready. */
static void make_stages(fuser *f) {
    dk_program *program = f->program;
    for (int n = 0; n < f->graph->node_count; n++) {
        if (f->taken[n])
            continue;
        const dk_stage stage = make_stage(f, n);
        program->stages[f->position] = stage;
    }
    for (int n = 0; n < f->graph->node_count; n++)
        if (program->stages[n].node)
            program->stages[program->stage_count++] = program->stages[n];
}

static void trace_gradients(dk_program *program, size_t index) {
    const dk_stage *stage = &program->stages[index];
    dk_slot *output = &program->slots[stage->output];
    for (dk_parameter_role role = 0; role < DK_ROLE_COUNT; role++)
        output->has_gradient |= dk_stage_trains(program, stage, role);
    for (int i = 0; i < dk_stage_input_count(stage); i++) {
        const int slot = dk_stage_input(program, stage, i);
        if (slot == DK_NO_VALUE)
            continue;
        program->slots[slot].last_reader = index;
        output->has_gradient |= program->slots[slot].has_gradient;
    }
    if (!output->has_gradient)
        return;
    const bool reads_all =
        stage->kind == DK_STAGE_NODE && dk_node_backward_reads_values(stage->node);
    output->saved |= dk_stage_gates_by_output(stage) || reads_all;
    program->slots[stage->input].saved |=
        stage->kind == DK_STAGE_NORM || dk_stage_trains(program, stage, DK_ROLE_WEIGHTS);
    for (int i = 0; reads_all && i < stage->node->input_count; i++)
        program->slots[program->slot_of[stage->node->inputs[i]]].saved = true;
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
    DK_AUTO_FREE int *reader = dk_alloc(values, sizeof *reader);
    DK_AUTO_FREE bool *taken = dk_alloc(nodes, sizeof *taken);
    if (!program->slot_of || !program->slots || !program->stages || !reader || !taken)
        return dk_fail_memory();
    fuser f = {program, graph, reader, taken, 0};
    find_slots(&f);
    make_stages(&f);
    for (size_t i = 0; i < program->stage_count; i++)
        trace_gradients(program, i);
    cut(program, batch, page_bytes ? page_bytes : PAGE_BYTES);
    return DK_OK;
}

void dk_program_free(dk_program *program) {
    free(program->slot_of);
    free(program->slots);
    free(program->stages);
    *program = (dk_program){0};
}
