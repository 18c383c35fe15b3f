#include "train/validate.h"

#include "base/elements.h"
#include "base/memory.h"

typedef struct validation {
    dk_trainer *trainer;
    const dk_samples *data;
    const size_t *indices;
    size_t elements;
    float *samples; /* one for each thread */
    atomic_bool found;
    dk_failure *bad;
} validation;

static dk_status check_sample(const validation *v, size_t index, float *sample) {
    const size_t classes = dk_trainer_describe(v->trainer).classes;
    uint32_t label = 0;
    dk_set_error("sample %zu could not be read", index);
    DK_TRY(v->data->read(v->data->user, index, 0, sample, &label));
    /* The host reads the messages of a sealed run. */
    char name[48] = "a sample";
    if (!v->trainer->recipe.seal)
        (void)snprintf(name, sizeof name, "%ssample %zu",
                       v->data == &v->trainer->test ? "test " : "", index);
    if (label >= classes)
        return dk_fail(DK_ERR_INPUT, "%s: a label is past the model's %zu classes; see --classes",
                       name, classes);
    if (dk_first_not_finite(DK_TYPE_FLOAT32, sample, v->elements) < v->elements)
        return dk_fail(DK_ERR_INPUT, "%s holds NaN or infinity; inputs must be finite", name);
    return DK_OK;
}

static dk_status visit(void *user, size_t thread, size_t at) {
    validation *v = user;
    if (atomic_load(&v->trainer->cancel))
        return dk_fail(DK_ERR_CANCELLED, "training was cancelled");
    const dk_status status =
        check_sample(v, v->indices ? v->indices[at] : at, v->samples + thread * v->elements);
    if (status != DK_ERR_INPUT)
        return status;
    if (!atomic_exchange(&v->found, true))
        dk_failure_keep(v->bad, status);
    return DK_OK;
}

dk_status dk_validate_samples(dk_trainer *trainer, const dk_samples *data, const size_t *indices,
                              size_t count, dk_failure *bad) {
    const size_t threads = trainer->options->threads, elements = dk_shape_elements(&data->shape);
    validation v = {.trainer = trainer,
                    .data = data,
                    .indices = indices,
                    .elements = elements,
                    .samples = dk_alloc(threads * elements, sizeof(float)),
                    .found = bad->status != DK_OK,
                    .bad = bad};
    if (!v.samples)
        return dk_fail_memory();
    const dk_status status =
        dk_thread_pool_run(dk_engine_thread_pool(trainer->network.engine), count, visit, &v);
    dk_free_secret(v.samples, threads * elements * sizeof(float));
    return status;
}
