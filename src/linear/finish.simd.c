#include "linear/finish_kernels.h"
#include "scheme/measure.h"

DK_INLINE void affine_pixels(dk_row_recipe recipe, const uint32_t *values, float unscale,
                             const float *residual, float *out, bool add_residual,
                             dk_gauge *gauge) {
    const size_t channels = recipe.channels;
    const vf32 least = vf32_splat(recipe.least);
    const vf32 most = vf32_splat(recipe.most);
    const bool streamed = recipe.streamed && channels % DK_LANES == 0 && dk_starts_a_line(out);
    for (size_t pixel = 0; pixel < recipe.pixels * channels; pixel += channels) {
        DK_FOR_GAUGED_VECTORS(c, lanes, part, channels, {
            const vu32 raw = vu32_load(values + pixel + c, lanes);
            vf32 value = recipe.integers ? vi32_to_float((vi32)raw) : (vf32)raw;
            value = vf32_fma(value * vf32_load(recipe.scale + c, lanes), vf32_splat(unscale),
                             vf32_load(recipe.bias + c, lanes));
            if (add_residual)
                value += vf32_load(residual + pixel + c, lanes);
            if (add_residual && part == 0)
                dk_fetch_ahead(residual + pixel + c);
            if (!streamed && part == 0)
                dk_fetch_ahead(out + pixel + c);
            value = vf32_min(most, vf32_max(least, value));
            if (lanes == DK_LANES) {
                vu32_put(out + pixel + c, (vu32)value, streamed);
            } else {
                vf32_store(out + pixel + c, value, lanes);
                value = vf32_load(out + pixel + c, lanes);
            }
            if (gauge)
                dk_gauge_add(gauge, part, dk_balanced(value, recipe.balance, c, lanes));
        });
        if (gauge)
            dk_gauge_end_pixel(gauge);
    }
}

static void affine(const dk_row_recipe *recipe, const void *values, float unscale,
                   const float *residual, float *out, dk_extent *extent) {
    dk_gauge gauge = dk_gauge_resume(extent ? extent : &(dk_extent){0});
    if (extent && residual)
        affine_pixels(*recipe, values, unscale, residual, out, true, &gauge);
    else if (extent)
        affine_pixels(*recipe, values, unscale, NULL, out, false, &gauge);
    else if (residual)
        affine_pixels(*recipe, values, unscale, residual, out, true, NULL);
    else
        affine_pixels(*recipe, values, unscale, NULL, out, false, NULL);
    if (extent)
        dk_gauge_save(&gauge, extent);
}

static void copy(const dk_row_recipe *recipe, const float *row, float *out, dk_extent *extent) {
    const size_t channels = recipe->channels, length = recipe->pixels * channels;
    const float *balance = recipe->balance;
    const bool streamed = channels % DK_LANES == 0 && dk_starts_a_line(out);
    dk_gauge gauge = dk_gauge_resume(extent ? extent : &(dk_extent){0});
    for (size_t pixel = 0; pixel < length; pixel += channels) {
        DK_FOR_GAUGED_VECTORS(c, lanes, part, channels, {
            const vf32 value = vf32_load(row + pixel + c, lanes);
            if (streamed)
                vu32_put(out + pixel + c, (vu32)value, true);
            else
                vf32_store(out + pixel + c, value, lanes);
            dk_gauge_add(&gauge, part, dk_balanced(value, balance, c, lanes));
        });
        dk_gauge_end_pixel(&gauge);
    }
    if (extent)
        dk_gauge_save(&gauge, extent);
}

DK_INLINE vu32 larger(vu32 a, vu32 b, bool integers) {
    return integers ? (vu32)vi32_max((vi32)a, (vi32)b) : (vu32)vf32_max((vf32)a, (vf32)b);
}

/* `taps` is known to the compiler for the usual windows. */
DK_INLINE void pool_pixel(const uint32_t *start, const uint32_t *in, size_t taps, size_t channels,
                          bool integers, uint32_t *out) {
    DK_FOR_VECTORS(c, lanes, channels, {
        vu32 largest = vu32_load(start + c, lanes);
        for (size_t tap = 0; tap < taps; tap++)
            largest = larger(largest, vu32_load(in + tap * channels + c, lanes), integers);
        vu32_store(out + c, largest, lanes);
        dk_fetch_ahead(out + c);
    });
}

DK_INLINE void pool_pixels(dk_window window, size_t channels, const uint32_t *row, bool integers,
                           bool first, uint32_t *out) {
    for (int x = 0; x < window.out_w; x++, out += channels) {
        const int left = x * window.stride_w - window.pad_left;
        const int taps = DK_MIN(left + window.kernel_w, window.in_w) - DK_MAX(left, 0);
        const uint32_t *in = row + (size_t)DK_MAX(left, 0) * channels;
        if (taps == 2)
            pool_pixel(first ? in : out, in, 2, channels, integers, out);
        else
            pool_pixel(first ? in : out, in, (size_t)taps, channels, integers, out);
    }
}

static void pool(const dk_window *window, size_t channels, const void *row, bool integers,
                 bool first, void *out) {
    if (integers)
        pool_pixels(*window, channels, row, true, first, out);
    else
        pool_pixels(*window, channels, row, false, first, out);
}

const dk_finish_kernels DK_SIMD_NAME(dk_finish_kernels) = {
    .affine = affine, .copy = copy, .pool = pool};
