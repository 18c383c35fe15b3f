#include "base/memory.h"
#include "train/random.h"
#include "train/stages/stages.h"

/* ---- Reading ---- */

typedef struct reading {
    dk_chunk chunk; /* first, since that is what a task is given */
    dk_chunk_view inputs[DK_MAX_INPUTS];
} reading;

static float *target_of(const dk_chunk *chunk, size_t sample) {
    return chunk->network->targets +
           (chunk->first + sample) * chunk->network->objective.target_count;
}

static dk_status read_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const reading *r = user;
    const dk_batch *batch = r->chunk.batch;
    const size_t index = batch->indices[r->chunk.first + sample];
    const uint64_t variation =
        dk_random(dk_random_for(batch->seed, DK_FOR_AUGMENTING, batch->step), index);
    float *inputs[DK_MAX_INPUTS];
    for (size_t i = 0; i < batch->data->input_count; i++)
        inputs[i] = dk_chunk_view_at(r->inputs[i], sample);
    return dk_loader_take(batch->data, index, variation, inputs, target_of(&r->chunk, sample));
}

static dk_status read_chunk(dk_chunk *chunk) {
    const dk_graph *graph = chunk->network->program.model->graph;
    reading r = {.chunk = *chunk};
    for (size_t i = 0; i < graph->input_count; i++)
        DK_TRY(dk_chunk_pin(chunk, graph->inputs[i].value, DK_VALUES, DK_WRITE, &r.inputs[i]));
    return dk_for_samples(&r.chunk, read_sample);
}

dk_status dk_read_batch(dk_network *network, const dk_batch *batch) {
    const dk_program *program = &network->program;
    const dk_graph *graph = program->model->graph;
    size_t samples = SIZE_MAX;
    for (const dk_graph_port *in = graph->inputs; in < graph->inputs + graph->input_count; in++)
        if (in->value != DK_NO_VALUE)
            samples = DK_MIN(samples, program->slots[in->value].page_samples);
    return dk_for_chunks(&(dk_chunk){.network = network, .batch = batch}, samples, read_chunk);
}

/* ---- Scoring ---- */

static dk_status score_sample(void *user, size_t context, size_t sample) {
    (void)context;
    const dk_chunk *chunk = user;
    const dk_network *network = chunk->network;
    const dk_score score = dk_objective_score(
        &network->objective, dk_chunk_view_at(chunk->output, sample), target_of(chunk, sample),
        network->loss_scale, dk_chunk_view_at(chunk->gradient, sample));
    double *sums = dk_chunk_sample_sums(chunk, sample);
    sums[0] = score.loss;
    sums[1] = score.metric;
    return DK_OK;
}

static dk_status score_chunk(dk_chunk *chunk) {
    const int output = chunk->network->program.output;
    DK_TRY(dk_chunk_pin(chunk, output, DK_VALUES, DK_READ, &chunk->output));
    if (chunk->batch->learning)
        DK_TRY(dk_chunk_pin(chunk, output, DK_GRADIENTS, DK_WRITE, &chunk->gradient));
    DK_TRY(dk_for_samples(chunk, score_sample));
    dk_chunk_add_sums(chunk);
    return DK_OK;
}

/* The mean is over the whole batch, so each rank needs the weight of the others' labels too. */
static dk_status weigh_batch(const dk_chunk *whole, dk_divisors *divisors) {
    double sums[2] = {0};
    for (size_t sample = 0; sample < whole->batch->count; sample++) {
        const dk_divisors own =
            dk_objective_weigh(&whole->network->objective, target_of(whole, sample));
        sums[0] += own.loss;
        sums[1] += own.metric;
    }
    DK_TRY(dk_ranks_sum(&whole->network->ranks, sums, DK_COUNT(sums), sizeof *sums));
    *divisors = (dk_divisors){sums[0], sums[1]};
    return DK_OK;
}

dk_status dk_score_batch(dk_network *network, const dk_batch *batch, dk_batch_sums *tally) {
    const dk_program *program = &network->program;
    const dk_chunk whole = {.network = network, .batch = batch};
    DK_TRY(weigh_batch(&whole, &tally->divisors));
    /* A batch with nothing to learn gets zero gradients, and so the traffic of any other. */
    network->loss_scale = tally->divisors.loss > 0 ? 1 / tally->divisors.loss : 0;
    network->sums[0] = network->sums[1] = 0;
    DK_TRY(dk_for_chunks(&whole, program->slots[program->output].page_samples, score_chunk));
    DK_TRY(dk_ranks_sum(&network->ranks, network->sums, 2, sizeof(double)));
    tally->score = (dk_score){network->sums[0], network->sums[1]};
    return DK_OK;
}
