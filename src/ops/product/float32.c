/* Float products: oneDNN's, or our own where that is faster or the geometry is odd. */
#include "ops/direct.h"
#include "ops/product/method.h"
#include "ops/product/onednn.h"
#include "ops/window.h"

static dk_status pack_onednn(const dk_conv *conv, dk_numbers numbers, const void *weights,
                             void **layer, size_t *bytes) {
    (void)numbers;
    if (!dk_onednn_takes(conv))
        return DK_OK;
    dk_onednn *made = NULL;
    DK_TRY(dk_onednn_new(conv, DK_ONEDNN_FLOAT, weights, &made));
    *layer = made;
    *bytes = dk_onednn_bytes(made);
    return DK_OK;
}

static void release_onednn(void *layer) {
    dk_onednn_free(layer);
}

static dk_status run_onednn(void *layer, dk_workspace *workspace, const void *input, size_t items,
                            void *output) {
    return dk_onednn_run(layer, workspace, input, items, output);
}

const dk_method dk_method_onednn = {"float32", pack_onednn, release_onednn, run_onednn};

typedef struct direct_layer {
    dk_conv conv;
    dk_direct *direct;
} direct_layer;

typedef struct direct_job {
    const direct_layer *layer;
    const float *input;
    float *output;
    size_t rows, band;
    char *scratch;
    size_t scratch_bytes; /* for each thread */
} direct_job;

static dk_status pack_direct(const dk_conv *conv, dk_numbers numbers, const void *weights,
                             void **layer, size_t *bytes) {
    (void)numbers;
    direct_layer *made = *layer = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->conv = *conv;
    DK_TRY(dk_direct_new(conv, weights, &made->direct));
    *bytes = dk_direct_bytes(made->direct);
    return DK_OK;
}

static void release_direct(void *layer) {
    dk_direct_free(((direct_layer *)layer)->direct);
    free(layer);
}

static void direct_band(const void *context, size_t task, int thread) {
    const direct_job *job = context;
    const dk_conv *conv = &job->layer->conv;
    const size_t first = task * job->band;
    dk_direct_run(job->layer->direct,
                  &(dk_band){job->input, first, DK_MIN(job->band, job->rows - first),
                             job->output + first * (size_t)conv->window.out_w * (size_t)conv->out_c,
                             NULL, job->scratch + (size_t)thread * job->scratch_bytes});
}

static dk_status run_direct(void *layer, dk_workspace *workspace, const void *input, size_t items,
                            void *output) {
    const dk_conv *conv = &((const direct_layer *)layer)->conv;
    const size_t threads = (size_t)dk_workspace_threads(workspace);
    direct_job job = {.layer = layer,
                      .input = input,
                      .output = output,
                      .rows = items * (size_t)conv->window.out_h,
                      .scratch_bytes =
                          dk_round_up(dk_direct_scratch_bytes(conv) + 1, DK_ALIGNMENT)};
    job.band = DK_MIN(dk_direct_band(conv), dk_divide_up(job.rows, threads));
    job.scratch = dk_workspace_scratch(workspace, DK_SCRATCH_METHOD, threads * job.scratch_bytes);
    if (!job.scratch)
        return dk_fail_memory();
    dk_workspace_run(workspace, dk_divide_up(job.rows, job.band), direct_band, &job);
    return DK_OK;
}

const dk_method dk_method_direct = {"direct", pack_direct, release_direct, run_direct};
