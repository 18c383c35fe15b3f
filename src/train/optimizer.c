#include "train/optimizer.h"

#include "base/memory.h"

#define SHARD_WEIGHTS ((size_t)1 << 19)
#define TASK_WEIGHTS ((size_t)1 << 15)

static size_t shards_of(const dk_program *program, size_t index) {
    const dk_parameter *parameter = &program->model->parameters[index];
    const bool is_statistic =
        parameter->role == DK_ROLE_MEAN || parameter->role == DK_ROLE_VARIANCE;
    return program->trained[index] && !is_statistic ? dk_divide_up(parameter->count, SHARD_WEIGHTS)
                                                    : 0;
}

dk_status dk_optimizer_init(const dk_network *network, size_t moments, dk_optimizer_state *state) {
    const dk_program *program = &network->program;
    size_t total = 1;
    for (size_t i = 0; i < program->model->parameter_count; i++)
        total += shards_of(program, i);
    *state = (dk_optimizer_state){.shards = calloc(total, sizeof(dk_shard)), .moments = moments};
    if (!state->shards)
        return dk_fail_memory();
    for (size_t i = 0; i < program->model->parameter_count; i++)
        for (size_t part = 0; part < shards_of(program, i); part++) {
            const size_t weights = program->model->parameters[i].count;
            dk_shard *shard = &state->shards[state->shard_count++];
            shard->parameter = i;
            shard->offset = part * SHARD_WEIGHTS;
            shard->count = DK_MIN(SHARD_WEIGHTS, weights - shard->offset);
            for (size_t moment = 0; moment < moments; moment++)
                shard->moments[moment].bytes = shard->count * sizeof(float);
            state->least_bytes =
                DK_MAX(state->least_bytes, (weights + moments * shard->count) * sizeof(float));
        }
    return DK_OK;
}

dk_status dk_optimizer_gather(dk_optimizer_state *state, dk_network *network) {
    for (size_t i = 0; network->ranks.count > 1 && i < state->shard_count; i++) {
        const dk_shard *shard = &state->shards[i];
        dk_page *gradient = &network->gradients[shard->parameter];
        dk_pager_unpin(&network->pager);
        DK_TRY(dk_pager_pin(&network->pager, gradient, DK_ADD));
        DK_TRY(dk_ranks_sum(&network->ranks, (float *)gradient->data + shard->offset, shard->count,
                            sizeof(float)));
    }
    dk_pager_unpin(&network->pager);
    return DK_OK;
}

typedef struct update {
    const dk_update_rule *rule;
    const dk_shard *shard;
    const float *gradient;
    float *weights;
    atomic_bool finite;
} update;

static dk_status update_part(void *user, size_t context, size_t index) {
    (void)context;
    update *job = user;
    const dk_shard *shard = job->shard;
    const size_t at = index * TASK_WEIGHTS;
    float *moments[DK_MOST_MOMENTS] = {0};
    for (size_t i = 0; i < DK_MOST_MOMENTS && shard->moments[i].data; i++)
        moments[i] = (float *)shard->moments[i].data + at;
    if (!dk_update(job->rule, job->gradient + shard->offset + at, moments,
                   job->weights + shard->offset + at, DK_MIN(TASK_WEIGHTS, shard->count - at)))
        atomic_store(&job->finite, false);
    return DK_OK;
}

dk_status dk_optimizer_apply(dk_optimizer_state *state, dk_network *network,
                             const dk_update_rule *rule, bool *finite) {
    update job = {.rule = rule, .finite = true};
    for (dk_shard *shard = state->shards; shard < state->shards + state->shard_count; shard++) {
        const dk_parameter *parameter = &network->program.model->parameters[shard->parameter];
        dk_page *gradient = &network->gradients[shard->parameter];
        DK_TRY(dk_pager_pin(&network->pager, gradient, DK_READ));
        for (size_t i = 0; i < state->moments; i++)
            DK_TRY(dk_pager_pin(&network->pager, &shard->moments[i], DK_ADD));
        job.shard = shard;
        job.gradient = gradient->data;
        job.weights = parameter->values;
        DK_TRY(dk_thread_pool_run(dk_engine_thread_pool(network->engine),
                                  dk_divide_up(shard->count, TASK_WEIGHTS), update_part, &job));
        dk_pager_unpin(&network->pager);
        if (shard->offset + shard->count == parameter->count)
            dk_pager_drop(&network->pager, gradient);
    }
    *finite = atomic_load(&job.finite);
    return DK_OK;
}
