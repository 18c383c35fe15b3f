#include "train/stages/stages.h"

static dk_status compute(dk_chunk *chunk) {
    static dk_chunk_fn *const passes[] = {[DK_STAGE_LINEAR] = dk_linear_forward_stage,
                                          [DK_STAGE_NORM] = dk_norm_forward_stage,
                                          [DK_STAGE_MAX_POOL] = dk_route_forward_stage,
                                          [DK_STAGE_DROPOUT] = dk_route_forward_stage,
                                          [DK_STAGE_NODE] = dk_node_forward_stage};
    const dk_stage *stage = chunk->stage;
    DK_TRY(dk_chunk_pin(chunk, dk_stage_input(&chunk->network->program, stage, 0), DK_VALUES,
                        DK_READ, &chunk->input));
    DK_TRY(dk_chunk_pin(chunk, stage->output, DK_VALUES, DK_WRITE, &chunk->output));
    DK_TRY(passes[stage->kind](chunk));
    return stage->adapter_floats ? dk_adapter_forward_stage(chunk) : DK_OK;
}

static dk_status run_chunk(dk_chunk *chunk) {
    DK_TRY(compute(chunk));
    const dk_program *program = &chunk->network->program;
    for (int i = 0; i < dk_stage_input_count(chunk->stage); i++) {
        const int slot = dk_stage_input(program, chunk->stage, i);
        if (slot != DK_NO_VALUE &&
            program->stages + program->slots[slot].last_reader == chunk->stage &&
            !(chunk->batch->learning && program->slots[slot].saved))
            dk_chunk_finish(chunk, slot, DK_VALUES);
    }
    return DK_OK;
}

/* An earlier pass may have stopped anywhere. */
static void clear(dk_network *network) {
    const dk_trainable *model = network->program.model;
    atomic_store(&network->bad_value, NULL);
    for (int slot = 0; slot < model->graph->value_count; slot++) {
        dk_train_tensor *tensor = &network->tensors[slot];
        tensor->gradient_begun = false;
        for (size_t i = 0; i < DK_PLANE_COUNT * tensor->page_count; i++)
            dk_pager_drop(&network->pager, &tensor->pages[0][i]);
    }
    for (size_t i = 0; i < model->parameter_count; i++)
        dk_pager_drop(&network->pager, &network->gradients[i]);
}

/* Sets `magnifier` to a node that magnified the rounding of an offloaded layer, if any did. */
static dk_status run_stages(dk_network *network, const dk_batch *batch, const char **magnifier) {
    bool rounded = false;
    const dk_program *program = &network->program;
    clear(network);
    DK_TRY(dk_read_batch(network, batch));
    for (size_t i = 0; i < program->stage_count; i++) {
        const dk_chunk whole = {.network = network, .batch = batch, .stage = &program->stages[i]};
        if (whole.stage->kind == DK_STAGE_NORM)
            DK_TRY(dk_norm_settle_statistics(&whole));
        if (whole.stage->kind == DK_STAGE_NORM && rounded && !*magnifier &&
            dk_norm_magnifies(&whole))
            *magnifier = whole.stage->node->name;
        if (whole.stage->kind == DK_STAGE_LINEAR)
            rounded |= dk_engine_offloads(network->engine, dk_chunk_state(&whole)->layer);
        if (!dk_chunk_state(&whole)->fusion.applied_late)
            DK_TRY(dk_for_chunks(&whole, whole.stage->chunk, run_chunk));
    }
    return DK_OK;
}

dk_status dk_network_forward(dk_network *network, const dk_batch *batch, dk_batch_sums *tally) {
    const char *magnifier = NULL;
    dk_engine_set_mode(network->engine, DK_ENGINE_USUAL);
    DK_TRY(run_stages(network, batch, &magnifier));
    if (magnifier) {
        dk_engine_note_magnifier(network->engine, magnifier);
        dk_engine_set_mode(network->engine, DK_ENGINE_IN_FLOATS);
        DK_TRY(run_stages(network, batch, &magnifier));
        dk_engine_set_mode(network->engine, DK_ENGINE_DISTRUST);
    }
    const char *bad_value = atomic_load(&network->bad_value);
    if (bad_value)
        return dk_fail(DK_ERR_INPUT, "%s", bad_value);
    DK_TRY(dk_score_batch(network, batch, tally));
    return batch->learning ? DK_OK : dk_engine_check_precision(network->engine);
}
