/* Modular sums are kept in doubles. A second factor of 32 bits is taken as two halves of 16. */
#include "ops/product/depthwise.h"

#include "ops/product/modular_math.h"
#include "ops/window.h"

typedef struct exact_sum {
    vf64 low[2], high[2];
    int unfolded;
} exact_sum;

/* `factor` is centred. Unless it is `wide`, it must fit an int16. */
DK_INLINE void add_product(exact_sum *sum, vu32 value, vi32 factor, bool wide) {
    const vi32 centred = modular_centre(value);
    const vi32 high = (factor + 0x8000) >> 16;
    const vi32 low = wide ? factor - (vi32)((vu32)high << 16) : factor;
    DK_UNROLL for (int half = 0; half < 2; half++) {
        const vf64 x = vi32_to_doubles(centred, half);
        sum->low[half] = vf64_multiply_add(x, vi32_to_doubles(low, half), sum->low[half]);
        if (wide)
            sum->high[half] = vf64_multiply_add(x, vi32_to_doubles(high, half), sum->high[half]);
    }
    if (++sum->unfolded < DK_EXACT_TERMS)
        return;
    sum->unfolded = 0;
    DK_UNROLL for (int half = 0; half < 2; half++) {
        sum->low[half] = modular_fold(sum->low[half]);
        if (wide)
            sum->high[half] = modular_fold(sum->high[half]);
    }
}

DK_INLINE vu32 finish(const exact_sum *sum, bool wide) {
    vf64 total[2];
    DK_UNROLL for (int half = 0; half < 2; half++) total[half] = modular_fold(
        wide ? sum->low[half] + modular_fold(sum->high[half]) * 0x10000 : sum->low[half]);
    return modular_finish(total[0], total[1]);
}

DK_INLINE vi32 load_weights(const void *panels, size_t at, bool wide) {
    if (wide)
        return modular_centre(vu32_load((const uint32_t *)panels + at, DK_LANES));
    return vi32_load_shorts((const int16_t *)panels + at);
}

DK_INLINE void forward_row(dk_conv conv, bool wide, const void *panels, const uint32_t *item, int y,
                           uint32_t *row) {
    const dk_window *w = &conv.window;
    const size_t channels = (size_t)conv.out_c, terms = dk_conv_terms(&conv);
    const dk_taps down = dk_taps_down(w, y);
    for (int x = 0; x < w->out_w; x++, row += channels) {
        const dk_taps across = dk_taps_across(w, x);
        DK_FOR_VECTORS(c, count, channels, {
            exact_sum sum = {.unfolded = 0};
            for (int ky = down.inside.first; ky < down.inside.end; ky++)
                for (int kx = across.inside.first; kx < across.inside.end; kx++) {
                    const size_t pixel = dk_tap_pixel(w, down, across, ky, kx);
                    const size_t at = c * terms + (size_t)(ky * w->kernel_w + kx) * DK_LANES;
                    add_product(&sum, vu32_load(item + pixel * channels + c, count),
                                load_weights(panels, at, wide), wide);
                }
            vu32_store(row + c, finish(&sum, wide), count);
        });
    }
}

static void forward(const dk_conv *conv, dk_numbers numbers, const void *panels,
                    const uint32_t *item, int y, uint32_t *row) {
    if (numbers == DK_NUMBERS_SHARED)
        forward_row(*conv, true, panels, item, y, row);
    else
        forward_row(*conv, false, panels, item, y, row);
}

/* The outputs at which one tap is inside the input. */
typedef struct tap_walk {
    const dk_conv *conv;
    size_t items;
    int top, left;
    dk_span rows, columns;
} tap_walk;

DK_INLINE void gradient_lanes(const tap_walk *walk, const uint32_t *input, const uint32_t *gradient,
                              uint32_t *sums, size_t count) {
    const dk_window *w = &walk->conv->window;
    const size_t channels = (size_t)walk->conv->out_c, step = (size_t)w->stride_w * channels;
    const dk_span columns = walk->columns;
    const vi32 before = modular_centre(vu32_load(sums, count));
    exact_sum exact = {.low = {vi32_to_doubles(before, 0), vi32_to_doubles(before, 1)}};
    for (size_t item = 0; item < walk->items; item++)
        for (int y = walk->rows.first; y < walk->rows.end; y++) {
            size_t in = ((item * w->in_h + (y * w->stride_h + walk->top)) * w->in_w +
                         (columns.first * w->stride_w + walk->left)) *
                        channels;
            size_t out = ((item * w->out_h + y) * w->out_w + columns.first) * channels;
            for (int x = columns.first; x < columns.end; x++, in += step, out += channels)
                add_product(&exact, vu32_load(input + in, count),
                            modular_centre(vu32_load(gradient + out, count)), true);
        }
    vu32_store(sums, finish(&exact, true), count);
}

static void gradient(const dk_conv *conv, size_t tap, const uint32_t *input,
                     const uint32_t *output_gradient, size_t items, uint32_t *sums) {
    const dk_window *w = &conv->window;
    const int top = (int)tap / w->kernel_w * w->dilation_h - w->pad_top;
    const int left = (int)tap % w->kernel_w * w->dilation_w - w->pad_left;
    const tap_walk walk = {conv,
                           items,
                           top,
                           left,
                           dk_outputs_inside(top, w->stride_h, w->in_h, w->out_h),
                           dk_outputs_inside(left, w->stride_w, w->in_w, w->out_w)};
    DK_FOR_VECTORS(c, count, (size_t)conv->out_c,
                   gradient_lanes(&walk, input + c, output_gradient + c, sums + c, count));
}

/* ---- Floats ---- */

enum { MOST_TAPS = 3 };

/* The rows that come next are fetched in the order that they lie, a few bytes for each product. */
typedef struct cursor {
    const float *input, *gradient;
    size_t bytes, step, input_ratio;
} cursor;

/* One row of the output gradient, and the input row under one row of the kernel. */
typedef struct row_pair {
    dk_conv conv;
    size_t first, width; /* of the channels */
    const float *input, *gradient;
    float *sums;
    cursor *ahead;
} row_pair;

/* `taps` neighbours from `kx` on, over columns where they are all inside. */
DK_INLINE void add_taps(const row_pair *r, int kx, int taps, dk_span columns, size_t c,
                        size_t count) {
    const dk_window *w = &r->conv.window;
    const size_t channels = (size_t)r->conv.out_c, apart = (size_t)w->dilation_w * channels;
    size_t in = (size_t)(columns.first * w->stride_w + kx * w->dilation_w - w->pad_left) * channels;
    size_t out = (size_t)columns.first * channels;
    vf32 sums[MOST_TAPS] = {0};
    cursor ahead = *r->ahead;
    for (int x = columns.first; x < columns.end; x++) {
        const vf32 factor = vf32_load(r->gradient + out + c, count);
        dk_fetch(ahead.input, ahead.bytes * ahead.input_ratio);
        dk_fetch(ahead.gradient, ahead.bytes);
        ahead.bytes += ahead.step;
        DK_UNROLL for (int t = 0; t < taps; t++) sums[t] =
            vf32_fma(vf32_load(r->input + in + t * apart + c, count), factor, sums[t]);
        in += (size_t)w->stride_w * channels;
        out += channels;
    }
    r->ahead->bytes = ahead.bytes;
    DK_UNROLL for (int t = 0; t < taps; t++) {
        float *to = r->sums + (size_t)(kx + t) * channels + c;
        vf32_store(to, vf32_load(to, count) + sums[t], count);
    }
}

static dk_span columns_of(const dk_window *w, int kx) {
    return dk_outputs_inside(kx * w->dilation_w - w->pad_left, w->stride_w, w->in_w, w->out_w);
}

static void add_tap(row_pair r, int kx, dk_span columns) {
    if (columns.first < columns.end)
        DK_FOR_VECTORS(c, count, r.width, add_taps(&r, kx, 1, columns, r.first + c, count));
}

/* Short runs of columns stay in the nearest cache while each vector of channels has its turn. */
static void add_row_pair(row_pair r) {
    const dk_window *w = &r.conv.window;
    const int run = 14;
    int kx = 0;
    for (; kx + MOST_TAPS <= w->kernel_w; kx += MOST_TAPS) {
        const dk_span shared = {columns_of(w, kx).first, columns_of(w, kx + MOST_TAPS - 1).end};
        if (shared.first >= shared.end)
            break;
        for (int x = shared.first; x < shared.end; x += run) {
            const dk_span part = {x, DK_MIN(x + run, shared.end)};
            DK_FOR_VECTORS(c, count, r.width,
                           add_taps(&r, kx, MOST_TAPS, part, r.first + c, count));
        }
        for (int tap = kx; tap < kx + MOST_TAPS; tap++) {
            add_tap(r, tap, (dk_span){columns_of(w, tap).first, shared.first});
            add_tap(r, tap, (dk_span){shared.end, columns_of(w, tap).end});
        }
    }
    for (; kx < w->kernel_w; kx++)
        add_tap(r, kx, columns_of(w, kx));
}

static void float_gradient(const dk_conv *conv, dk_span channels, const float *input,
                           const float *output_gradient, size_t items, float *sums) {
    const dk_window *w = &conv->window;
    const size_t in_row = (size_t)w->in_w * conv->in_c, out_row = (size_t)w->out_w * conv->out_c;
    const size_t turns = (size_t)w->kernel_h * dk_divide_up((size_t)w->kernel_w, MOST_TAPS);
    cursor ahead = {.step = dk_divide_up(sizeof(vf32), turns),
                    .input_ratio = (size_t)w->stride_h * (size_t)w->stride_w};
    row_pair r = {.conv = *conv,
                  .first = (size_t)channels.first,
                  .width = (size_t)(channels.end - channels.first),
                  .ahead = &ahead};
    for (size_t item = 0; item < items; item++)
        for (int y = 0; y < w->out_h; y++) {
            const dk_taps down = dk_taps_down(w, y);
            r.gradient = output_gradient + (item * w->out_h + y) * out_row;
            ahead.bytes = 0;
            ahead.gradient = r.gradient + out_row;
            ahead.input =
                input +
                (item * w->in_h + DK_MIN(DK_MAX(down.origin + w->kernel_h, 0), w->in_h)) * in_row;
            for (int ky = down.inside.first; ky < down.inside.end; ky++) {
                r.input = input + (item * w->in_h + (down.origin + ky * w->dilation_h)) * in_row;
                r.sums = sums + (size_t)ky * w->kernel_w * conv->out_c;
                add_row_pair(r);
            }
        }
}

/* The output that reads `input` at `tap`, or -1. */
DK_INLINE int reader_of(int input, int tap, int pad, int stride, int dilation, int outputs) {
    const int reach = input + pad - tap * dilation;
    const int output = stride == 2 ? reach / 2 : reach / stride;
    return reach >= 0 && output * stride == reach && output < outputs ? output : -1;
}

static void input_gradient(const dk_conv *conv, const float *weights, const float *output_gradient,
                           float *to) {
    const dk_window w = conv->window;
    const size_t channels = (size_t)conv->out_c;
    for (int y = 0; y < w.in_h; y++)
        for (int x = 0; x < w.in_w; x++, to += channels) {
            bool begun = false;
            for (int ky = 0; ky < w.kernel_h; ky++) {
                const int row = reader_of(y, ky, w.pad_top, w.stride_h, w.dilation_h, w.out_h);
                for (int kx = 0; row >= 0 && kx < w.kernel_w; kx++) {
                    const int column =
                        reader_of(x, kx, w.pad_left, w.stride_w, w.dilation_w, w.out_w);
                    if (column < 0)
                        continue;
                    const float *from =
                        output_gradient + ((size_t)row * w.out_w + column) * channels;
                    const float *tap = weights + (size_t)(ky * w.kernel_w + kx) * channels;
                    DK_FOR_VECTORS(c, count, channels, {
                        const vf32 before = begun ? vf32_load(to + c, count) : (vf32){0};
                        dk_fetch(to + c, 2048);
                        vf32_store(
                            to + c,
                            vf32_fma(vf32_load(from + c, count), vf32_load(tap + c, count), before),
                            count);
                    });
                    begun = true;
                }
            }
            if (!begun)
                memset(to, 0, channels * sizeof *to);
        }
}

const dk_depthwise_kernels DK_SIMD_NAME(dk_depthwise_kernels) = {DK_LANES, forward, gradient,
                                                                 float_gradient, input_gradient};
