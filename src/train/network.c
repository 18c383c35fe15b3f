#include "train/network.h"

#include <math.h>

#include "base/memory.h"

/* Zeroed and counted. After a failure the count is SIZE_MAX. */
static void *allocate(dk_network *network, size_t count, size_t size) {
    void *memory = network->bytes == SIZE_MAX ? NULL : calloc(DK_MAX(count, 1), size);
    network->bytes = memory ? network->bytes + count * size : SIZE_MAX;
    return memory;
}

static size_t page_bytes(const dk_network *network, int slot) {
    if (slot == DK_NO_VALUE)
        return 0;
    const dk_slot *size = &network->program.slots[slot];
    return DK_MIN(size->page_samples, network->capacity) * size->elements * sizeof(float);
}

static void allocate_tensor(dk_network *network, int slot) {
    if (slot == DK_NO_VALUE)
        return;
    dk_train_tensor *tensor = &network->tensors[slot];
    const size_t count = dk_divide_up(network->capacity, network->program.slots[slot].page_samples);
    dk_page *pages = allocate(network, DK_PLANE_COUNT * count, sizeof *pages);
    if (!pages)
        return;
    tensor->page_count = count;
    for (size_t i = 0; i < DK_PLANE_COUNT * count; i++)
        pages[i].bytes = page_bytes(network, slot);
    for (dk_plane plane = 0; plane < DK_PLANE_COUNT; plane++)
        tensor->pages[plane] = pages + plane * count;
}

static void allocate_stage(dk_network *network, size_t index) {
    const dk_stage *stage = &network->program.stages[index];
    allocate_tensor(network, stage->unpooled);
    allocate_tensor(network, stage->output);
    float *all =
        stage->kind == DK_STAGE_NORM ? allocate(network, 3 * stage->channels, sizeof *all) : NULL;
    if (all)
        network->states[index].statistics =
            (dk_statistics){all, all + stage->channels, all + 2 * stage->channels,
                            allocate(network, 2 * stage->channels, sizeof(double))};
}

dk_status dk_network_allocate(dk_network *network, size_t capacity, size_t cores) {
    const dk_program *program = &network->program;
    const dk_trainable *model = program->model;
    network->capacity = capacity;
    network->tensors =
        allocate(network, (size_t)model->graph->value_count, sizeof(dk_train_tensor));
    network->states = allocate(network, program->stage_count, sizeof(dk_stage_state));
    network->layers = allocate(network, program->stage_count, sizeof(dk_engine_layer));
    network->gradients = allocate(network, model->parameter_count, sizeof(dk_page));
    network->targets = allocate(network, capacity * network->objective.target_count, sizeof(float));
    if (!network->tensors || !network->states || !network->gradients)
        return dk_fail_memory();
    for (size_t i = 0; i < model->parameter_count; i++)
        network->gradients[i].bytes = model->parameters[i].count * sizeof(float);

    for (size_t i = 0; i < model->graph->input_count; i++)
        allocate_tensor(network, model->graph->inputs[i].value);
    size_t chunk_channels = capacity;
    network->most_channels = 1;
    for (size_t i = 0; i < program->stage_count; i++) {
        const dk_stage *stage = &program->stages[i];
        allocate_stage(network, i);
        network->most_channels = DK_MAX(network->most_channels, stage->channels);
        network->most_inputs = DK_MAX(network->most_inputs, (size_t)stage->node->input_count);
        /* A linear stage may take a norm's sums, over its own chunk. */
        const size_t chunk =
            stage->kind == DK_STAGE_NORM ? program->slots[stage->input].page_samples : stage->chunk;
        chunk_channels = DK_MAX(chunk_channels, DK_MIN(chunk, capacity) * stage->channels);
    }
    network->sums = allocate(network, 2 * network->most_channels, sizeof(double));
    network->sample_sums = allocate(network, 2 * chunk_channels, sizeof(double));
    network->terms = allocate(network, 2 * network->most_channels, sizeof(float));
    network->addresses = allocate(network, (1 + cores) * network->most_inputs, sizeof(float *));
    const size_t scratch_floats =
        DK_MAX(cores * program->thread_floats, program->shared_floats) + 1;
    network->scratch = dk_alloc(scratch_floats, sizeof(float));
    if (!network->scratch || network->bytes == SIZE_MAX)
        return dk_fail_memory();
    network->scratch_floats = scratch_floats;
    network->bytes += scratch_floats * sizeof(float);
    return DK_OK;
}

dk_status dk_network_connect(dk_network *network, dk_engine_config config, size_t batch) {
    const dk_program *program = &network->program;
    config.layers = network->layers;
    config.layer_count = 0;
    for (size_t i = 0; i < program->stage_count; i++) {
        const dk_stage *stage = &program->stages[i];
        if (stage->kind != DK_STAGE_LINEAR)
            continue;
        const dk_linear_params *linear = &stage->node->linear;
        const float *weights = dk_stage_values(program, stage, DK_ROLE_WEIGHTS);
        network->states[i].layer = config.layer_count;
        network->layers[config.layer_count++] =
            (dk_engine_layer){.name = stage->node->name,
                              .conv = linear->conv,
                              .items = batch * linear->items,
                              .sample_items = linear->items,
                              .call_items = stage->chunk * linear->items,
                              .input_gradient = program->slots[stage->input].has_gradient,
                              .weight_gradient = dk_stage_trains(program, stage, DK_ROLE_WEIGHTS),
                              .weights = weights ? weights : linear->weights};
    }
    network->cancel = config.cancel;
    DK_TRY(dk_engine_open(&config, &network->engine));
    dk_fuse_norms(network, config.options->trusted_memory != 0);
    return DK_OK;
}

void dk_network_close(dk_network *network) {
    const dk_program *program = &network->program;
    dk_engine_close(network->engine);
    dk_pager_close(&network->pager);
    for (int i = 0; network->tensors && i < program->model->graph->value_count; i++)
        free(network->tensors[i].pages[0]);
    for (size_t i = 0; network->states && i < program->stage_count; i++) {
        free(network->states[i].statistics.mean);
        free(network->states[i].statistics.sums);
    }
    free(network->tensors);
    free(network->states);
    free(network->layers);
    free(network->gradients);
    dk_free_secret(network->targets,
                   network->capacity * network->objective.target_count * sizeof(float));
    free(network->objective.weights);
    free(network->sums);
    free(network->sample_sums);
    free(network->terms);
    free(network->addresses);
    dk_free_secret(network->scratch, network->scratch_floats * sizeof(float));
    dk_program_free(&network->program);
    *network = (dk_network){0};
}

static size_t stage_bytes(const dk_network *network, const dk_stage *stage) {
    const dk_program *program = &network->program;
    size_t bytes = page_bytes(network, stage->unpooled) +
                   (stage->pool ? 3 : 2) * page_bytes(network, stage->output);
    for (int i = 0; i < dk_stage_input_count(stage); i++) {
        const int slot = dk_stage_input(program, stage, i);
        const bool has_gradient = slot != DK_NO_VALUE && program->slots[slot].has_gradient;
        bytes += (has_gradient ? 2 : 1) * page_bytes(network, slot);
    }
    if (stage->adapter_floats)
        bytes += page_bytes(network, stage->input) + stage->adapter_floats * sizeof(float);
    for (dk_parameter_role role = 0; role < DK_ROLE_COUNT; role++)
        if (dk_stage_trains(program, stage, role))
            bytes += network->gradients[stage->learner->parameters[role]].bytes;
    return bytes;
}

size_t dk_network_least_bytes(const dk_network *network) {
    size_t most = 0;
    for (size_t i = 0; i < network->program.stage_count; i++) {
        const size_t bytes = stage_bytes(network, &network->program.stages[i]);
        most = DK_MAX(most, bytes);
    }
    return most;
}

/* The running variance is the unbiased one, as in PyTorch. A single value has none. */
static bool track_statistics(const dk_program *program, const dk_stage *stage,
                             const dk_statistics *batch, size_t samples) {
    float *mean = dk_stage_values(program, stage, DK_ROLE_MEAN);
    float *variance = dk_stage_values(program, stage, DK_ROLE_VARIANCE);
    const size_t count = samples * (program->slots[stage->output].elements / stage->channels);
    const double kept = stage->learner->momentum;
    bool finite = true;
    for (size_t c = 0; c < stage->channels; c++) {
        mean[c] = (float)(kept * mean[c] + (1 - kept) * batch->mean[c]);
        if (count > 1)
            variance[c] = (float)(kept * variance[c] + (1 - kept) * batch->variance[c] *
                                                           (double)count / (double)(count - 1));
        finite &= isfinite(mean[c]) && isfinite(variance[c]);
    }
    return finite;
}

bool dk_network_track_statistics(dk_network *network, const dk_batch *batch) {
    const dk_program *program = &network->program;
    bool finite = true;
    for (size_t i = 0; i < program->stage_count; i++)
        if (dk_stage_trains(program, &program->stages[i], DK_ROLE_MEAN))
            finite &= track_statistics(program, &program->stages[i], &network->states[i].statistics,
                                       batch->total);
    return finite;
}

void dk_network_reweigh(dk_network *network) {
    const dk_program *program = &network->program;
    for (size_t i = 0; i < program->stage_count; i++)
        if (dk_stage_trains(program, &program->stages[i], DK_ROLE_WEIGHTS))
            dk_engine_reweigh(network->engine, network->states[i].layer);
}
