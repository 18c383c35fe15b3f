#include "ops/node.h"
#include "train/stages/stages.h"

static dk_status node_sample(void *user, size_t context, size_t sample) {
    const dk_chunk *chunk = user;
    dk_node_forward(chunk->network->program.model->graph, chunk->stage->node,
                    dk_chunk_inputs(chunk, context, sample),
                    dk_chunk_view_at(chunk->output, sample));
    return DK_OK;
}

dk_status dk_node_forward_stage(dk_chunk *chunk) {
    DK_TRY(dk_chunk_pin_inputs(chunk));
    return dk_for_samples(chunk, node_sample);
}

static dk_status backward_sample(void *user, size_t context, size_t sample) {
    const dk_chunk *chunk = user;
    const dk_node_trace trace = {
        chunk->output.data ? dk_chunk_inputs(chunk, context, sample) : NULL,
        dk_chunk_view_at(chunk->output, sample), dk_chunk_view_at(chunk->upstream, sample)};
    dk_node_backward(chunk->network->program.model->graph, chunk->stage->node, &trace, chunk->which,
                     dk_chunk_view_at(chunk->gradient, sample));
    return DK_OK;
}

dk_status dk_node_backward_stage(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_program *program = &chunk->network->program;
    if (dk_node_backward_reads_values(stage->node)) {
        DK_TRY(dk_chunk_pin_inputs(chunk));
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_VALUES, DK_READ, &chunk->output));
    }
    for (chunk->which = 0; chunk->which < stage->node->input_count; chunk->which++) {
        const int slot = dk_stage_input(program, stage, chunk->which);
        if (!dk_wants_gradient(chunk, slot))
            continue;
        DK_TRY(dk_chunk_pin(chunk, slot, DK_GRADIENTS, DK_ADD, &chunk->gradient));
        DK_TRY(dk_for_samples(chunk, backward_sample));
    }
    if (!dk_stage_trains(program, stage, DK_ROLE_OPERAND))
        return DK_OK;
    dk_page *page = dk_gradient_page(chunk, DK_ROLE_OPERAND);
    DK_TRY(dk_pager_pin(&chunk->network->pager, page, DK_ADD));
    chunk->which = stage->learner->operand;
    chunk->gradient = (dk_chunk_view){page->data, 0};
    for (size_t sample = 0; sample < chunk->count; sample++)
        DK_TRY(backward_sample(chunk, 0, sample));
    return DK_OK;
}
