#include <math.h>
#include <string.h>

#include "train/stages/stages.h"

bool dk_wants_gradient(const dk_chunk *chunk, int slot) {
    return slot != DK_NO_VALUE && chunk->network->program.slots[slot].has_gradient;
}

dk_page *dk_gradient_page(const dk_chunk *chunk, dk_parameter_role role) {
    return &chunk->network->gradients[chunk->stage->learner->parameters[role]];
}

dk_status dk_add_sums_to_gradient(const dk_chunk *whole, dk_parameter_role role, const double *sums,
                                  const float *variance) {
    if (!dk_stage_trains(&whole->network->program, whole->stage, role))
        return DK_OK;
    dk_page *page = dk_gradient_page(whole, role);
    DK_TRY(dk_pager_pin(&whole->network->pager, page, DK_ADD));
    const double epsilon = whole->stage->learner->epsilon;
    float *gradient = page->data;
    for (size_t c = 0; c < whole->stage->channels; c++)
        gradient[c] += (float)(variance ? sums[c] / sqrt(variance[c] + epsilon) : sums[c]);
    dk_pager_unpin(&whole->network->pager);
    return DK_OK;
}

dk_status dk_open_gradient(dk_chunk *chunk) {
    const int input = chunk->stage->input;
    chunk->residual = (dk_chunk_view){0};
    if (!chunk->network->tensors[input].gradient_begun)
        return dk_chunk_pin(chunk, input, DK_GRADIENTS, DK_WRITE, &chunk->gradient);
    DK_TRY(dk_chunk_pin(chunk, input, DK_GRADIENTS, DK_READ, &chunk->residual));
    return dk_chunk_pin(chunk, input, DK_ADDENDS, DK_WRITE, &chunk->gradient);
}

void dk_close_gradient(const dk_chunk *chunk) {
    if (chunk->residual.data)
        dk_chunk_make_gradient(chunk, chunk->stage->input, DK_ADDENDS, chunk->stage->input);
}

dk_gate dk_gate_of(const dk_chunk *chunk, size_t sample) {
    const dk_stage *stage = chunk->stage;
    const dk_statistics *statistics = &dk_chunk_state(chunk)->statistics;
    dk_gate gate = {.clip = stage->clip, .output = dk_chunk_view_at(chunk->output, sample)};
    if (stage->kind != DK_STAGE_NORM)
        return gate;
    gate.input = dk_chunk_view_at(chunk->input, sample);
    gate.by = (dk_normalizer){statistics->mean, statistics->scale,
                              dk_stage_values(&chunk->network->program, stage, DK_ROLE_BIAS)};
    gate.recomputed = stage->clipped && !dk_stage_gates_by_output(stage);
    return gate;
}

bool dk_residual_inherits(const dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_slot *slots = chunk->network->program.slots;
    return dk_wants_gradient(chunk, stage->residual) &&
           !chunk->network->tensors[stage->residual].gradient_begun &&
           slots[stage->residual].page_samples == slots[stage->output].page_samples;
}

void dk_gate_rows(const dk_chunk *chunk, size_t sample, size_t first, size_t rows,
                  float *gradient) {
    const size_t channels = chunk->stage->channels;
    const size_t usual = dk_chunk_state(chunk)->fusion.gated_rows, band = usual ? usual : rows;
    const dk_gate whole = dk_gate_of(chunk, sample);
    double *sums = dk_chunk_sample_sums(chunk, sample);
    if (first == 0)
        memset(sums, 0, 2 * channels * sizeof *sums);
    for (size_t row = 0; row < rows; row += band) {
        dk_gate gate = whole;
        gate.input = whole.input ? whole.input + (first + row) * channels : NULL;
        gate.output = whole.output ? whole.output + (first + row) * channels : NULL;
        dk_gate_gradient((dk_rows){band, channels, false}, &gate, gradient + row * channels, sums);
    }
}

/* A clip commutes with a max pool, so a linear stage is gated on its smaller, pooled side. */
static dk_status gate_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_stage *stage = chunk->stage;
    float *upstream = dk_chunk_view_at(chunk->upstream, sample);
    dk_gate_rows(chunk, sample, 0, dk_chunk_rows(chunk).rows, upstream);
    if (stage->pool)
        dk_max_pool_backward(stage->pool, upstream,
                             (int32_t *)dk_chunk_view_at(chunk->winners, sample),
                             dk_chunk_view_at(chunk->unpooled, sample));
    float *residual = dk_chunk_view_at(chunk->residual, sample);
    if (residual && chunk->network->tensors[stage->residual].gradient_begun)
        dk_accumulate(upstream, residual, chunk->upstream.stride);
    else if (residual)
        memcpy(residual, upstream, chunk->upstream.stride * sizeof *residual);
    return DK_OK;
}

dk_status dk_gate_chunk(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    DK_TRY(dk_chunk_pin(chunk, stage->output, DK_GRADIENTS, DK_WRITE, &chunk->upstream));
    if (dk_stage_gates_by_output(stage))
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_VALUES, DK_READ, &chunk->output));
    if (stage->kind == DK_STAGE_NORM)
        DK_TRY(dk_chunk_pin(chunk, stage->input, DK_VALUES, DK_READ, &chunk->input));
    if (dk_wants_gradient(chunk, stage->residual) && !dk_residual_inherits(chunk))
        DK_TRY(dk_chunk_pin(chunk, stage->residual, DK_GRADIENTS, DK_WRITE, &chunk->residual));
    if (stage->pool) {
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_WINNERS, DK_READ, &chunk->winners));
        DK_TRY(dk_chunk_pin(chunk, stage->unpooled, DK_GRADIENTS, DK_WRITE, &chunk->unpooled));
    }
    DK_TRY(dk_for_samples(chunk, gate_sample));
    dk_chunk_add_sums(chunk);
    return DK_OK;
}
