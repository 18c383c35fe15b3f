/* Which taps of a window fall on the input, and the kinds of layer with kernels of their own. */
#ifndef DK_OPS_WINDOW_H
#define DK_OPS_WINDOW_H

#include <stdbool.h>

#include "base/conv.h"
#include "base/memory.h"

/* The taps `inside` exist, and tap k reads coordinate `origin + k * dilation`. */
typedef struct dk_taps {
    int origin;
    dk_span inside;
} dk_taps;

static inline dk_taps dk_taps_at(int origin, int dilation, int inputs, int kernel) {
    if (dilation > 1)
        return (dk_taps){origin, dk_outputs_inside(origin, dilation, inputs, kernel)};
    const int end = DK_MAX(0, DK_MIN(kernel, inputs - origin));
    return (dk_taps){origin, {DK_MIN(end, DK_MAX(0, -origin)), end}};
}

static inline dk_taps dk_taps_down(const dk_window *w, int y) {
    return dk_taps_at(y * w->stride_h - w->pad_top, w->dilation_h, w->in_h, w->kernel_h);
}

static inline dk_taps dk_taps_across(const dk_window *w, int x) {
    return dk_taps_at(x * w->stride_w - w->pad_left, w->dilation_w, w->in_w, w->kernel_w);
}

/* The input pixel under a tap that is inside both ways. */
static inline size_t dk_tap_pixel(const dk_window *w, dk_taps down, dk_taps across, int ky,
                                  int kx) {
    return (size_t)(down.origin + ky * w->dilation_h) * (size_t)w->in_w +
           (size_t)(across.origin + kx * w->dilation_w);
}

static inline size_t dk_conv_pixels(const dk_conv *conv) {
    return (size_t)conv->window.out_h * (size_t)conv->window.out_w;
}

static inline bool dk_window_is_pointwise(const dk_window *w) {
    return w->kernel_h == 1 && w->kernel_w == 1 && w->stride_h == 1 && w->stride_w == 1 &&
           w->pad_top == 0 && w->pad_left == 0 && w->out_h == w->in_h && w->out_w == w->in_w;
}

static inline bool dk_conv_is_dense(const dk_conv *conv) {
    const dk_window *w = &conv->window;
    return dk_conv_inputs(conv) == (size_t)conv->in_c && w->pad_top == 0 && w->pad_left == 0 &&
           dk_conv_outputs(conv) == (size_t)conv->out_c &&
           dk_conv_terms(conv) == (size_t)conv->in_c && conv->groups == 1;
}

static inline bool dk_conv_is_depthwise(const dk_conv *conv) {
    return conv->groups == conv->in_c && conv->groups == conv->out_c;
}

#endif
