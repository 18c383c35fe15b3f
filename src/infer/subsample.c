#include "infer/subsample.h"

#include <string.h>

#include "base/memory.h"
#include "ops/window.h"

/* With one output pixel it would become a matrix product, which is planned in other ways. */
bool dk_conv_skips_pixels(const dk_conv *conv) {
    const dk_window *w = &conv->window;
    return w->kernel_h == 1 && w->kernel_w == 1 && (w->stride_h > 1 || w->stride_w > 1) &&
           w->pad_top == 0 && w->pad_left == 0 && dk_conv_pixels(conv) > 1 &&
           (int64_t)(w->out_h - 1) * w->stride_h < w->in_h &&
           (int64_t)(w->out_w - 1) * w->stride_w < w->in_w;
}

dk_conv dk_subsampled_conv(const dk_conv *conv) {
    const dk_window *w = &conv->window;
    dk_conv subsampled = *conv;
    if (dk_conv_skips_pixels(conv))
        subsampled.window =
            (dk_window){w->out_h, w->out_w, w->out_h, w->out_w, 1, 1, 1, 1, 1, 1, 0, 0};
    return subsampled;
}

void dk_subsample(const dk_conv *conv, const float *inputs, size_t items, float *subsampled) {
    const dk_window *w = &conv->window;
    const size_t channels = (size_t)conv->in_c, bytes = channels * sizeof *inputs;
    const size_t across = (size_t)w->stride_w * channels;
    const size_t down = (size_t)w->stride_h * (size_t)w->in_w * channels;
    for (size_t item = 0; item < items; item++, inputs += dk_conv_inputs(conv))
        for (size_t y = 0; y < (size_t)w->out_h; y++)
            for (size_t x = 0; x < (size_t)w->out_w; x++, subsampled += channels) {
                const float *pixel = inputs + y * down + x * across;
                for (size_t i = 0; i < bytes; i += DK_ALIGNMENT)
                    __builtin_prefetch(
                        dk_address_at(pixel, (ptrdiff_t)(2 * across * sizeof *pixel + i)));
                memcpy(subsampled, pixel, bytes);
            }
}
