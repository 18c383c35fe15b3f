#include "train/validate.h"

#include "base/memory.h"
#include "train/indices.h"

typedef struct validation {
    dk_trainer *trainer;
    const dk_loader *data;
    const size_t *indices;
    dk_index_check check;
    size_t floats;     /* of one thread: the check's workspace, and then a target */
    float *workspaces; /* one for each thread */
    atomic_bool found;
    dk_failure *bad;
} validation;

static dk_status check_sample(const validation *v, size_t index, float *workspace) {
    const dk_graph *graph = v->trainer->model->graph;
    float *inputs[DK_MAX_INPUTS];
    for (size_t i = 0; i < graph->input_count; i++)
        inputs[i] = dk_index_check_place(&v->check, workspace, graph->inputs[i].value);
    DK_TRY(dk_loader_take(v->data, index, 0, inputs, workspace + v->check.floats));
    const dk_status status = dk_index_check_run(&v->check, workspace, v->data->discreet);
    return status == DK_ERR_INPUT ? dk_loader_blame(v->data, index) : status;
}

static dk_status visit(void *user, size_t thread, size_t at) {
    validation *v = user;
    if (atomic_load(&v->trainer->cancel))
        return dk_fail(DK_ERR_CANCELLED, "training was cancelled");
    const dk_status status =
        check_sample(v, v->indices ? v->indices[at] : at, v->workspaces + thread * v->floats);
    if (status != DK_ERR_INPUT)
        return status;
    if (!atomic_exchange(&v->found, true))
        dk_failure_keep(v->bad, status);
    return DK_OK;
}

static dk_status visit_all(validation *v, size_t count) {
    const dk_network *network = &v->trainer->network;
    const size_t threads = v->trainer->options->threads;
    DK_TRY(dk_index_check_plan(v->trainer->model, &v->check));
    v->floats = dk_round_up(v->check.floats + network->objective.target_count, DK_ALIGNMENT);
    v->workspaces = dk_alloc(threads * v->floats, sizeof(float));
    if (!v->workspaces)
        return dk_fail_memory();
    const dk_status status =
        dk_thread_pool_run(dk_engine_thread_pool(network->engine), count, visit, v);
    dk_free_secret(v->workspaces, threads * v->floats * sizeof(float));
    return status;
}

dk_status dk_validate_samples(dk_trainer *trainer, const dk_loader *data, const size_t *indices,
                              size_t count, dk_failure *bad) {
    validation v = {.trainer = trainer,
                    .data = data,
                    .indices = indices,
                    .found = bad->status != DK_OK,
                    .bad = bad};
    const dk_status status = visit_all(&v, count);
    free(v.check.values);
    return status;
}
