#include "ops/product/planes.h"

#include "base/memory.h"
#include "base/quad.h"
#include "ops/product/modular_math.h"

static void find_windows(const dk_conv *conv, size_t items, size_t first_pixel, size_t count,
                         dk_windows *windows) {
    const dk_window w = conv->window;
    const uint32_t inputs = (uint32_t)dk_conv_inputs(conv), channels = (uint32_t)conv->in_c;
    uint32_t item = (uint32_t)(first_pixel / (size_t)w.out_w / (size_t)w.out_h);
    int y = (int)(first_pixel / (size_t)w.out_w % (size_t)w.out_h);
    int x = (int)(first_pixel % (size_t)w.out_w);
    windows->conv = conv;
    windows->count = count;
    windows->zeros = (uint32_t)items * inputs;
    for (size_t i = 0; i < count; i++) {
        const uint32_t top = windows->top[i] = (uint32_t)(y * w.stride_h - w.pad_top);
        const uint32_t left = windows->left[i] = (uint32_t)(x * w.stride_w - w.pad_left);
        windows->offset[i] = item * inputs + (top * (uint32_t)w.in_w + left) * channels;
        if (++x < w.out_w)
            continue;
        x = 0;
        y = y + 1 < w.out_h ? y + 1 : 0;
        item += y == 0;
    }
}

static void find_tap(const dk_windows *windows, size_t tap, uint32_t *offsets) {
    const dk_window *w = &windows->conv->window;
    const uint32_t height = (uint32_t)w->in_h, width = (uint32_t)w->in_w;
    const uint32_t down = (uint32_t)((int)tap / w->kernel_w * w->dilation_h);
    const uint32_t across = (uint32_t)((int)tap % w->kernel_w * w->dilation_w);
    const uint32_t shift = (down * width + across) * (uint32_t)windows->conv->in_c;
    const uint32_t zeros = windows->zeros;
    const size_t total = windows->count;
    DK_FOR_VECTORS(at, count, total, {
        const vu32 inside = (vu32)((vu32_load(windows->top + at, count) + down < height) &
                                   (vu32_load(windows->left + at, count) + across < width));
        const vu32 offset = vu32_load(windows->offset + at, count) + shift;
        vu32_store(offsets + at, (inside & offset) | (~inside & zeros), DK_LANES);
    });
}

DK_INLINE void split_vector(dk_form form, vu32 value, int16_t *planes, size_t plane, size_t count) {
    if (form == DK_FORM_RESIDUES) {
        DK_UNROLL for (size_t i = 0; i < DK_FACTORS; i++)
            store_halves(planes + i * plane, modular_residue(value, i, true), count);
        return;
    }
    vi32 rest = modular_centre(value);
    DK_UNROLL for (size_t i = 0; i < dk_left_planes(DK_FORM_LIMBS); i++) {
        const vi32 above = (rest + (1 << (DK_LIMB_BITS - 1))) >> DK_LIMB_BITS;
        store_halves(planes + i * plane, (vu32)rest - ((vu32)above << DK_LIMB_BITS), count);
        rest = above;
    }
}

DK_INLINE vu32 load_apart(const uint32_t *values, size_t step, size_t count) {
    vu32 value = {0};
    DK_UNROLL for (size_t i = 0; i < DK_LANES; i++) value[i] = i < count ? values[i * step] : 0;
    return value;
}

static void split(dk_form form, const uint32_t *values, size_t step, size_t total, int16_t *planes,
                  size_t plane) {
    DK_FOR_VECTORS(at, count, total, {
        const vu32 value =
            step == 1 ? vu32_load(values + at, count) : load_apart(values + at * step, step, count);
        split_vector(form, value, planes + at, plane, count);
    });
}

/* `first` and `second` are successive terms, each as four bytes of residues. */
DK_INLINE void store_residue_pairs(vu32 first, vu32 second, uint32_t *planes, size_t plane) {
    const vu32 halves[] = {(first & 0xFFFF) | second << 16, first >> 16 | (second & 0xFFFF0000)};
    DK_UNROLL for (size_t i = 0; i < DK_FACTORS; i++)
        vu32_store(planes + i * plane, halves[i / 2] >> (i % 2 * 8) & 0x00FF00FF, DK_LANES);
}

/* One term of `count` channels: sign-extended for limbs, else as bytes of residues. */
DK_INLINE vu32 load_weights(dk_form form, dk_numbers numbers, const void *weights, size_t first,
                            size_t step, size_t count) {
    if (numbers == DK_NUMBERS_SHARED)
        return modular_residue_bytes(load_apart((const uint32_t *)weights + first, step, count));
    vi32 value = {0};
    DK_UNROLL for (size_t i = 0; i < DK_LANES; i++) value[i] =
        i < count ? ((const int16_t *)weights)[first + i * step] : 0;
    return form == DK_FORM_LIMBS ? (vu32)value : modular_residue_bytes(modular_uncentre(value));
}

/* A run of odd length ends in a zero, which cancels the stray value read beside the last. */
static void pack_weights(dk_form form, const dk_conv *conv, dk_numbers numbers, const void *weights,
                         size_t columns, uint32_t *planes, size_t plane) {
    const size_t terms = dk_conv_terms(conv), depth = (size_t)(conv->in_c / conv->groups);
    if (form == DK_FORM_LIMBS && depth % 2 == 0 && columns == DK_PANEL) {
        /* Each pair is one word already, and only moves. */
        dk_transpose_floats(weights, (int64_t)terms / 2, columns, terms / 2, (float *)planes,
                            DK_PANEL);
        return;
    }
    for (size_t run = 0; run < terms; run += depth)
        for (size_t c = 0; c < depth; c += 2, planes += DK_PANEL)
            DK_FOR_VECTORS(at, count, columns, {
                const size_t index = at * terms + run + c;
                const vu32 first = load_weights(form, numbers, weights, index, terms, count);
                const vu32 second =
                    c + 1 < depth ? load_weights(form, numbers, weights, index + 1, terms, count)
                                  : (vu32){0};
                if (form == DK_FORM_LIMBS)
                    vu32_store(planes + at, (first & 0xFFFF) | second << 16, DK_LANES);
                else
                    store_residue_pairs(first, second, planes + at, plane);
            });
}

/* One vector of columns, which may span several taps. */
static void pack_window_lanes(const dk_windows *windows, const uint32_t *bytes, size_t column,
                              size_t lanes, uint32_t *planes, size_t plane) {
    const size_t depth = (size_t)(windows->conv->in_c / windows->conv->groups);
    const size_t pixels = windows->count;
    uint32_t offsets[DK_SLICE_PIXELS];
    _Alignas(DK_ALIGNMENT) uint32_t staged[DK_SLICE_PIXELS + 1][2 * DK_LANES];
    /* Each tap writes a whole vector, and the next overwrites what was too much. */
    for (size_t lane = 0; lane < lanes;) {
        const size_t channel = (column + lane) % depth;
        find_tap(windows, (column + lane) / depth, offsets);
        for (size_t i = 0; i < pixels; i++)
            vu32_store(staged[i] + lane, vu32_load(bytes + offsets[i] + channel, DK_LANES),
                       DK_LANES);
        lane += depth - channel;
    }
    vu32_store(staged[pixels], (vu32){0}, DK_LANES);
    for (size_t i = 0; i < pixels; i += 2, planes += DK_PANEL)
        store_residue_pairs(vu32_load(staged[i], DK_LANES), vu32_load(staged[i + 1], DK_LANES),
                            planes, plane);
}

static void pack_windows(const dk_windows *windows, const uint32_t *bytes, size_t first_column,
                         size_t columns, uint32_t *planes, size_t plane) {
    DK_FOR_VECTORS(at, count, columns,
                   pack_window_lanes(windows, bytes, first_column + at, count, planes + at, plane));
}

/* Left to the vectoriser. */
static uint64_t sum_squares(const int16_t *weights, size_t count) {
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += (uint32_t)(weights[i] * weights[i]);
    return sum;
}

const dk_plane_kernels DK_SIMD_NAME(dk_plane_kernels) = {find_windows, find_tap,     split,
                                                         pack_weights, pack_windows, sum_squares};
