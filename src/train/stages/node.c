#include <string.h>

#include "ops/node.h"
#include "train/stages/stages.h"

static dk_status forward_sample(void *user, size_t context, size_t sample) {
    const dk_chunk *chunk = user;
    const dk_node *node = chunk->stage->node;
    if (!dk_node_forward(chunk->network->program.model->graph, node,
                         dk_chunk_inputs(chunk, context, sample),
                         dk_chunk_view_at(chunk->output, sample))) {
        const char *none = NULL;
        atomic_compare_exchange_strong(&chunk->network->bad_value, &none, node->bad_value_error);
    }
    return DK_OK;
}

dk_status dk_node_forward_stage(dk_chunk *chunk) {
    DK_TRY(dk_chunk_pin_inputs(chunk));
    return dk_for_samples(chunk, forward_sample);
}

/* The most inputs whose gradients one task takes. */
#define MOST_AT_ONCE 4

typedef struct job {
    const dk_chunk *chunk;
    int first;                             /* input */
    dk_chunk_view gradients[MOST_AT_ONCE]; /* of that one, and for attention the others */
    bool fresh[MOST_AT_ONCE];              /* it holds nothing yet */
} job;

static bool trains_norm(const dk_chunk *chunk) {
    const dk_program *program = &chunk->network->program;
    return dk_stage_trains(program, chunk->stage, DK_ROLE_SCALE) ||
           dk_stage_trains(program, chunk->stage, DK_ROLE_BIAS);
}

static dk_status backward_sample(void *user, size_t context, size_t sample) {
    const job *j = user;
    const dk_chunk *chunk = j->chunk;
    const dk_network *network = chunk->network;
    const dk_node *node = chunk->stage->node;
    const dk_node_trace trace = {
        dk_node_backward_reads_inputs(node) ? dk_chunk_inputs(chunk, context, sample) : NULL,
        dk_chunk_view_at(chunk->output, sample), dk_chunk_view_at(chunk->upstream, sample),
        network->scratch + context * network->program.thread_floats};
    float *gradients[MOST_AT_ONCE];
    for (int i = 0; i < MOST_AT_ONCE; i++) {
        gradients[i] = dk_chunk_view_at(j->gradients[i], sample);
        if (gradients[i] && j->fresh[i]) /* a sample at a time, so that it stays in the cache */
            memset(gradients[i], 0, j->gradients[i].stride * sizeof(float));
    }
    if (node->op == DK_OP_ATTENTION)
        dk_attention_backward(node, &trace, gradients);
    else if (node->op == DK_OP_NORM)
        dk_layer_norm_backward(node, &trace, chunk->upstream.stride, gradients[0],
                               trains_norm(chunk) ? dk_chunk_sample_sums(chunk, sample) : NULL);
    else
        dk_node_backward(network->program.model->graph, node, &trace, j->first, gradients[0]);
    return DK_OK;
}

static dk_status run(job *j) {
    return dk_thread_pool_run(dk_engine_thread_pool(j->chunk->network->engine), j->chunk->count,
                              backward_sample, j);
}

/* Pins an input's gradient, if it is wanted. */
static dk_status want(job *j, int which) {
    const dk_chunk *chunk = j->chunk;
    const dk_program *program = &chunk->network->program;
    const int slot = dk_stage_gradient_input(program, chunk->stage, which);
    if (slot == DK_NO_VALUE)
        return DK_OK;
    bool fresh = !chunk->network->tensors[slot].gradient_begun;
    for (int i = 0; fresh && i < which; i++)
        fresh = dk_stage_gradient_input(program, chunk->stage, i) != slot;
    j->fresh[which - j->first] = fresh;
    return dk_chunk_pin(chunk, slot, DK_GRADIENTS, DK_WRITE, &j->gradients[which - j->first]);
}

/* Whether the input's gradient can be made where the output's is, and take over its pages. */
static bool works_in_place(const dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_slot *slots = chunk->network->program.slots;
    return (stage->node->op == DK_OP_ACTIVATION || stage->node->op == DK_OP_NORM) &&
           dk_wants_gradient(chunk, stage->input) &&
           !chunk->network->tensors[stage->input].gradient_begun &&
           slots[stage->input].page_samples == slots[stage->output].page_samples;
}

static dk_status input_gradients(const dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_node *node = stage->node;
    if (works_in_place(chunk)) {
        job j = {.chunk = chunk};
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_GRADIENTS, DK_WRITE, &j.gradients[0]));
        DK_TRY(run(&j));
        dk_chunk_make_gradient(chunk, stage->output, DK_GRADIENTS, stage->input);
        return DK_OK;
    }
    const int at_once = node->op == DK_OP_ATTENTION ? node->input_count : 1;
    for (int first = 0; first < node->input_count; first += at_once) {
        job j = {.chunk = chunk, .first = first};
        for (int which = first; which < first + at_once; which++)
            DK_TRY(want(&j, which));
        if (j.gradients[0].data || node->op == DK_OP_ATTENTION || node->op == DK_OP_NORM)
            DK_TRY(run(&j));
    }
    return DK_OK;
}

/* All samples add to one array, so they take turns. */
static dk_status operand_gradient(const dk_chunk *chunk) {
    dk_page *page = dk_gradient_page(chunk, DK_ROLE_OPERAND);
    DK_TRY(dk_pager_pin(&chunk->network->pager, page, DK_ADD));
    job j = {
        .chunk = chunk, .first = chunk->stage->learner->operand, .gradients = {{page->data, 0}}};
    for (size_t sample = 0; sample < chunk->count; sample++)
        DK_TRY(backward_sample(&j, 0, sample));
    return DK_OK;
}

dk_status dk_node_backward_stage(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    if (dk_node_backward_reads_inputs(stage->node))
        DK_TRY(dk_chunk_pin_inputs(chunk));
    if (dk_node_backward_reads_output(stage->node))
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_VALUES, DK_READ, &chunk->output));
    DK_TRY(input_gradients(chunk));
    if (trains_norm(chunk))
        dk_chunk_add_sums(chunk);
    return dk_stage_trains(&chunk->network->program, stage, DK_ROLE_OPERAND)
               ? operand_gradient(chunk)
               : DK_OK;
}
