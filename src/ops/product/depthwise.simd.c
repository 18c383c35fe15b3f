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

DK_INLINE void gradient_lanes(const tap_walk *walk, bool modular, const uint32_t *input,
                              const uint32_t *gradient, uint32_t *sums, size_t count) {
    const dk_window *w = &walk->conv->window;
    const size_t channels = (size_t)walk->conv->out_c, step = (size_t)w->stride_w * channels;
    const dk_span columns = walk->columns;
    const vi32 before = modular_centre(vu32_load(sums, count));
    exact_sum exact = {.low = {vi32_to_doubles(before, 0), vi32_to_doubles(before, 1)}};
    vf32 total = {0};
    for (size_t item = 0; item < walk->items; item++)
        for (int y = walk->rows.first; y < walk->rows.end; y++) {
            size_t in = ((item * w->in_h + (y * w->stride_h + walk->top)) * w->in_w +
                         (columns.first * w->stride_w + walk->left)) *
                        channels;
            size_t out = ((item * w->out_h + y) * w->out_w + columns.first) * channels;
            vf32 row = {0};
            for (int x = columns.first; x < columns.end; x++, in += step, out += channels) {
                const vu32 value = vu32_load(input + in, count),
                           factor = vu32_load(gradient + out, count);
                if (modular)
                    add_product(&exact, value, modular_centre(factor), true);
                else
                    row += (vf32)value * (vf32)factor;
            }
            total += row;
        }
    vu32_store(sums, modular ? finish(&exact, true) : (vu32)((vf32)vu32_load(sums, count) + total),
               count);
}

static void gradient(const dk_conv *conv, dk_numbers numbers, size_t tap, const void *input,
                     const void *output_gradient, size_t items, void *sums) {
    const dk_window *w = &conv->window;
    const int top = (int)tap / w->kernel_w * w->dilation_h - w->pad_top;
    const int left = (int)tap % w->kernel_w * w->dilation_w - w->pad_left;
    const tap_walk walk = {conv,
                           items,
                           top,
                           left,
                           dk_outputs_inside(top, w->stride_h, w->in_h, w->out_h),
                           dk_outputs_inside(left, w->stride_w, w->in_w, w->out_w)};
    const uint32_t *in = input, *out = output_gradient;
    uint32_t *to = sums;
    if (numbers == DK_NUMBERS_FLOAT)
        DK_FOR_VECTORS(c, count, (size_t)conv->out_c,
                       gradient_lanes(&walk, false, in + c, out + c, to + c, count));
    else
        DK_FOR_VECTORS(c, count, (size_t)conv->out_c,
                       gradient_lanes(&walk, true, in + c, out + c, to + c, count));
}

const dk_depthwise_kernels DK_SIMD_NAME(dk_depthwise_kernels) = {DK_LANES, forward, gradient};
