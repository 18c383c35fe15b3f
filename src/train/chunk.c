#include "train/chunk.h"

#include "base/memory.h"
#include "train/random.h"

dk_status dk_for_chunks(const dk_chunk *whole, size_t size, dk_chunk_fn *work) {
    for (size_t first = 0; first < whole->batch->count; first += size) {
        if (atomic_load(whole->network->cancel))
            return dk_fail(DK_ERR_CANCELLED, "training was cancelled");
        dk_chunk chunk = *whole;
        chunk.first = first;
        chunk.count = DK_MIN(size, whole->batch->count - first);
        const dk_status status = work(&chunk);
        dk_pager_unpin(&whole->network->pager);
        DK_TRY(status);
    }
    return DK_OK;
}

dk_chunk dk_chunk_part(const dk_chunk *chunk, size_t offset, size_t count) {
    dk_chunk part = *chunk;
    dk_chunk_view *views[] = {&part.input,   &part.residual, &part.unpooled, &part.output,
                              &part.winners, &part.upstream, &part.gradient};
    for (size_t i = 0; i < DK_COUNT(views); i++)
        views[i]->data = dk_chunk_view_at(*views[i], offset);
    part.first += offset;
    part.count = count;
    return part;
}

dk_status dk_for_samples(dk_chunk *chunk, dk_task_fn *task) {
    return dk_thread_pool_run(dk_engine_thread_pool(chunk->network->engine), chunk->count, task,
                              chunk);
}

static dk_page *page_of(const dk_chunk *chunk, int slot, dk_plane plane) {
    const dk_train_tensor *tensor = &chunk->network->tensors[slot];
    const size_t samples = chunk->network->program.slots[slot].page_samples;
    return &tensor->pages[plane][tensor->transient[plane] ? 0 : chunk->first / samples];
}

dk_status dk_chunk_pin(const dk_chunk *chunk, int slot, dk_plane plane, dk_access access,
                       dk_chunk_view *strip) {
    *strip = (dk_chunk_view){0};
    if (slot == DK_NO_VALUE)
        return DK_OK;
    const dk_slot *size = &chunk->network->program.slots[slot];
    const bool transient = chunk->network->tensors[slot].transient[plane];
    dk_page *page = page_of(chunk, slot, plane);
    DK_TRY(dk_pager_pin(&chunk->network->pager, page, transient ? DK_WRITE : access));
    strip->data =
        (float *)page->data + (transient ? 0 : chunk->first % size->page_samples * size->elements);
    strip->stride = size->elements;
    return DK_OK;
}

static bool ends_page(const dk_chunk *chunk, int slot, dk_plane plane) {
    const size_t end = chunk->first + chunk->count;
    return end == chunk->batch->count ||
           (!chunk->network->tensors[slot].transient[plane] &&
            end % chunk->network->program.slots[slot].page_samples == 0);
}

void dk_chunk_finish(const dk_chunk *chunk, int slot, dk_plane plane) {
    if (slot != DK_NO_VALUE && ends_page(chunk, slot, plane))
        dk_pager_drop(&chunk->network->pager, page_of(chunk, slot, plane));
}

void dk_chunk_make_gradient(const dk_chunk *chunk, int from, dk_plane plane, int to) {
    if (ends_page(chunk, from, plane))
        dk_pager_move(&chunk->network->pager, page_of(chunk, from, plane),
                      page_of(chunk, to, DK_GRADIENTS));
}

dk_status dk_chunk_pin_inputs(const dk_chunk *chunk) {
    const dk_program *program = &chunk->network->program;
    const dk_stage *stage = chunk->stage;
    const float *operand = dk_stage_values(program, stage, DK_ROLE_OPERAND);
    for (int i = 0; i < stage->node->input_count; i++) {
        dk_chunk_view strip;
        DK_TRY(dk_chunk_pin(chunk, dk_stage_input(program, stage, i), DK_VALUES, DK_READ, &strip));
        const dk_value *value =
            &program->model->graph->values[program->slot_of[stage->node->inputs[i]]];
        chunk->network->addresses[i] = strip.data                                ? strip.data
                                       : operand && i == stage->learner->operand ? operand
                                                                                 : value->constant;
    }
    return DK_OK;
}

const float *const *dk_chunk_inputs(const dk_chunk *chunk, size_t context, size_t sample) {
    const dk_network *network = chunk->network;
    const float **inputs = network->addresses + (1 + context) * network->most_inputs;
    for (int i = 0; i < chunk->stage->node->input_count; i++) {
        const int slot = dk_stage_input(&network->program, chunk->stage, i);
        inputs[i] = network->addresses[i];
        if (slot != DK_NO_VALUE)
            inputs[i] += sample * network->program.slots[slot].elements;
    }
    return inputs;
}

double *dk_chunk_sample_sums(const dk_chunk *chunk, size_t sample) {
    return chunk->network->sample_sums + sample * 2 * (chunk->stage ? chunk->stage->channels : 1);
}

void dk_chunk_add_sums(const dk_chunk *chunk) {
    dk_chunk_add_sums_to(chunk, chunk->network->sums);
}

void dk_chunk_add_sums_to(const dk_chunk *chunk, double *sums) {
    const size_t count = 2 * (chunk->stage ? chunk->stage->channels : 1);
    for (size_t sample = 0; sample < chunk->count; sample++) {
        const double *own = dk_chunk_sample_sums(chunk, sample);
        for (size_t i = 0; i < count; i++)
            sums[i] += own[i];
    }
}

dk_stage_state *dk_chunk_state(const dk_chunk *chunk) {
    return &chunk->network->states[chunk->stage - chunk->network->program.stages];
}

dk_rows dk_chunk_rows(const dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const size_t elements = chunk->network->program.slots[stage->output].elements;
    return (dk_rows){elements / stage->channels, stage->channels,
                     elements * chunk->batch->count >= DK_STREAMED_FLOATS};
}

void dk_chunk_dropout(const dk_chunk *chunk, size_t sample, const float *input, float *output) {
    const dk_batch *batch = chunk->batch;
    const dk_stage *stage = chunk->stage;
    const uint64_t of_step = dk_random_for(batch->seed, DK_FOR_DROPOUT, batch->step);
    const uint64_t seed = dk_random(dk_random(of_step, (uint64_t)stage->output),
                                    batch->indices[chunk->first + sample]);
    dk_dropout(batch->learning ? stage->learner->ratio : 0, seed, input, output,
               chunk->network->program.slots[stage->output].elements);
}
