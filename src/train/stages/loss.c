#include "train/random.h"
#include "train/stages/stages.h"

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

dk_status dk_read_batch(dk_network *network, const dk_batch *batch) {
    const dk_program *program = &network->program;
    const dk_chunk ends = {.network = network, .batch = batch};
    return dk_for_chunks(&ends, program->slots[program->input].page_samples, read_chunk);
}

dk_status dk_score_batch(dk_network *network, const dk_batch *batch, dk_batch_sums *tally) {
    const dk_program *program = &network->program;
    const dk_chunk ends = {.network = network, .batch = batch};
    network->sums[0] = network->sums[1] = 0;
    DK_TRY(dk_for_chunks(&ends, program->slots[program->output].page_samples, score_chunk));
    DK_TRY(dk_ranks_sum(&network->ranks, network->sums, 2, sizeof(double)));
    *tally = (dk_batch_sums){network->sums[0], network->sums[1]};
    return DK_OK;
}
