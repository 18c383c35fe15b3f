#include "train/random.h"
#include "train/stages/stages.h"

/* NULL for zeros, which spares a pass. */
static const float *nonzero(const float *values, size_t count) {
    for (size_t i = 0; values && i < count; i++)
        if (values[i] != 0)
            return values;
    return NULL;
}

static dk_status multiply(const dk_chunk *chunk, dk_watch watch) {
    const dk_stage *stage = chunk->stage;
    const dk_program *program = &chunk->network->program;
    const float *bias = dk_stage_values(program, stage, DK_ROLE_BIAS);
    const dk_forward call = {
        .input = chunk->input.data,
        .items = chunk->count * stage->node->linear.items,
        .first_item = chunk->first * stage->node->linear.items,
        .will_learn = chunk->batch->learning && dk_stage_trains(program, stage, DK_ROLE_WEIGHTS),
        .bias = bias ? bias : nonzero(stage->node->linear.bias, stage->channels),
        .addend = chunk->residual.data,
        .least = stage->clip.least,
        .most = stage->clip.most,
        .output = stage->pool ? chunk->unpooled.data : chunk->output.data,
        .watch = watch};
    return dk_engine_forward(chunk->network->engine, dk_chunk_state(chunk)->layer, &call);
}

dk_status dk_linear_forward_stage(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    DK_TRY(dk_chunk_pin(chunk, stage->unpooled, DK_VALUES, DK_WRITE, &chunk->unpooled));
    DK_TRY(dk_chunk_pin(chunk, stage->residual, DK_VALUES, DK_READ, &chunk->residual));
    dk_neighbours near;
    DK_TRY(dk_neighbours_forward(chunk, &near));
    for (size_t offset = 0; offset < chunk->count; offset += near.slice) {
        dk_slice slice;
        DK_TRY(dk_slice_begin(chunk, &near, offset, &slice));
        DK_TRY(multiply(&slice.own, slice.watch));
        dk_slice_end(&slice);
    }
    dk_neighbours_finish(chunk, &near, false);
    return stage->pool ? dk_pool_forward(chunk) : DK_OK;
}

static const float *upstream_of(const dk_chunk *chunk) {
    return chunk->stage->pool ? chunk->unpooled.data : chunk->upstream.data;
}

static dk_status weight_gradient(const dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_batch *batch = chunk->batch;
    dk_page *page = dk_gradient_page(chunk, DK_ROLE_WEIGHTS);
    const bool add = !dk_page_is_empty(page);
    DK_TRY(dk_pager_pin(&chunk->network->pager, page, DK_WRITE));
    const size_t layer = dk_chunk_state(chunk)->layer;
    const uint64_t of_step = dk_random_for(batch->seed, DK_FOR_ROUNDING, batch->step);
    const dk_backward call = {.input = chunk->input.data,
                              .output_gradient = upstream_of(chunk),
                              .items = chunk->count * stage->node->linear.items,
                              .first_item = chunk->first * stage->node->linear.items,
                              .dither =
                                  dk_random(dk_random(of_step, layer), batch->first + chunk->first),
                              .add = add,
                              .weight_gradient = page->data};
    return dk_engine_weight_gradient(chunk->network->engine, layer, &call);
}

static dk_status input_gradient(const dk_chunk *chunk, dk_watch watch) {
    return dk_engine_input_gradient(chunk->network->engine, dk_chunk_state(chunk)->layer,
                                    upstream_of(chunk),
                                    chunk->count * chunk->stage->node->linear.items,
                                    chunk->residual.data, watch, chunk->gradient.data);
}

/* Both products of one slice, and then those of the next. */
static dk_status go_back_in_slices(dk_chunk *chunk, const dk_neighbours *near, bool learns,
                                   bool hands_on) {
    if (hands_on)
        DK_TRY(dk_open_gradient(chunk));
    for (size_t offset = 0; offset < chunk->count; offset += near->slice) {
        dk_slice slice;
        DK_TRY(dk_slice_begin(chunk, near, offset, &slice));
        if (learns)
            DK_TRY(weight_gradient(&slice.own));
        if (hands_on)
            DK_TRY(input_gradient(&slice.own, slice.watch));
        dk_slice_end(&slice);
    }
    if (hands_on)
        dk_close_gradient(chunk);
    dk_neighbours_finish(chunk, near, true);
    return DK_OK;
}

dk_status dk_linear_backward_stage(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_program *program = &chunk->network->program;
    if (stage->clipped || stage->pool || dk_stage_trains(program, stage, DK_ROLE_BIAS) ||
        (dk_wants_gradient(chunk, stage->residual) && !dk_residual_inherits(chunk)))
        DK_TRY(dk_gate_chunk(chunk));
    const bool learns = dk_stage_trains(program, stage, DK_ROLE_WEIGHTS);
    const bool hands_on = dk_wants_gradient(chunk, stage->input);
    if (learns)
        DK_TRY(dk_chunk_pin(chunk, stage->input, DK_VALUES, DK_READ, &chunk->input));
    dk_neighbours near;
    DK_TRY(dk_neighbours_backward(chunk, &near));
    if (near.makes_input || near.gates || near.makes_upstream)
        return go_back_in_slices(chunk, &near, learns, hands_on);
    if (learns)
        DK_TRY(weight_gradient(chunk));
    if (!hands_on)
        return DK_OK;
    /* Lets go of the input's values, to make room for a second gradient. */
    dk_pager_unpin(&chunk->network->pager);
    DK_TRY(dk_chunk_pin(chunk, stage->pool ? stage->unpooled : stage->output, DK_GRADIENTS, DK_READ,
                        stage->pool ? &chunk->unpooled : &chunk->upstream));
    DK_TRY(dk_open_gradient(chunk));
    DK_TRY(input_gradient(chunk, (dk_watch){0}));
    dk_close_gradient(chunk);
    return DK_OK;
}
