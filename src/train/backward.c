#include <string.h>

#include "train/stages/stages.h"

static dk_status run_chunk(dk_chunk *chunk) {
    static dk_chunk_fn *const passes[] = {[DK_STAGE_LINEAR] = dk_linear_backward_stage,
                                          [DK_STAGE_NORM] = dk_norm_backward_stage,
                                          [DK_STAGE_MAX_POOL] = dk_route_backward_stage,
                                          [DK_STAGE_DROPOUT] = dk_route_backward_stage,
                                          [DK_STAGE_NODE] = dk_node_backward_stage};
    const dk_stage *stage = chunk->stage;
    DK_TRY(dk_chunk_pin(chunk, stage->output, DK_GRADIENTS, DK_READ, &chunk->upstream));
    DK_TRY(passes[stage->kind](chunk));
    if (stage->adapter_floats)
        DK_TRY(dk_adapter_backward_stage(chunk));
    if (dk_residual_inherits(chunk))
        dk_chunk_make_gradient(chunk, stage->output, DK_GRADIENTS, stage->residual);
    dk_chunk_finish(chunk, stage->unpooled, DK_GRADIENTS);
    for (dk_plane plane = 0; plane < DK_PLANE_COUNT; plane++)
        dk_chunk_finish(chunk, stage->output, plane);
    return DK_OK;
}

dk_status dk_network_backward(dk_network *network, const dk_batch *batch) {
    const dk_program *program = &network->program;
    for (size_t i = program->stage_count; i-- > 0;) {
        const dk_stage *stage = &program->stages[i];
        const dk_chunk whole = {.network = network, .batch = batch, .stage = stage};
        if (!dk_wants_gradient(&whole, stage->output))
            continue;
        memset(network->sums, 0, 2 * stage->channels * sizeof(double));
        if (stage->kind == DK_STAGE_NORM)
            DK_TRY(dk_norm_sum_gradients(&whole));
        if (!dk_chunk_state(&whole)->fusion.undone_late)
            DK_TRY(dk_for_chunks(&whole, stage->chunk, run_chunk));
        if (stage->node->op == DK_OP_NORM)
            DK_TRY(dk_add_sums_to_gradient(&whole, DK_ROLE_SCALE, network->sums + stage->channels,
                                           NULL));
        if (stage->kind == DK_STAGE_LINEAR || stage->node->op == DK_OP_NORM)
            DK_TRY(dk_add_sums_to_gradient(&whole, DK_ROLE_BIAS, network->sums, NULL));
        for (int input = 0; input < dk_stage_input_count(stage); input++) {
            const int slot = dk_stage_gradient_input(program, stage, input);
            if (slot != DK_NO_VALUE)
                network->tensors[slot].gradient_begun = true;
        }
    }
    return dk_engine_check_precision(network->engine);
}
