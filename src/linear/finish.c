#include "linear/finish.h"

#include <math.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/node.h"

static bool only_clips(const dk_activation *activation) {
    return activation->kind == DK_ACT_NONE || activation->kind == DK_ACT_CLIP;
}

/* Whether a larger integer never gives a smaller output. */
static bool keeps_order(const dk_conv *conv, const dk_finishing *wanted) {
    bool keeps = !wanted->residual && only_clips(&wanted->activation);
    for (int c = 0; keeps && c < conv->out_c; c++)
        keeps = wanted->scale[c] >= 0;
    return keeps;
}

dk_finisher dk_finisher_make(const dk_conv *conv, const dk_finishing *wanted, bool integers,
                             float *row) {
    const dk_activation *activation = &wanted->activation;
    const bool clips = activation->kind == DK_ACT_CLIP;
    return (dk_finisher){
        .wanted = *wanted,
        .conv = conv,
        .kernels = DK_SIMD_PICK(dk_finish_kernels),
        .blind_kernels = dk_blind_kernels_pick(),
        .recipe = {.pixels = (size_t)conv->window.out_w,
                   .channels = (size_t)conv->out_c,
                   .integers = integers,
                   .scale = wanted->scale,
                   .bias = wanted->bias,
                   .least = clips ? activation->alpha : -INFINITY,
                   .most = clips ? activation->beta : INFINITY,
                   .balance = wanted->balance,
                   .streamed = wanted->streamed && !wanted->pool && only_clips(activation)},
        .pools_first = wanted->pool && integers && keeps_order(conv, wanted),
        .row = row,
    };
}

static void measure(const dk_finisher *finisher, size_t item, const float *row, int pixels) {
    if (finisher->wanted.extents)
        finisher->blind_kernels->measure(row, (size_t)pixels, finisher->recipe.channels,
                                         finisher->recipe.balance, &finisher->wanted.extents[item]);
}

static void pool_row(const dk_finisher *finisher, size_t item, int y, const void *row,
                     float unscale) {
    const dk_window *w = finisher->wanted.pool;
    const size_t channels = finisher->recipe.channels;
    for (int to = DK_MIN((y + w->pad_top) / w->stride_h, w->out_h - 1); to >= 0; to--) {
        const int top = to * w->stride_h - w->pad_top;
        const int bottom = DK_MIN(top + w->kernel_h, w->in_h) - 1;
        if (y > bottom)
            break;
        float *out = finisher->wanted.output + (item * w->out_h + to) * w->out_w * channels;
        finisher->kernels->pool(w, channels, row, finisher->pools_first, y == DK_MAX(top, 0), out);
        if (y == bottom && finisher->pools_first) {
            dk_row_recipe recipe = finisher->recipe;
            recipe.pixels = (size_t)w->out_w;
            finisher->kernels->affine(&recipe, out, unscale, NULL, out,
                                      finisher->wanted.extents ? &finisher->wanted.extents[item]
                                                               : NULL);
        } else if (y == bottom) {
            measure(finisher, item, out, w->out_w);
        }
    }
}

bool dk_finisher_only_clips(const dk_finisher *finisher) {
    return only_clips(&finisher->wanted.activation);
}

const float *dk_finisher_residual(const dk_finisher *finisher, size_t item, int y) {
    if (!finisher->wanted.residual)
        return NULL;
    const size_t period = finisher->wanted.residual_items;
    const size_t row = (period ? item % period : item) * finisher->conv->window.out_h + y;
    return finisher->wanted.residual + row * finisher->recipe.pixels * finisher->recipe.channels;
}

void dk_measure_row(const dk_finisher *finisher, size_t item, int y, const float *row) {
    if (finisher->wanted.extents && y == 0)
        finisher->wanted.extents[item] = (dk_extent){0};
    measure(finisher, item, row, (int)finisher->recipe.pixels);
}

void dk_finish_row(const dk_finisher *finisher, size_t item, int y, const void *values,
                   float unscale) {
    DK_IN_PHASE(DK_PHASE_NON_LINEAR);
    const dk_window *w = &finisher->conv->window;
    const size_t length = finisher->recipe.pixels * finisher->recipe.channels;
    const float *residual = dk_finisher_residual(finisher, item, y);
    const bool activates = !dk_finisher_only_clips(finisher);
    /* An activation reads the row again, so one that is to be streamed is made aside. */
    const bool aside =
        finisher->wanted.pool || (activates && finisher->wanted.streamed && finisher->row);
    const size_t place = (item * w->out_h + y) * length;
    float *out = aside ? finisher->row : finisher->wanted.output + place;
    dk_extent *extent = finisher->wanted.extents ? &finisher->wanted.extents[item] : NULL;
    if (extent && y == 0)
        *extent = (dk_extent){0};
    if (finisher->wanted.pool && finisher->pools_first) {
        pool_row(finisher, item, y, values, unscale);
        return;
    }
    finisher->kernels->affine(&finisher->recipe, values, unscale, residual, out,
                              activates || finisher->wanted.pool ? NULL : extent);
    if (activates)
        dk_activate(&finisher->wanted.activation, out, out, length);
    if (finisher->wanted.pool)
        pool_row(finisher, item, y, out, 1);
    else if (aside)
        finisher->kernels->copy(&finisher->recipe, out, finisher->wanted.output + place, extent);
    else if (activates)
        measure(finisher, item, out, w->out_w);
}

void dk_finish_pixel(const dk_finisher *finisher, size_t item, int y, int x, float *product) {
    dk_row_recipe recipe = finisher->recipe;
    recipe.pixels = 1;
    recipe.streamed = false;
    const float *residual = dk_finisher_residual(finisher, item, y);
    finisher->kernels->affine(&recipe, product, 1,
                              residual ? residual + (size_t)x * recipe.channels : NULL, product,
                              NULL);
    if (!dk_finisher_only_clips(finisher))
        dk_activate(&finisher->wanted.activation, product, product, recipe.channels);
}

void dk_finish_items(const dk_finisher *finisher, size_t first, size_t count,
                     const float *products) {
    for (size_t item = first; item < first + count; item++)
        for (int y = 0; y < finisher->conv->window.out_h; y++) {
            dk_finish_row(finisher, item, y, products, 1);
            products += finisher->recipe.pixels * finisher->recipe.channels;
        }
}
