/* Layers with one input channel a group. Where a group has several outputs, each input channel is
 * first repeated that often, which leaves a plain depthwise layer. */
#include "ops/product/depthwise.h"

#include <string.h>

#include "ops/direct.h"
#include "ops/panels.h"
#include "ops/product/method.h"
#include "ops/window.h"

/* With more outputs per group, a matrix product is faster. */
#define MOST_REPEATS 15

typedef struct thin_layer {
    dk_conv conv, plain;
    dk_numbers numbers;
    const dk_depthwise_kernels *kernels;
    void *panels;      /* modular weights */
    dk_direct *direct; /* float weights */
} thin_layer;

typedef struct forward_job {
    const thin_layer *layer;
    const uint32_t *input;
    uint32_t *output;
} forward_job;

typedef struct gradient_job {
    dk_conv plain;
    size_t threads;
    const uint32_t *input, *output_gradient;
    size_t items;
    uint32_t *sums; /* [tap][channel] */
} gradient_job;

bool dk_depthwise_takes(const dk_conv *conv) {
    const size_t pixels = dk_conv_inputs(conv) / (size_t)conv->in_c;
    return conv->groups > 1 && conv->groups == conv->in_c &&
           conv->out_c / conv->groups <= MOST_REPEATS && pixels * (size_t)conv->out_c <= INT32_MAX;
}

static dk_conv plain_conv(const dk_conv *conv) {
    return (dk_conv){conv->window, conv->out_c, conv->out_c, conv->out_c};
}

/* The input of the plain layer, or NULL when memory runs out. */
static const uint32_t *repeat_channels(dk_workspace *workspace, const dk_conv *conv,
                                       const uint32_t *input, size_t items) {
    const size_t repeats = (size_t)(conv->out_c / conv->in_c), count = items * dk_conv_inputs(conv);
    if (repeats == 1)
        return input;
    uint32_t *repeated =
        dk_workspace_scratch(workspace, DK_SCRATCH_METHOD, (count * repeats + 3) * sizeof *input);
    for (size_t i = 0; repeated && i < count; i++) {
        uint32_t value;
        memcpy(&value, input + i, sizeof value);
        const uint32_t four[] = {value, value, value, value};
        for (size_t at = 0; at < repeats; at += DK_COUNT(four))
            memcpy(repeated + i * repeats + at, four, sizeof four);
    }
    return repeated;
}

static dk_status pack(const dk_conv *conv, dk_numbers numbers, const void *weights, void **layer,
                      size_t *bytes) {
    if (!dk_depthwise_takes(conv))
        return DK_OK;
    thin_layer *made = *layer = malloc(sizeof *made);
    if (!made)
        return dk_fail_memory();
    *made = (thin_layer){*conv, plain_conv(conv), numbers, DK_SIMD_PICK(dk_depthwise_kernels), NULL,
                         NULL};
    if (numbers == DK_NUMBERS_FLOAT) {
        DK_TRY(dk_direct_new(&made->plain, weights, &made->direct));
        *bytes = dk_direct_bytes(made->direct);
        return DK_OK;
    }
    const size_t size = dk_conv_weight_bytes(conv, numbers) / dk_conv_weights(conv);
    made->panels = dk_pack_panels(&made->plain, weights, size, made->kernels->lanes, bytes);
    return made->panels ? DK_OK : dk_fail_memory();
}

static void release(void *opaque) {
    thin_layer *layer = opaque;
    dk_direct_free(layer->direct);
    free(layer->panels);
    free(layer);
}

static void forward_row(const void *context, size_t row, int thread) {
    (void)thread;
    const forward_job *job = context;
    const thin_layer *layer = job->layer;
    const size_t height = (size_t)layer->plain.window.out_h;
    const uint32_t *item = job->input + row / height * dk_conv_inputs(&layer->plain);
    uint32_t *output = job->output + row * (dk_conv_outputs(&layer->plain) / height);
    if (layer->direct)
        dk_direct_run(layer->direct,
                      &(dk_band){(const float *)job->input, row, 1, (float *)output, NULL, NULL});
    else
        layer->kernels->row(&layer->plain, layer->numbers, layer->panels, item, (int)(row % height),
                            output);
}

static dk_status run(void *opaque, dk_workspace *workspace, const void *input, size_t items,
                     void *output) {
    const thin_layer *layer = opaque;
    const dk_conv *conv = &layer->conv;
    const size_t step = dk_pass_items(workspace, dk_conv_inputs(&layer->plain), 1);
    for (size_t item = 0; item < items; item += step) {
        const size_t count = DK_MIN(step, items - item);
        const forward_job job = {
            layer,
            repeat_channels(workspace, conv, (const uint32_t *)input + item * dk_conv_inputs(conv),
                            count),
            (uint32_t *)output + item * dk_conv_outputs(conv)};
        if (!job.input)
            return dk_fail_memory();
        dk_workspace_run(workspace, count * (size_t)conv->window.out_h, forward_row, &job);
    }
    return DK_OK;
}

const dk_method dk_method_depthwise = {"depthwise", pack, release, run};

static void gradient_tap(const void *context, size_t tap, int thread) {
    (void)thread;
    const gradient_job *job = context;
    DK_SIMD_PICK(dk_depthwise_kernels)
        ->gradient(&job->plain, tap, job->input, job->output_gradient, job->items,
                   job->sums + tap * (size_t)job->plain.out_c);
}

static void gradient_channels(const void *context, size_t task, int thread) {
    (void)thread;
    const gradient_job *job = context;
    const size_t line = DK_ALIGNMENT / sizeof(float), channels = (size_t)job->plain.out_c;
    const dk_range lines = dk_part(dk_divide_up(channels, line), task, job->threads);
    const dk_span span = {(int)(lines.first * line),
                          (int)DK_MIN((lines.first + lines.count) * line, channels)};
    if (lines.count)
        DK_SIMD_PICK(dk_depthwise_kernels)
            ->float_gradient(&job->plain, span, (const float *)job->input,
                             (const float *)job->output_gradient, job->items, (float *)job->sums);
}

dk_status dk_depthwise_gradient(dk_workspace *workspace, const dk_conv *conv, dk_numbers numbers,
                                const uint32_t *input, const uint32_t *output_gradient,
                                size_t items, uint32_t *weight_gradient) {
    const size_t taps = dk_conv_terms(conv), channels = (size_t)conv->out_c;
    gradient_job job = {.plain = plain_conv(conv),
                        .threads = (size_t)dk_workspace_threads(workspace)};
    job.sums = dk_workspace_scratch(workspace, DK_SCRATCH_SUMS, taps * channels * sizeof *job.sums);
    if (!job.sums)
        return dk_fail_memory();
    memset(job.sums, 0, taps * channels * sizeof *job.sums);
    /* Every tap reads the pass again, so it is half as long as one that is read once. */
    const size_t step =
        dk_pass_items(workspace, 2 * (dk_conv_inputs(&job.plain) + dk_conv_outputs(conv)), 1);
    for (size_t item = 0; item < items; item += step) {
        job.items = DK_MIN(step, items - item);
        job.input =
            repeat_channels(workspace, conv, input + item * dk_conv_inputs(conv), job.items);
        job.output_gradient = output_gradient + item * dk_conv_outputs(conv);
        if (!job.input)
            return dk_fail_memory();
        if (numbers == DK_NUMBERS_FLOAT)
            dk_workspace_run(workspace, job.threads, gradient_channels, &job);
        else
            dk_workspace_run(workspace, taps, gradient_tap, &job);
    }
    for (size_t c = 0; c < channels; c++)
        for (size_t tap = 0; tap < taps; tap++)
            memcpy(weight_gradient + c * taps + tap, job.sums + tap * channels + c,
                   sizeof *job.sums);
    return DK_OK;
}
