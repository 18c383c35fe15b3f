/* The depthwise layers of direct.h. Lanes are channels, and each output is one chain of fused
 * multiply-adds in the order (ky, kx). */
#include "ops/direct_kernels.h"
#include "ops/epilogue.h"
#include "ops/window.h"

/* Seven divides the widths of most image models. */
enum { SLIDE_PIXELS = 7 };

typedef struct row_job {
    const dk_conv *conv;
    const float *weights, *input;
    float *output;
    size_t channels, terms;
    dk_taps down;
    dk_epilogue epilogue; /* none, if it has no scale */
} row_job;

DK_INLINE void store_pixel(const row_job *job, vf32 sum, size_t x, size_t channel, size_t count) {
    const dk_epilogue *e = &job->epilogue;
    const size_t at = x * job->channels + channel;
    if (e->scale)
        sum = finish(e, sum, channel, e->residual ? e->residual + at : NULL, count);
    vf32_store(job->output + at, sum, count);
}

/* The outputs of a row that meet no padding to the left or right. */
static dk_span inner_span(const dk_window *w) {
    const int reach = (w->kernel_w - 1) * w->dilation_w;
    const int first = dk_outputs_inside(-w->pad_left, w->stride_w, w->in_w, w->out_w).first;
    const int end = dk_outputs_inside(reach - w->pad_left, w->stride_w, w->in_w, w->out_w).end;
    return (dk_span){DK_MIN(first, end), end};
}

/* SLIDE_PIXELS depthwise outputs, loading each input once for all the taps that read it. Only a
 * tile at an `edge` may reach past the input or the output. */
DK_INLINE void slide(const row_job *job, int x, size_t channel, size_t count, int kernel,
                     int stride, bool edge) {
    const dk_window *w = &job->conv->window;
    const ptrdiff_t channels = (ptrdiff_t)job->channels;
    const int left = x * stride - w->pad_left;
    vf32 sums[SLIDE_PIXELS] = {{0}};
    /* The rows that come next, in the order that they lie: the walk below is too scattered for the
     * CPU to foresee. */
    const size_t step = SLIDE_PIXELS * sizeof(vf32);
    const size_t done = ((size_t)x * job->channels + channel * SLIDE_PIXELS) * sizeof(float);
    const size_t below = (size_t)(job->down.origin + kernel) * w->in_w * channels * sizeof(float);
    DK_UNROLL for (size_t i = 0; i < step * stride * stride; i += DK_ALIGNMENT)
        dk_fetch(job->input, below + done * stride * stride + i);
    DK_UNROLL for (size_t i = 0; i < step; i += DK_ALIGNMENT)
        dk_fetch(job->output, (size_t)w->out_w * channels * sizeof(float) + done + i);
    for (int ky = job->down.inside.first; ky < job->down.inside.end; ky++) {
        const float *weights = job->weights + channel * job->terms + ky * kernel * DK_LANES;
        const float *in = job->input + channel;
        ptrdiff_t at = ((job->down.origin + ky * w->dilation_h) * w->in_w + left) * channels;
        DK_UNROLL for (int i = 0; i < (SLIDE_PIXELS - 1) * stride + kernel; i++, at += channels) {
            const bool padding = edge && (unsigned)(left + i) >= (unsigned)w->in_w;
            const vf32 value = padding ? (vf32){0} : vf32_load(in + at, count);
            DK_UNROLL for (int p = 0; p < SLIDE_PIXELS; p++) {
                const int kx = i - p * stride;
                if (kx >= 0 && kx < kernel)
                    sums[p] =
                        vf32_fma(value, vf32_load(weights + kx * DK_LANES, DK_LANES), sums[p]);
            }
        }
    }
    const int pixels = edge ? w->out_w - x : SLIDE_PIXELS;
    DK_UNROLL for (int p = 0; p < SLIDE_PIXELS; p++) {
        if (p < pixels)
            store_pixel(job, sums[p], (size_t)x + p, channel, count);
    }
}

DK_INLINE void slide_row(const row_job *job, int kernel, int stride) {
    const dk_span inner = inner_span(&job->conv->window);
    for (int x = 0; x < job->conv->window.out_w; x += SLIDE_PIXELS)
        if (x >= inner.first && x + SLIDE_PIXELS <= inner.end)
            DK_FOR_VECTORS(c, count, job->channels, slide(job, x, c, count, kernel, stride, false));
        else
            DK_FOR_VECTORS(c, count, job->channels, slide(job, x, c, count, kernel, stride, true));
}

DK_INLINE void depthwise_pixel(const row_job *job, int x, size_t channel, size_t count) {
    const dk_window *w = &job->conv->window;
    const dk_taps across = dk_taps_across(w, x);
    const float *weights = job->weights + channel * job->terms;
    vf32 sum = {0};
    for (int ky = job->down.inside.first; ky < job->down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++) {
            const size_t pixel = dk_tap_pixel(w, job->down, across, ky, kx);
            const size_t tap = (size_t)ky * (size_t)w->kernel_w + (size_t)kx;
            sum = vf32_fma(vf32_load(job->input + pixel * job->channels + channel, count),
                           vf32_load(weights + tap * DK_LANES, DK_LANES), sum);
        }
    store_pixel(job, sum, (size_t)x, channel, count);
}

static bool slides(const dk_window *w, int kernel, int stride) {
    return w->kernel_w == kernel && w->stride_w == stride && w->dilation_w == 1;
}

static void depthwise(const dk_conv *conv, const float *weights, const float *item, int y,
                      const dk_epilogue *epilogue, float *row) {
    /* A copy, which the compiler knows that no store to the row can change. */
    const dk_conv shape = *conv;
    const dk_window *w = &shape.window;
    const row_job job = {.conv = &shape,
                         .weights = weights,
                         .input = item,
                         .output = row,
                         .channels = (size_t)conv->out_c,
                         .terms = (size_t)w->kernel_h * (size_t)w->kernel_w,
                         .down = dk_taps_down(w, y),
                         .epilogue = epilogue ? *epilogue : (dk_epilogue){0}};
    if (slides(w, 3, 1))
        slide_row(&job, 3, 1);
    else if (slides(w, 3, 2))
        slide_row(&job, 3, 2);
    else if (slides(w, 5, 1))
        slide_row(&job, 5, 1);
    else if (slides(w, 5, 2))
        slide_row(&job, 5, 2);
    else
        for (int x = 0; x < w->out_w; x++)
            DK_FOR_VECTORS(c, count, job.channels, depthwise_pixel(&job, x, c, count));
}

const dk_direct_depthwise_kernels DK_SIMD_NAME(dk_direct_depthwise_kernels) = {depthwise};
