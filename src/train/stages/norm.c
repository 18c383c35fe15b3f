#include <math.h>
#include <string.h>

#include "train/stages/stages.h"

/* Of a channel that is normalised, in standard deviations. */
#define MOST_OFFSET 16

static dk_status measure_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    double *sums = dk_chunk_sample_sums(chunk, sample);
    memset(sums, 0, 2 * chunk->stage->channels * sizeof *sums);
    dk_channel_moments(dk_chunk_rows(chunk), dk_chunk_view_at(chunk->input, sample), sums);
    return DK_OK;
}

static dk_status measure_chunk(dk_chunk *chunk) {
    DK_TRY(dk_chunk_pin(chunk, chunk->stage->input, DK_VALUES, DK_READ, &chunk->input));
    DK_TRY(dk_for_samples(chunk, measure_sample));
    dk_chunk_add_sums(chunk);
    return DK_OK;
}

/* Leaves the sums over this rank's samples in the network's. */
static dk_status sum_batch(const dk_chunk *whole, bool done_early, dk_chunk_fn *work) {
    const size_t bytes = 2 * whole->stage->channels * sizeof(double);
    memset(whole->network->sums, 0, bytes);
    if (!done_early || whole->batch->count == 0)
        return dk_for_chunks(whole, whole->stage->chunk, work);
    memcpy(whole->network->sums, dk_chunk_state(whole)->statistics.sums, bytes);
    return DK_OK;
}

static dk_status measure_batch(const dk_chunk *whole, const dk_statistics *statistics) {
    const dk_rows size = dk_chunk_rows(whole);
    double *sums = whole->network->sums;
    DK_TRY(sum_batch(whole, dk_chunk_state(whole)->fusion.measured_early, measure_chunk));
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

dk_status dk_norm_settle_statistics(const dk_chunk *whole) {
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

bool dk_norm_magnifies(const dk_chunk *whole) {
    const dk_statistics *statistics = &dk_chunk_state(whole)->statistics;
    size_t magnified = 0;
    for (size_t c = 0; c < whole->stage->channels; c++)
        magnified +=
            fabsf(statistics->mean[c]) >
            MOST_OFFSET * sqrt((double)statistics->variance[c] + whole->stage->learner->epsilon);
    return 4 * magnified > whole->stage->channels;
}

/* What is made `late`, on demand, is read at once. */
static dk_rows rows_of(const dk_chunk *chunk, bool late) {
    dk_rows size = dk_chunk_rows(chunk);
    size.streamed &= !late || chunk->count * size.rows * size.channels > DK_CACHED_SLICE_FLOATS;
    return size;
}

static dk_status normalize_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_statistics *statistics = &dk_chunk_state(chunk)->statistics;
    const dk_normalizer by = {
        statistics->mean, statistics->scale,
        dk_stage_values(&chunk->network->program, chunk->stage, DK_ROLE_BIAS)};
    dk_normalize(rows_of(chunk, dk_chunk_state(chunk)->fusion.applied_late), &by,
                 chunk->stage->clip, dk_chunk_view_at(chunk->input, sample),
                 dk_chunk_view_at(chunk->residual, sample),
                 dk_chunk_view_at(chunk->output, sample));
    return DK_OK;
}

dk_status dk_norm_apply(dk_chunk *chunk) {
    return dk_for_samples(chunk, normalize_sample);
}

dk_status dk_norm_forward_stage(dk_chunk *chunk) {
    DK_TRY(dk_chunk_pin(chunk, chunk->stage->residual, DK_VALUES, DK_READ, &chunk->residual));
    return dk_norm_apply(chunk);
}

bool dk_norm_is_gated_early(const dk_chunk *chunk) {
    return dk_chunk_state(chunk)->fusion.gated_early &&
           dk_wants_gradient(chunk, chunk->stage->output) &&
           (!dk_wants_gradient(chunk, chunk->stage->residual) || dk_residual_inherits(chunk));
}

dk_status dk_norm_sum_gradients(const dk_chunk *whole) {
    dk_network *network = whole->network;
    const dk_stage *stage = whole->stage;
    const dk_rows size = dk_chunk_rows(whole);
    const float *variance = dk_chunk_state(whole)->statistics.variance;
    double *sums = network->sums;
    DK_TRY(sum_batch(whole, dk_norm_is_gated_early(whole), dk_gate_chunk));
    DK_TRY(dk_add_sums_to_gradient(whole, DK_ROLE_BIAS, sums, NULL));
    DK_TRY(dk_add_sums_to_gradient(whole, DK_ROLE_SCALE, sums + size.channels, variance));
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
    const dk_gate gate = dk_gate_of(chunk, sample);
    const bool late = dk_chunk_state(chunk)->fusion.undone_late;
    dk_normalize_backward(rows_of(chunk, late), &gate, chunk->network->terms,
                          dk_chunk_view_at(chunk->upstream, sample),
                          !late && chunk->network->tensors[chunk->stage->input].gradient_begun,
                          dk_chunk_view_at(chunk->gradient, sample));
    return DK_OK;
}

dk_status dk_norm_undo(dk_chunk *chunk) {
    return dk_for_samples(chunk, norm_sample);
}

dk_status dk_norm_backward_stage(dk_chunk *chunk) {
    const int input = chunk->stage->input;
    if (!dk_wants_gradient(chunk, input))
        return DK_OK;
    DK_TRY(dk_chunk_pin(chunk, input, DK_VALUES, DK_READ, &chunk->input));
    DK_TRY(dk_chunk_pin(chunk, input, DK_GRADIENTS, DK_WRITE, &chunk->gradient));
    return dk_norm_undo(chunk);
}
