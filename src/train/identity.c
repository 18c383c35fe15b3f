#include "train/identity.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"

#define PROBED_SAMPLES 64

dk_status dk_digest_start(EVP_MD_CTX **context) {
    *context = EVP_MD_CTX_new();
    return *context && EVP_DigestInit_ex(*context, EVP_sha256(), NULL) == 1 ? DK_OK
                                                                            : dk_fail_digest();
}

dk_status dk_digest_finish(EVP_MD_CTX *context, dk_digest *digest) {
    const bool done = EVP_DigestFinal_ex(context, digest->bytes, NULL) == 1 &&
                      EVP_DigestInit_ex(context, EVP_sha256(), NULL) == 1;
    return done ? DK_OK : dk_fail_digest();
}

static dk_status take(EVP_MD_CTX *context, const void *items, size_t count, size_t size) {
    return EVP_DigestUpdate(context, items, count * size) == 1 ? DK_OK : dk_fail_digest();
}

static dk_status take_shape(EVP_MD_CTX *context, const dk_shape *shape) {
    return take(context, shape->dims, (size_t)shape->rank, sizeof *shape->dims);
}

static dk_status take_model(EVP_MD_CTX *context, const void *subject) {
    const dk_trainable *model = subject;
    const dk_graph *graph = model->graph;
    for (const dk_node *node = graph->nodes; node < graph->nodes + graph->node_count; node++) {
        DK_TRY(take(context, node->onnx_type, strlen(node->onnx_type) + 1, 1));
        DK_TRY(take(context, node->inputs, (size_t)node->input_count, sizeof *node->inputs));
        DK_TRY(take_shape(context, &graph->values[node->output].shape));
    }
    for (size_t i = 0; i < model->parameter_count; i++)
        DK_TRY(
            take(context, model->parameters[i].values, model->parameters[i].count, sizeof(float)));
    return DK_OK;
}

/* A lone class counts as an integer, as it does in stored checkpoints. */
static dk_status take_target(EVP_MD_CTX *context, const float *target, size_t count) {
    if (count == 1 && *target >= 0 && *target < 0x1p32F && *target == floorf(*target))
        return take(context, &(uint32_t){(uint32_t)*target}, 1, sizeof(uint32_t));
    return take(context, target, count, sizeof *target);
}

static dk_status take_probes(EVP_MD_CTX *context, const dk_loader *data, float *sample) {
    float *inputs[DK_MAX_INPUTS], *target = sample;
    for (size_t i = 0; i < data->input_count; i++) {
        inputs[i] = target;
        target += dk_shape_elements(&data->inputs[i].field.shape);
    }
    for (size_t probe = 0; probe < PROBED_SAMPLES; probe++) {
        const size_t index = (data->count - 1) * probe / (PROBED_SAMPLES - 1);
        DK_TRY(dk_loader_read(data, index, probe, inputs, target));
        DK_TRY(take(context, sample, (size_t)(target - sample), sizeof *sample));
        DK_TRY(take_target(context, target, data->objective->target_count));
    }
    return DK_OK;
}

static dk_status take_data(EVP_MD_CTX *context, const void *subject) {
    const dk_loader *data = subject;
    const uint64_t count = data->count;
    DK_TRY(take(context, &count, 1, sizeof count));
    size_t floats = data->objective->target_count;
    for (size_t i = 0; i < data->input_count; i++) {
        DK_TRY(take_shape(context, &data->inputs[i].field.shape));
        floats += dk_shape_elements(&data->inputs[i].field.shape);
    }
    float *sample = dk_alloc(floats, sizeof *sample);
    if (!sample)
        return dk_fail_memory();
    const dk_status status = take_probes(context, data, sample);
    dk_free_secret(sample, floats * sizeof *sample);
    return status;
}

static dk_status identify(dk_status (*feed)(EVP_MD_CTX *, const void *), const void *subject,
                          dk_digest *digest) {
    EVP_MD_CTX *context = NULL;
    dk_status status = dk_digest_start(&context);
    if (status == DK_OK)
        status = feed(context, subject);
    if (status == DK_OK)
        status = dk_digest_finish(context, digest);
    EVP_MD_CTX_free(context);
    return status;
}

dk_status dk_identify_model(const dk_trainable *model, dk_digest *digest) {
    return identify(take_model, model, digest);
}

dk_status dk_identify_data(const dk_loader *data, dk_digest *digest) {
    return identify(take_data, data, digest);
}
