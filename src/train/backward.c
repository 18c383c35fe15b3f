#include <math.h>
#include <string.h>

#include "train/chunk.h"
#include "train/random.h"

static bool wants_gradient(const dk_chunk *chunk, int slot) {
    return slot != DK_NO_VALUE && chunk->network->program.slots[slot].has_gradient;
}

static dk_page *gradient_page(const dk_chunk *chunk, dk_parameter_role role) {
    return &chunk->network->gradients[chunk->stage->learner->parameters[role]];
}

/* Adds sums[c], over sqrt(variance[c] + epsilon) if there is a variance, to a gradient. */
static dk_status add_sums(const dk_chunk *whole, dk_parameter_role role, const double *sums,
                          const float *variance) {
    if (!dk_stage_trains(&whole->network->program, whole->stage, role))
        return DK_OK;
    dk_page *page = gradient_page(whole, role);
    DK_TRY(dk_pager_pin(&whole->network->pager, page, DK_ADD));
    const double epsilon = whole->stage->learner->epsilon;
    float *gradient = page->data;
    for (size_t c = 0; c < whole->stage->channels; c++)
        gradient[c] += (float)(variance ? sums[c] / sqrt(variance[c] + epsilon) : sums[c]);
    dk_pager_unpin(&whole->network->pager);
    return DK_OK;
}

/* ---- Handing a gradient to the stage's first input ---- */

/* Pins, as `chunk->gradient`, a place that may be overwritten, and as `chunk->residual` the
 * gradient so far, if any, which must be added to it. */
static dk_status open_gradient(dk_chunk *chunk) {
    const int input = chunk->stage->input;
    chunk->residual = (dk_chunk_view){0};
    if (!chunk->network->tensors[input].gradient_begun)
        return dk_chunk_pin(chunk, input, DK_GRADIENTS, DK_WRITE, &chunk->gradient);
    DK_TRY(dk_chunk_pin(chunk, input, DK_GRADIENTS, DK_READ, &chunk->residual));
    return dk_chunk_pin(chunk, input, DK_ADDENDS, DK_WRITE, &chunk->gradient);
}

static void close_gradient(const dk_chunk *chunk) {
    if (chunk->residual.data)
        dk_chunk_make_gradient(chunk, chunk->stage->input, DK_ADDENDS, chunk->stage->input);
}

/* ---- Stages ---- */

static dk_gate gate_of(const dk_chunk *chunk, size_t sample) {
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

/* Whether the residual's gradient is just the stage's own, and can take over its pages. */
static bool inherits(const dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_slot *slots = chunk->network->program.slots;
    return wants_gradient(chunk, stage->residual) &&
           !chunk->network->tensors[stage->residual].gradient_begun &&
           slots[stage->residual].page_samples == slots[stage->output].page_samples;
}

/* A clip commutes with a max pool, so a linear stage is gated on its smaller, pooled side. */
static dk_status gate_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_stage *stage = chunk->stage;
    const dk_gate gate = gate_of(chunk, sample);
    float *upstream = dk_chunk_view_at(chunk->upstream, sample);
    dk_gate_gradient(dk_chunk_rows(chunk), &gate, upstream, dk_chunk_sample_sums(chunk, sample));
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

static dk_status gate(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    DK_TRY(dk_chunk_pin(chunk, stage->output, DK_GRADIENTS, DK_WRITE, &chunk->upstream));
    if (dk_stage_gates_by_output(stage))
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_VALUES, DK_READ, &chunk->output));
    if (stage->kind == DK_STAGE_NORM)
        DK_TRY(dk_chunk_pin(chunk, stage->input, DK_VALUES, DK_READ, &chunk->input));
    if (wants_gradient(chunk, stage->residual) && !inherits(chunk))
        DK_TRY(dk_chunk_pin(chunk, stage->residual, DK_GRADIENTS, DK_WRITE, &chunk->residual));
    if (stage->pool) {
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_WINNERS, DK_READ, &chunk->winners));
        DK_TRY(dk_chunk_pin(chunk, stage->unpooled, DK_GRADIENTS, DK_WRITE, &chunk->unpooled));
    }
    DK_TRY(dk_for_samples(chunk, gate_sample));
    dk_chunk_add_sums(chunk);
    return DK_OK;
}

static dk_status weight_gradient(dk_chunk *chunk, const float *upstream) {
    const dk_stage *stage = chunk->stage;
    const dk_batch *batch = chunk->batch;
    dk_page *page = gradient_page(chunk, DK_ROLE_WEIGHTS);
    const bool add = !dk_page_is_empty(page);
    DK_TRY(dk_pager_pin(&chunk->network->pager, page, DK_WRITE));
    DK_TRY(dk_chunk_pin(chunk, stage->input, DK_VALUES, DK_READ, &chunk->input));
    const size_t layer = dk_chunk_state(chunk)->layer;
    const uint64_t of_step = dk_random_for(batch->seed, DK_FOR_ROUNDING, batch->step);
    const dk_backward call = {.input = chunk->input.data,
                              .output_gradient = upstream,
                              .items = chunk->count * stage->node->linear.items,
                              .first_item = chunk->first * stage->node->linear.items,
                              .dither =
                                  dk_random(dk_random(of_step, layer), batch->first + chunk->first),
                              .add = add,
                              .weight_gradient = page->data};
    return dk_engine_weight_gradient(chunk->network->engine, layer, &call);
}

static dk_status linear(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_program *program = &chunk->network->program;
    if (stage->clipped || stage->pool || dk_stage_trains(program, stage, DK_ROLE_BIAS))
        DK_TRY(gate(chunk));
    const float *upstream = stage->pool ? chunk->unpooled.data : chunk->upstream.data;
    if (dk_stage_trains(program, stage, DK_ROLE_WEIGHTS))
        DK_TRY(weight_gradient(chunk, upstream));
    if (!wants_gradient(chunk, stage->input))
        return DK_OK;
    /* Lets go of the input's values, to make room for a second gradient. */
    dk_pager_unpin(&chunk->network->pager);
    DK_TRY(dk_chunk_pin(chunk, stage->pool ? stage->unpooled : stage->output, DK_GRADIENTS, DK_READ,
                        &chunk->upstream));
    DK_TRY(open_gradient(chunk));
    DK_TRY(dk_engine_input_gradient(chunk->network->engine, dk_chunk_state(chunk)->layer,
                                    chunk->upstream.data, chunk->count * stage->node->linear.items,
                                    chunk->residual.data, chunk->gradient.data));
    close_gradient(chunk);
    return DK_OK;
}

/* Leaves in `terms` what the batch's mean and variance take back from each gradient. */
static dk_status sum_norm(const dk_chunk *whole) {
    dk_network *network = whole->network;
    const dk_stage *stage = whole->stage;
    const dk_rows size = dk_chunk_rows(whole);
    const float *variance = dk_chunk_state(whole)->statistics.variance;
    double *sums = network->sums;
    DK_TRY(dk_for_chunks(whole, stage->chunk, gate));
    DK_TRY(add_sums(whole, DK_ROLE_BIAS, sums, NULL));
    DK_TRY(add_sums(whole, DK_ROLE_SCALE, sums + size.channels, variance));
    memset(network->terms, 0, 2 * size.channels * sizeof(float));
    if (!dk_stage_trains(&network->program, stage, DK_ROLE_MEAN))
        return DK_OK;
    DK_TRY(dk_ranks_sum(&network->ranks, sums, 2 * size.channels, sizeof *sums));
    const double count = (double)size.rows * (double)whole->batch->total;
    for (size_t c = 0; c < size.channels; c++) {
        network->terms[c] = (float)(sums[c] / count);
        network->terms[size.channels + c] =
            (float)(sums[size.channels + c] / count /
                    ((double)variance[c] + stage->learner->epsilon));
    }
    return DK_OK;
}

static dk_status norm_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_gate gate = gate_of(chunk, sample);
    dk_normalize_backward(dk_chunk_rows(chunk), &gate, chunk->network->terms,
                          dk_chunk_view_at(chunk->upstream, sample),
                          chunk->network->tensors[chunk->stage->input].gradient_begun,
                          dk_chunk_view_at(chunk->gradient, sample));
    return DK_OK;
}

static dk_status norm(dk_chunk *chunk) {
    const int input = chunk->stage->input;
    if (!wants_gradient(chunk, input))
        return DK_OK;
    DK_TRY(dk_chunk_pin(chunk, input, DK_VALUES, DK_READ, &chunk->input));
    DK_TRY(dk_chunk_pin(chunk, input, DK_GRADIENTS, DK_WRITE, &chunk->gradient));
    return dk_for_samples(chunk, norm_sample);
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

/* A max pool or a dropout. */
static dk_status route(dk_chunk *chunk) {
    if (chunk->stage->pool)
        DK_TRY(dk_chunk_pin(chunk, chunk->stage->output, DK_WINNERS, DK_READ, &chunk->winners));
    DK_TRY(open_gradient(chunk));
    DK_TRY(dk_for_samples(chunk, route_sample));
    close_gradient(chunk);
    return DK_OK;
}

static dk_status node_sample(void *user, size_t context, size_t sample) {
    const dk_chunk *chunk = user;
    const dk_node_trace trace = {
        chunk->output.data ? dk_chunk_inputs(chunk, context, sample) : NULL,
        dk_chunk_view_at(chunk->output, sample), dk_chunk_view_at(chunk->upstream, sample)};
    dk_node_backward(chunk->network->program.model->graph, chunk->stage->node, &trace, chunk->which,
                     dk_chunk_view_at(chunk->gradient, sample));
    return DK_OK;
}

static dk_status node(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_program *program = &chunk->network->program;
    if (dk_node_backward_reads_values(stage->node)) {
        DK_TRY(dk_chunk_pin_inputs(chunk));
        DK_TRY(dk_chunk_pin(chunk, stage->output, DK_VALUES, DK_READ, &chunk->output));
    }
    for (chunk->which = 0; chunk->which < stage->node->input_count; chunk->which++) {
        const int slot = dk_stage_input(program, stage, chunk->which);
        if (!wants_gradient(chunk, slot))
            continue;
        DK_TRY(dk_chunk_pin(chunk, slot, DK_GRADIENTS, DK_ADD, &chunk->gradient));
        DK_TRY(dk_for_samples(chunk, node_sample));
    }
    if (!dk_stage_trains(program, stage, DK_ROLE_OPERAND))
        return DK_OK;
    dk_page *page = gradient_page(chunk, DK_ROLE_OPERAND);
    DK_TRY(dk_pager_pin(&chunk->network->pager, page, DK_ADD));
    chunk->which = stage->learner->operand;
    chunk->gradient = (dk_chunk_view){page->data, 0};
    for (size_t sample = 0; sample < chunk->count; sample++)
        DK_TRY(node_sample(chunk, 0, sample));
    return DK_OK;
}

static dk_status run_chunk(dk_chunk *chunk) {
    static dk_chunk_fn *const passes[] = {[DK_STAGE_LINEAR] = linear,
                                          [DK_STAGE_NORM] = norm,
                                          [DK_STAGE_MAX_POOL] = route,
                                          [DK_STAGE_DROPOUT] = route,
                                          [DK_STAGE_NODE] = node};
    const dk_stage *stage = chunk->stage;
    DK_TRY(dk_chunk_pin(chunk, stage->output, DK_GRADIENTS, DK_READ, &chunk->upstream));
    DK_TRY(passes[stage->kind](chunk));
    if (inherits(chunk))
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
        if (!wants_gradient(&whole, stage->output))
            continue;
        memset(network->sums, 0, 2 * stage->channels * sizeof(double));
        if (stage->kind == DK_STAGE_NORM)
            DK_TRY(sum_norm(&whole));
        DK_TRY(dk_for_chunks(&whole, stage->chunk, run_chunk));
        if (stage->kind == DK_STAGE_LINEAR)
            DK_TRY(add_sums(&whole, DK_ROLE_BIAS, network->sums, NULL));
        for (int input = 0; input < dk_stage_input_count(stage); input++) {
            const int slot = dk_stage_input(program, stage, input);
            if (slot != DK_NO_VALUE)
                network->tensors[slot].gradient_begun = true;
        }
    }
    return dk_engine_check_precision(network->engine);
}
