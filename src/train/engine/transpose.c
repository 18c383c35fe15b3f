#include "train/engine/transpose.h"

#include <string.h>

#include "base/memory.h"
#include "base/quad.h"

/* One axis of a window. */
typedef struct axis {
    int in, out, kernel, stride, dilation, pad;
} axis;

/* Input i gets output (i + pad - tap * dilation) / stride, where that divides. */
static axis transpose_axis(axis a, dk_phases *phases) {
    const int span = (a.kernel - 1) * a.dilation;
    const int reach = span / a.stride;
    const int first = DK_MIN(a.pad / a.stride, reach);
    *phases = (dk_phases){DK_MIN(a.stride, span + 1), first * a.stride - a.pad};
    return (axis){.in = a.out,
                  .out = (a.in - 1 + a.pad) / a.stride - first + 1,
                  .kernel = a.stride == 1 ? a.kernel : reach + 1,
                  .stride = 1,
                  .dilation = a.stride == 1 ? a.dilation : 1,
                  .pad = reach - first};
}

dk_status dk_transpose_init(dk_transpose *transpose, const dk_conv *forward) {
    const dk_window *w = &forward->window;
    const axis y = transpose_axis(
        (axis){w->in_h, w->out_h, w->kernel_h, w->stride_h, w->dilation_h, w->pad_top},
        &transpose->y);
    const axis x = transpose_axis(
        (axis){w->in_w, w->out_w, w->kernel_w, w->stride_w, w->dilation_w, w->pad_left},
        &transpose->x);
    const double channels = (double)forward->in_c * transpose->y.count * transpose->x.count;
    if (channels > INT32_MAX)
        return dk_fail(DK_ERR_INPUT, "its stride and kernel are too large to train");
    transpose->forward = *forward;
    transpose->conv = (dk_conv){
        {y.in, x.in, y.out, x.out, y.kernel, x.kernel, 1, 1, y.dilation, x.dilation, y.pad, x.pad},
        forward->out_c,
        (int)channels,
        forward->groups};
    return dk_conv_validate(&transpose->conv);
}

void dk_transpose_weights(const dk_transpose *transpose, const float *weights, float *transposed) {
    const dk_conv *forward = &transpose->forward;
    const dk_window *w = &forward->window;
    const dk_window *t = &transpose->conv.window;
    const size_t group_in = (size_t)(forward->in_c / forward->groups);
    const size_t group_out = (size_t)(forward->out_c / forward->groups);
    const size_t phases = (size_t)transpose->y.count * (size_t)transpose->x.count;
    const size_t terms = dk_conv_terms(forward);
    const size_t transposed_terms = dk_conv_terms(&transpose->conv);
    for (int ky = 0; ky < w->kernel_h; ky++)
        for (int kx = 0; kx < w->kernel_w; kx++) {
            const int dy = ky * w->dilation_h;
            const int dx = kx * w->dilation_w;
            const size_t phase = (size_t)(dy % w->stride_h) * transpose->x.count + dx % w->stride_w;
            const size_t tap =
                (size_t)(t->kernel_h - 1 - dy / w->stride_h / t->dilation_h) * t->kernel_w +
                (size_t)(t->kernel_w - 1 - dx / w->stride_w / t->dilation_w);
            for (size_t g = 0; g < (size_t)forward->groups; g++)
                dk_transpose_floats(
                    weights + g * group_out * terms + ((size_t)ky * w->kernel_w + kx) * group_in,
                    (int64_t)terms, group_out, group_in,
                    transposed + (g * phases + phase) * group_in * transposed_terms +
                        tap * group_out,
                    (int64_t)transposed_terms);
        }
}

bool dk_transpose_is_direct(const dk_transpose *transpose) {
    const dk_window *w = &transpose->forward.window;
    return w->stride_h == 1 && w->stride_w == 1 && !transpose->y.origin && !transpose->x.origin;
}

static void scatter_pixel(const dk_transpose *transpose, const float *from, float *to) {
    const size_t group_in = (size_t)(transpose->forward.in_c / transpose->forward.groups);
    const size_t stride = (size_t)(transpose->conv.out_c / transpose->conv.groups);
    for (size_t g = 0; g < (size_t)transpose->forward.groups; g++) {
        if (group_in == 1)
            to[g] = from[g * stride];
        else
            memcpy(to + g * group_in, from + g * stride, group_in * sizeof *to);
    }
}

void dk_transpose_scatter(const dk_transpose *transpose, int y, const float *row, float *item) {
    const dk_conv *forward = &transpose->forward;
    const dk_window *w = &forward->window;
    const size_t group_in = (size_t)(forward->in_c / forward->groups);
    if (y == 0 && (transpose->y.count < w->stride_h || transpose->x.count < w->stride_w))
        memset(item, 0, dk_conv_inputs(forward) * sizeof *item);
    for (int py = 0; py < transpose->y.count; py++) {
        const int to_y = transpose->y.origin + y * w->stride_h + py;
        for (int x = 0; to_y >= 0 && to_y < w->in_h && x < transpose->conv.window.out_w; x++)
            for (int px = 0; px < transpose->x.count; px++) {
                const int to_x = transpose->x.origin + x * w->stride_w + px;
                if (to_x >= 0 && to_x < w->in_w)
                    scatter_pixel(transpose,
                                  row + (size_t)x * transpose->conv.out_c +
                                      ((size_t)py * transpose->x.count + px) * group_in,
                                  item + ((size_t)to_y * w->in_w + to_x) * forward->in_c);
            }
    }
}
