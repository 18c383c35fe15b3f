#include "infer/finish.h"

#include <math.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/node.h"

static bool only_clips(const dk_node *node) {
    return node->activation.kind == DK_ACT_NONE || node->activation.kind == DK_ACT_CLIP;
}

/* Whether a larger integer never gives a smaller output. */
static bool keeps_order(const dk_node *node, const float *scale) {
    bool keeps = node->input_count == 1 && only_clips(node);
    for (int c = 0; keeps && c < node->linear.conv.out_c; c++)
        keeps = scale[c] >= 0;
    return keeps;
}

dk_finisher dk_finisher_for(const dk_step *step, const float *scale, bool integers) {
    const dk_linear_params *linear = &step->node->linear;
    const dk_activation *activation = &step->node->activation;
    const bool clips = activation->kind == DK_ACT_CLIP;
    return (dk_finisher){
        .step = step,
        .kernels = DK_SIMD_PICK(dk_finish_kernels),
        .blind_kernels = dk_blind_kernels_pick(),
        .recipe = {.pixels = (size_t)linear->conv.window.out_w,
                   .channels = (size_t)linear->conv.out_c,
                   .integers = integers,
                   .scale = scale,
                   .bias = linear->bias,
                   .least = clips ? activation->alpha : -INFINITY,
                   .most = clips ? activation->beta : INFINITY},
        .pools_first = step->pool && integers && keeps_order(step->node, scale),
    };
}

static void measure(const dk_finisher *finisher, size_t item, const float *row, int pixels) {
    if (finisher->extents)
        finisher->blind_kernels->measure(row, (size_t)pixels, finisher->recipe.channels,
                                         &finisher->extents[item]);
}

static void pool_row(const dk_finisher *finisher, size_t item, int y, const void *row,
                     float unscale) {
    const dk_window *w = &finisher->step->pool->pool.window;
    const size_t channels = finisher->recipe.channels;
    for (int to = DK_MIN((y + w->pad_top) / w->stride_h, w->out_h - 1); to >= 0; to--) {
        const int top = to * w->stride_h - w->pad_top;
        const int bottom = DK_MIN(top + w->kernel_h, w->in_h) - 1;
        if (y > bottom)
            break;
        float *out = finisher->output + (item * w->out_h + to) * w->out_w * channels;
        finisher->kernels->pool(w, channels, row, finisher->pools_first, y == DK_MAX(top, 0), out);
        if (y == bottom && finisher->pools_first) {
            dk_row_recipe recipe = finisher->recipe;
            recipe.pixels = (size_t)w->out_w;
            finisher->kernels->affine(&recipe, out, unscale, NULL, out,
                                      finisher->extents ? &finisher->extents[item] : NULL);
        } else if (y == bottom) {
            measure(finisher, item, out, w->out_w);
        }
    }
}

bool dk_finisher_only_clips(const dk_finisher *finisher) {
    return only_clips(finisher->step->node);
}

const float *dk_finisher_residual(const dk_finisher *finisher, size_t item, int y) {
    if (!finisher->residual)
        return NULL;
    const size_t row =
        item % finisher->residual_items * finisher->step->node->linear.conv.window.out_h + y;
    return finisher->residual + row * finisher->recipe.pixels * finisher->recipe.channels;
}

void dk_measure_row(const dk_finisher *finisher, size_t item, int y, const float *row) {
    if (finisher->extents && y == 0)
        finisher->extents[item] = (dk_extent){0};
    measure(finisher, item, row, (int)finisher->recipe.pixels);
}

void dk_finish_row(const dk_finisher *finisher, size_t item, int y, const void *values,
                   float unscale) {
    DK_IN_PHASE(DK_PHASE_NON_LINEAR);
    const dk_node *node = finisher->step->node;
    const dk_window *w = &node->linear.conv.window;
    const size_t length = finisher->recipe.pixels * finisher->recipe.channels;
    const float *residual = dk_finisher_residual(finisher, item, y);
    float *out =
        finisher->step->pool ? finisher->row : finisher->output + (item * w->out_h + y) * length;
    const bool activates = !dk_finisher_only_clips(finisher);
    dk_extent *extent = finisher->extents ? &finisher->extents[item] : NULL;
    if (extent && y == 0)
        *extent = (dk_extent){0};
    if (finisher->step->pool && finisher->pools_first) {
        pool_row(finisher, item, y, values, unscale);
        return;
    }
    finisher->kernels->affine(&finisher->recipe, values, unscale, residual, out,
                              activates || finisher->step->pool ? NULL : extent);
    if (activates)
        dk_activate(&node->activation, out, out, length);
    if (finisher->step->pool)
        pool_row(finisher, item, y, out, 1);
    else if (activates)
        measure(finisher, item, out, w->out_w);
}
