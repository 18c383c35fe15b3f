#include "train/stages/stages.h"

static dk_status pool_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    dk_max_pool_forward(chunk->stage->pool, dk_chunk_view_at(chunk->unpooled, sample),
                        dk_chunk_view_at(chunk->output, sample),
                        (int32_t *)dk_chunk_view_at(chunk->winners, sample));
    return DK_OK;
}

dk_status dk_pool_forward(dk_chunk *chunk) {
    const int output = chunk->stage->output;
    DK_TRY(dk_chunk_pin(chunk, output, DK_WINNERS, DK_WRITE, &chunk->winners));
    DK_TRY(dk_for_samples(chunk, pool_sample));
    if (!chunk->batch->learning || !chunk->network->program.slots[output].has_gradient)
        dk_chunk_finish(chunk, output, DK_WINNERS);
    dk_chunk_finish(chunk, chunk->stage->unpooled, DK_VALUES);
    return DK_OK;
}

static dk_status drop_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    dk_chunk_dropout(chunk, sample, dk_chunk_view_at(chunk->input, sample),
                     dk_chunk_view_at(chunk->output, sample));
    return DK_OK;
}

dk_status dk_route_forward_stage(dk_chunk *chunk) {
    if (!chunk->stage->pool)
        return dk_for_samples(chunk, drop_sample);
    chunk->unpooled = chunk->input;
    return dk_pool_forward(chunk);
}

static dk_status route_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const float *upstream = dk_chunk_view_at(chunk->upstream, sample);
    float *gradient = dk_chunk_view_at(chunk->gradient, sample);
    if (chunk->stage->pool)
        dk_max_pool_backward(chunk->stage->pool, upstream,
                             (int32_t *)dk_chunk_view_at(chunk->winners, sample), gradient);
    else
        dk_chunk_dropout(chunk, sample, upstream, gradient);
    if (chunk->residual.data)
        dk_accumulate(dk_chunk_view_at(chunk->residual, sample), gradient, chunk->gradient.stride);
    return DK_OK;
}

dk_status dk_route_backward_stage(dk_chunk *chunk) {
    if (chunk->stage->pool)
        DK_TRY(dk_chunk_pin(chunk, chunk->stage->output, DK_WINNERS, DK_READ, &chunk->winners));
    DK_TRY(dk_open_gradient(chunk));
    DK_TRY(dk_for_samples(chunk, route_sample));
    dk_close_gradient(chunk);
    return DK_OK;
}
