/* Weight gradients in floats: ours for few weights, else oneDNN's, else a plain loop. */
#include <string.h>

#include "base/quad.h"
#include "ops/direct.h"
#include "ops/product/method.h"
#include "ops/product/onednn.h"
#include "ops/product/outer.h"
#include "ops/window.h"

/* The sums stay in the L2 cache, and a block of pixels in L1. */
#define FEW_WEIGHTS ((size_t)1 << 16)
#define BLOCK_FLOATS 6144
#define LEAST_BLOCK_PIXELS 32

typedef struct gradient_job {
    const dk_conv *conv;
    const float *input, *output_gradient;
    size_t items;
    float *weight_gradient;
} gradient_job;

/* Adds one output pixel's part of a channel's gradient. `image` starts at the channel's group. */
static void add_window(const dk_conv *conv, const float *image, int y, int x, float factor,
                       float *sums) {
    const dk_window *w = &conv->window;
    const size_t depth = (size_t)(conv->in_c / conv->groups);
    const dk_taps down = dk_taps_down(w, y), across = dk_taps_across(w, x);
    for (int ky = down.inside.first; ky < down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++) {
            const float *pixel = image + dk_tap_pixel(w, down, across, ky, kx) * (size_t)conv->in_c;
            float *tap = sums + (size_t)(ky * w->kernel_w + kx) * depth;
            for (size_t c = 0; c < depth; c++)
                tap[c] += factor * pixel[c];
        }
}

static void gradient_channel(const void *context, size_t channel, int thread) {
    (void)thread;
    const gradient_job *job = context;
    const dk_conv *conv = job->conv;
    const size_t group = channel / (size_t)(conv->out_c / conv->groups);
    const float *input = job->input + group * (size_t)(conv->in_c / conv->groups);
    float *sums = job->weight_gradient + channel * dk_conv_terms(conv);
    memset(sums, 0, dk_conv_terms(conv) * sizeof *sums);
    size_t at = channel;
    for (size_t item = 0; item < job->items; item++)
        for (int y = 0; y < conv->window.out_h; y++)
            for (int x = 0; x < conv->window.out_w; x++, at += (size_t)conv->out_c)
                add_window(conv, input + item * dk_conv_inputs(conv), y, x,
                           job->output_gradient[at], sums);
}

/* Copies the inputs under `count` output pixels, counted on through the items. */
static void gather_patches(const dk_conv *conv, const float *input, size_t first, size_t count,
                           float *to) {
    const dk_window *w = &conv->window;
    const size_t channels = (size_t)conv->in_c, terms = dk_conv_terms(conv);
    memset(to, 0, count * terms * sizeof *to);
    const float *item = input + first / dk_conv_pixels(conv) * dk_conv_inputs(conv);
    int y = (int)(first % dk_conv_pixels(conv) / (size_t)w->out_w);
    int x = (int)(first % (size_t)w->out_w);
    for (; count > 0; count--, to += terms) {
        const dk_taps down = dk_taps_down(w, y), across = dk_taps_across(w, x);
        const int run = w->dilation_w == 1 ? across.inside.end - across.inside.first : 1;
        for (int ky = down.inside.first; ky < down.inside.end; ky++)
            for (int kx = across.inside.first; kx < across.inside.end; kx += run)
                memcpy(to + (size_t)(ky * w->kernel_w + kx) * channels,
                       item + dk_tap_pixel(w, down, across, ky, kx) * channels,
                       (size_t)run * channels * sizeof *to);
        x = x + 1 < w->out_w ? x + 1 : 0;
        y += x == 0;
        item += y == w->out_h ? dk_conv_inputs(conv) : 0;
        y %= w->out_h;
    }
}

static dk_status add_outer_products(dk_workspace *workspace, const gradient_job *job) {
    const dk_conv *conv = job->conv;
    const size_t terms = dk_conv_terms(conv), channels = (size_t)conv->out_c;
    const size_t pixels = job->items * dk_conv_pixels(conv), weights = terms * channels;
    const size_t block = DK_MAX(BLOCK_FLOATS / (terms + channels), LEAST_BLOCK_PIXELS);
    float *sums = dk_workspace_scratch(workspace, DK_SCRATCH_METHOD,
                                       (weights + block * terms) * sizeof *sums);
    if (!sums)
        return dk_fail_memory();
    memset(sums, 0, weights * sizeof *sums);
    /* Vectorise along the operand that fills more of the lanes. */
    const bool transposed = terms % 16 && (channels % 16 == 0 || channels > terms);
    const dk_outer_kernels *kernels = DK_SIMD_PICK(dk_outer_kernels);
    for (size_t first = 0; first < pixels; first += block) {
        const size_t count = DK_MIN(block, pixels - first);
        const float *gradients = job->output_gradient + first * channels;
        const float *patches = sums + weights;
        if (dk_window_is_pointwise(&conv->window))
            patches = job->input + first * terms;
        else
            gather_patches(conv, job->input, first, count, sums + weights);
        if (transposed)
            kernels->add(patches, terms, gradients, channels, count, sums);
        else
            kernels->add(gradients, channels, patches, terms, count, sums);
    }
    if (transposed)
        dk_transpose_floats(sums, conv->out_c, terms, channels, job->weight_gradient,
                            (int64_t)terms);
    else
        memcpy(job->weight_gradient, sums, weights * sizeof *sums);
    return DK_OK;
}

dk_status dk_float_gradient(dk_workspace *workspace, const dk_conv *conv, const float *input,
                            const float *output_gradient, size_t items, float *weight_gradient) {
    const gradient_job job = {conv, input, output_gradient, items, weight_gradient};
    if ((dk_direct_is_fastest(conv) || dk_window_is_pointwise(&conv->window)) &&
        conv->groups == 1 && dk_conv_weights(conv) <= FEW_WEIGHTS &&
        dk_workspace_threads(workspace) == 1)
        return add_outer_products(workspace, &job);
    if (dk_onednn_takes(conv))
        return dk_onednn_gradient(workspace, conv, input, output_gradient, items, weight_gradient);
    dk_workspace_run(workspace, (size_t)conv->out_c, gradient_channel, &job);
    return DK_OK;
}
