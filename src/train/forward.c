#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "ops/node.h"
#include "train/chunk.h"
#include "train/random.h"

/* Of a channel that is normalised, in standard deviations. */
#define MOST_OFFSET 16

/* ---- The input and the loss ---- */

static dk_status read_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_batch *batch = chunk->batch;
    const dk_program *program = &chunk->network->program;
    const size_t index = batch->indices[chunk->first + sample];
    const size_t classes = program->slots[program->output].elements;
    const uint64_t variation =
        dk_random(dk_random_for(batch->seed, DK_FOR_AUGMENTING, batch->step), index);
    uint32_t *label = &chunk->network->labels[chunk->first + sample];
    dk_set_error("sample %zu could not be read", index);
    DK_TRY(batch->data->read(batch->data->user, index, variation,
                             dk_chunk_view_at(chunk->output, sample), label));
    if (*label >= classes)
        return dk_fail(DK_ERR_INPUT, "a label is past the model's %zu classes; see --classes",
                       classes);
    return DK_OK;
}

static dk_status read_chunk(dk_chunk *chunk) {
    DK_TRY(dk_chunk_pin(chunk, chunk->network->program.input, DK_VALUES, DK_WRITE, &chunk->output));
    return dk_for_samples(chunk, read_sample);
}

static dk_status score_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_score score = dk_cross_entropy(
        dk_chunk_view_at(chunk->output, sample), chunk->output.stride,
        chunk->network->labels[chunk->first + sample], 1 / (double)chunk->batch->total,
        dk_chunk_view_at(chunk->gradient, sample));
    double *sums = dk_chunk_sample_sums(chunk, sample);
    sums[0] = score.loss;
    sums[1] = score.correct;
    return DK_OK;
}

static dk_status score_chunk(dk_chunk *chunk) {
    const int logits = chunk->network->program.output;
    DK_TRY(dk_chunk_pin(chunk, logits, DK_VALUES, DK_READ, &chunk->output));
    if (chunk->batch->learning)
        DK_TRY(dk_chunk_pin(chunk, logits, DK_GRADIENTS, DK_WRITE, &chunk->gradient));
    DK_TRY(dk_for_samples(chunk, score_sample));
    dk_chunk_add_sums(chunk);
    return DK_OK;
}

/* ---- Stages ---- */

static dk_status pool_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    dk_max_pool_forward(chunk->stage->pool, dk_chunk_view_at(chunk->unpooled, sample),
                        dk_chunk_view_at(chunk->output, sample),
                        (int32_t *)dk_chunk_view_at(chunk->winners, sample));
    return DK_OK;
}

static dk_status pool(dk_chunk *chunk) {
    const int output = chunk->stage->output;
    DK_TRY(dk_chunk_pin(chunk, output, DK_WINNERS, DK_WRITE, &chunk->winners));
    DK_TRY(dk_for_samples(chunk, pool_sample));
    if (!chunk->batch->learning || !chunk->network->program.slots[output].has_gradient)
        dk_chunk_finish(chunk, output, DK_WINNERS);
    dk_chunk_finish(chunk, chunk->stage->unpooled, DK_VALUES);
    return DK_OK;
}

/* NULL for zeros, which spares a pass. */
static const float *nonzero(const float *values, size_t count) {
    for (size_t i = 0; values && i < count; i++)
        if (values[i] != 0)
            return values;
    return NULL;
}

static dk_status linear(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_program *program = &chunk->network->program;
    const float *bias = dk_stage_values(program, stage, DK_ROLE_BIAS);
    DK_TRY(dk_chunk_pin(chunk, stage->unpooled, DK_VALUES, DK_WRITE, &chunk->unpooled));
    const dk_forward call = {
        .input = chunk->input.data,
        .items = chunk->count * stage->node->linear.items,
        .first_item = chunk->first * stage->node->linear.items,
        .will_learn = chunk->batch->learning && dk_stage_trains(program, stage, DK_ROLE_WEIGHTS),
        .bias = bias ? bias : nonzero(stage->node->linear.bias, stage->channels),
        .least = stage->clip.least,
        .most = stage->clip.most,
        .output = stage->pool ? chunk->unpooled.data : chunk->output.data};
    DK_TRY(dk_engine_forward(chunk->network->engine, dk_chunk_state(chunk)->layer, &call));
    return stage->pool ? pool(chunk) : DK_OK;
}

static dk_status measure_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    dk_channel_moments(dk_chunk_rows(chunk), dk_chunk_view_at(chunk->input, sample),
                       dk_chunk_sample_sums(chunk, sample));
    return DK_OK;
}

static dk_status measure_chunk(dk_chunk *chunk) {
    DK_TRY(dk_chunk_pin(chunk, chunk->stage->input, DK_VALUES, DK_READ, &chunk->input));
    DK_TRY(dk_for_samples(chunk, measure_sample));
    dk_chunk_add_sums(chunk);
    return DK_OK;
}

static dk_status measure_batch(const dk_chunk *whole, const dk_statistics *statistics) {
    const dk_rows size = dk_chunk_rows(whole);
    double *sums = whole->network->sums;
    memset(sums, 0, 2 * size.channels * sizeof *sums);
    DK_TRY(dk_for_chunks(whole, whole->stage->chunk, measure_chunk));
    DK_TRY(dk_ranks_sum(&whole->network->ranks, sums, 2 * size.channels, sizeof *sums));
    const double count = (double)size.rows * (double)whole->batch->total;
    for (size_t c = 0; c < size.channels; c++) {
        const double mean = sums[c] / count;
        const double variance = sums[size.channels + c] / count - mean * mean;
        statistics->mean[c] = (float)mean;
        statistics->variance[c] = variance < 0 ? 0 : (float)variance;
    }
    return DK_OK;
}

static dk_status settle_statistics(const dk_chunk *whole) {
    const dk_stage *stage = whole->stage;
    const dk_program *program = &whole->network->program;
    const dk_statistics *statistics = &dk_chunk_state(whole)->statistics;
    const size_t bytes = stage->channels * sizeof(float);
    if (whole->batch->learning && dk_stage_trains(program, stage, DK_ROLE_MEAN)) {
        DK_TRY(measure_batch(whole, statistics));
    } else {
        memcpy(statistics->mean, dk_stage_values(program, stage, DK_ROLE_MEAN), bytes);
        memcpy(statistics->variance, dk_stage_values(program, stage, DK_ROLE_VARIANCE), bytes);
    }
    const float *gamma = dk_stage_values(program, stage, DK_ROLE_SCALE);
    for (size_t c = 0; c < stage->channels; c++)
        statistics->scale[c] =
            (float)(gamma[c] / sqrt((double)statistics->variance[c] + stage->learner->epsilon));
    return DK_OK;
}

/* Whether taking the mean off leaves most channels so small that their rounding would show. */
static bool centring_magnifies(const dk_chunk *whole) {
    const dk_statistics *statistics = &dk_chunk_state(whole)->statistics;
    size_t magnified = 0;
    for (size_t c = 0; c < whole->stage->channels; c++)
        magnified +=
            fabsf(statistics->mean[c]) >
            MOST_OFFSET * sqrt((double)statistics->variance[c] + whole->stage->learner->epsilon);
    return 4 * magnified > whole->stage->channels;
}

static dk_status normalize_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_statistics *statistics = &dk_chunk_state(chunk)->statistics;
    const dk_normalizer by = {
        statistics->mean, statistics->scale,
        dk_stage_values(&chunk->network->program, chunk->stage, DK_ROLE_BIAS)};
    dk_normalize(dk_chunk_rows(chunk), &by, chunk->stage->clip,
                 dk_chunk_view_at(chunk->input, sample), dk_chunk_view_at(chunk->residual, sample),
                 dk_chunk_view_at(chunk->output, sample));
    return DK_OK;
}

static dk_status drop_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    dk_chunk_dropout(chunk, sample, dk_chunk_view_at(chunk->input, sample),
                     dk_chunk_view_at(chunk->output, sample));
    return DK_OK;
}

static dk_status node_sample(void *user, size_t context, size_t sample) {
    const dk_chunk *chunk = user;
    dk_node_forward(chunk->network->program.model->graph, chunk->stage->node,
                    dk_chunk_inputs(chunk, context, sample),
                    dk_chunk_view_at(chunk->output, sample));
    return DK_OK;
}

static dk_status compute(dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    DK_TRY(dk_chunk_pin(chunk, dk_stage_input(&chunk->network->program, stage, 0), DK_VALUES,
                        DK_READ, &chunk->input));
    DK_TRY(dk_chunk_pin(chunk, stage->output, DK_VALUES, DK_WRITE, &chunk->output));
    switch (stage->kind) {
    case DK_STAGE_LINEAR:
        return linear(chunk);
    case DK_STAGE_NORM:
        DK_TRY(dk_chunk_pin(chunk, stage->residual, DK_VALUES, DK_READ, &chunk->residual));
        return dk_for_samples(chunk, normalize_sample);
    case DK_STAGE_MAX_POOL:
        chunk->unpooled = chunk->input;
        return pool(chunk);
    case DK_STAGE_DROPOUT:
        return dk_for_samples(chunk, drop_sample);
    case DK_STAGE_NODE:
        break;
    }
    DK_TRY(dk_chunk_pin_inputs(chunk));
    return dk_for_samples(chunk, node_sample);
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
    const dk_chunk ends = {.network = network, .batch = batch};
    clear(network);
    DK_TRY(dk_for_chunks(&ends, program->slots[program->input].page_samples, read_chunk));
    for (size_t i = 0; i < program->stage_count; i++) {
        const dk_chunk whole = {.network = network, .batch = batch, .stage = &program->stages[i]};
        if (whole.stage->kind == DK_STAGE_NORM)
            DK_TRY(settle_statistics(&whole));
        if (whole.stage->kind == DK_STAGE_NORM && rounded && !*magnifier &&
            centring_magnifies(&whole))
            *magnifier = whole.stage->node->name;
        if (whole.stage->kind == DK_STAGE_LINEAR)
            rounded |= dk_engine_offloads(network->engine, dk_chunk_state(&whole)->layer);
        DK_TRY(dk_for_chunks(&whole, whole.stage->chunk, run_chunk));
    }
    return DK_OK;
}

dk_status dk_network_forward(dk_network *network, const dk_batch *batch, dk_batch_sums *tally) {
    const dk_program *program = &network->program;
    const dk_chunk ends = {.network = network, .batch = batch};
    const char *magnifier = NULL;
    dk_engine_set_mode(network->engine, DK_ENGINE_USUAL);
    DK_TRY(run_stages(network, batch, &magnifier));
    if (magnifier) {
        dk_engine_note_magnifier(network->engine, magnifier);
        dk_engine_set_mode(network->engine, DK_ENGINE_IN_FLOATS);
        DK_TRY(run_stages(network, batch, &magnifier));
        dk_engine_set_mode(network->engine, DK_ENGINE_DISTRUST);
    }
    network->sums[0] = network->sums[1] = 0;
    DK_TRY(dk_for_chunks(&ends, program->slots[program->output].page_samples, score_chunk));
    DK_TRY(dk_ranks_sum(&network->ranks, network->sums, 2, sizeof(double)));
    *tally = (dk_batch_sums){network->sums[0], network->sums[1]};
    return batch->learning ? DK_OK : dk_engine_check_precision(network->engine);
}
