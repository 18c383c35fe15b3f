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

static bool equals_labels(const dk_loader *data, size_t input, const float *values,
                          const float *labels) {
    const dk_objective *objective = data->objective;
    if (!values || objective->kind != DK_CROSS_ENTROPY || objective->target_count < 2 ||
        dk_shape_elements(&data->inputs[input].field.shape) != objective->target_count)
        return false;
    bool equal = true;
    for (size_t i = 0; i < objective->target_count; i++)
        equal &= labels[i] == objective->ignored || labels[i] == values[i];
    return equal;
}

static dk_status check_sample(const validation *v, size_t index, float *workspace) {
    const dk_graph *graph = v->trainer->model->graph;
    float *inputs[DK_MAX_INPUTS];
    for (size_t i = 0; i < graph->input_count; i++)
        inputs[i] = dk_index_check_place(&v->check, workspace, graph->inputs[i].value);
    float *target = workspace + v->check.floats;
    DK_TRY(dk_loader_take(v->data, index, 0, inputs, target));
    for (size_t i = 0; i < graph->input_count; i++)
        if (!v->data->is_test && !equals_labels(v->data, i, inputs[i], target))
            atomic_fetch_or(&v->trainer->unlike_labels, (uint64_t)1 << i);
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

void dk_warn_of_unshifted_labels(const dk_trainer *trainer) {
    for (size_t i = 0; i < trainer->data.input_count; i++)
        if (!(trainer->unlike_labels >> i & 1))
            dk_notify(trainer->options,
                      "every label equals the input '%.100s' at its own position, so the model "
                      "will learn to copy it; to predict the next token, shift the labels one to "
                      "the left and end each row with -100",
                      trainer->data.inputs[i].field.name);
}
