#include "ops/direct.h"

#include <string.h>

#include "ops/direct_kernels.h"
#include "ops/panels.h"
#include "ops/window.h"

/* The weights are read once for each block of pixels. Few of them stay in cache anyway, and then a
 * short block keeps its inputs and outputs there too. */
#define LONG_BLOCK_TILES 33
#define SHORT_BLOCK_TILES 8
#define FEW_WEIGHTS ((size_t)1 << 15)
#define MOST_BLOCK_INPUTS ((size_t)1 << 20)

struct dk_direct {
    dk_conv conv;
    const dk_direct_kernels *kernels;
    const dk_direct_depthwise_kernels *depthwise;
    float *weights;
    float *zeros; /* a run of padding */
    size_t bytes;
};

/* A run is a whole row of the kernel where its inputs adjoin, and otherwise one tap. */
static size_t run_taps(const dk_conv *conv) {
    return conv->window.dilation_w == 1 && conv->groups == 1 ? (size_t)conv->window.kernel_w : 1;
}

static size_t run_count(const dk_conv *conv) {
    return (size_t)conv->window.kernel_h * (size_t)conv->window.kernel_w / run_taps(conv);
}

static size_t block_pixels(const dk_conv *conv) {
    const size_t tiles = dk_conv_weights(conv) > FEW_WEIGHTS ? LONG_BLOCK_TILES : SHORT_BLOCK_TILES;
    return DK_MIN(tiles, 1 + MOST_BLOCK_INPUTS / DK_TILE_PIXELS / dk_conv_terms(conv)) *
           DK_TILE_PIXELS;
}

bool dk_direct_is_fastest(const dk_conv *conv) {
    return dk_isa_current() == DK_ISA_AVX2 || dk_conv_is_depthwise(conv);
}

size_t dk_direct_band(const dk_conv *conv) {
    const size_t width = (size_t)conv->window.out_w;
    if (dk_conv_is_depthwise(conv))
        return 1;
    /* A band's last tile is seldom full. */
    const size_t rows = DK_MAX(LONG_BLOCK_TILES * DK_TILE_PIXELS / width, 1);
    return dk_conv_weights(conv) > FEW_WEIGHTS && rows < 3 && width < 256 ? 3 : rows;
}

size_t dk_direct_scratch_bytes(const dk_conv *conv) {
    if (dk_conv_is_depthwise(conv))
        return 0;
    const size_t copied = run_taps(conv) > 1 ? dk_conv_terms(conv) : 0;
    return block_pixels(conv) * (run_count(conv) * sizeof(float *) + copied * sizeof(float));
}

dk_status dk_direct_new(const dk_conv *conv, const float *weights, dk_direct **direct) {
    dk_direct *made = malloc(sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->conv = *conv;
    made->kernels = DK_SIMD_PICK(dk_direct_kernels);
    made->depthwise = DK_SIMD_PICK(dk_direct_depthwise_kernels);
    made->weights =
        dk_pack_panels(conv, weights, sizeof *weights, made->kernels->lanes, &made->bytes);
    made->zeros = calloc(run_taps(conv) * (size_t)conv->in_c, sizeof(float));
    if (!made->weights || !made->zeros) {
        dk_direct_free(made);
        return dk_fail_memory();
    }
    *direct = made;
    return DK_OK;
}

size_t dk_direct_bytes(const dk_direct *direct) {
    return direct->bytes;
}

void dk_direct_free(dk_direct *direct) {
    if (!direct)
        return;
    free(direct->weights);
    free(direct->zeros);
    free(direct);
}

/* An output pixel. */
typedef struct place {
    const float *item;
    int y, x;
} place;

/* Points at one pixel's runs. One that is only partly padding is copied to `*spare` first. */
static void find_runs(const dk_direct *direct, place at, const float **starts, float **spare) {
    const dk_window *w = &direct->conv.window;
    const size_t channels = (size_t)direct->conv.in_c;
    const int taps = (int)run_taps(&direct->conv);
    const dk_taps down = dk_taps_down(w, at.y), across = dk_taps_across(w, at.x);
    for (int ky = 0; ky < w->kernel_h; ky++)
        for (int kx = 0; kx < w->kernel_w; kx += taps, starts += DK_TILE_PIXELS) {
            const int first = DK_MAX(kx, across.inside.first);
            const int count = DK_MIN(kx + taps, across.inside.end) - first;
            if (count <= 0 || ky < down.inside.first || ky >= down.inside.end) {
                *starts = direct->zeros;
                continue;
            }
            *starts = at.item + dk_tap_pixel(w, down, across, ky, first) * channels;
            if (count == taps)
                continue;
            memset(*spare, 0, taps * channels * sizeof **spare);
            memcpy(*spare + first * channels, *starts, count * channels * sizeof **spare);
            *starts = *spare;
            *spare += taps * channels;
        }
}

static place next_place(const dk_conv *conv, place at, int pixels) {
    if (at.x + pixels < conv->window.out_w)
        return (place){at.item, at.y, at.x + pixels};
    return at.y + 1 < conv->window.out_h ? (place){at.item, at.y + 1, 0}
                                         : (place){at.item + dk_conv_inputs(conv), 0, 0};
}

/* The usual tile, whose pixels lie in one row and meet no padding. Returns false for any other. */
static bool find_inner_tile(const dk_conv *conv, place at, int taps, const float **starts) {
    const dk_window w = conv->window;
    const int top = at.y * w.stride_h - w.pad_top, left = at.x * w.stride_w - w.pad_left;
    if (at.x + DK_TILE_PIXELS > w.out_w || top < 0 || left < 0 ||
        top + (w.kernel_h - 1) * w.dilation_h >= w.in_h ||
        left + (DK_TILE_PIXELS - 1) * w.stride_w + (w.kernel_w - 1) * w.dilation_w >= w.in_w)
        return false;
    const size_t channels = (size_t)conv->in_c, step = (size_t)w.stride_w * channels;
    for (int ky = 0; ky < w.kernel_h; ky++)
        for (int kx = 0; kx < w.kernel_w; kx += taps) {
            const size_t pixel =
                (size_t)(top + ky * w.dilation_h) * w.in_w + (size_t)(left + kx * w.dilation_w);
            const float *start = at.item + pixel * channels;
#pragma GCC unroll 8
            for (size_t p = 0; p < DK_TILE_PIXELS; p++)
                *starts++ = start + p * step;
        }
    return true;
}

/* Points at the runs of `count` pixels from `*at` on, and moves `*at` past them. */
static void find_patches(const dk_direct *direct, place *at, size_t count, const float **starts) {
    const dk_conv *conv = &direct->conv;
    const size_t filled = dk_round_up(count, DK_TILE_PIXELS), channels = (size_t)conv->in_c;
    if (dk_window_is_pointwise(&conv->window)) {
        /* Pixels are contiguous across rows and items, so an address is enough. */
        const float *first = at->item + (size_t)at->y * conv->window.in_w * channels;
        for (size_t p = 0; p < filled; p++)
            starts[p] = first + DK_MIN(p, count - 1) * channels;
        at->item += count * channels;
        return;
    }
    const size_t runs = run_count(conv);
    float *spare = (float *)(starts + filled * runs);
    for (size_t done = 0; done < count; done += DK_TILE_PIXELS, starts += runs * DK_TILE_PIXELS) {
        if (done + DK_TILE_PIXELS <= count &&
            find_inner_tile(conv, *at, (int)run_taps(conv), starts)) {
            *at = next_place(conv, *at, DK_TILE_PIXELS);
            continue;
        }
        size_t p = 0;
        for (; p < DK_MIN(count - done, DK_TILE_PIXELS); p++, *at = next_place(conv, *at, 1))
            find_runs(direct, *at, starts + p, &spare);
        for (; p < DK_TILE_PIXELS; p++)
            for (size_t run = 0; run < runs; run++)
                starts[run * DK_TILE_PIXELS + p] = direct->zeros;
    }
}

static void run_depthwise(const dk_direct *direct, const dk_band *band) {
    const dk_conv *conv = &direct->conv;
    const size_t height = (size_t)conv->window.out_h, length = dk_conv_outputs(conv) / height;
    dk_epilogue epilogue = band->epilogue ? *band->epilogue : (dk_epilogue){0};
    for (size_t i = 0, row = band->first_row; i < band->rows; i++, row++) {
        direct->depthwise->row(
            conv, direct->weights, band->items + row / height * dk_conv_inputs(conv),
            (int)(row % height), band->epilogue ? &epilogue : NULL, band->output + i * length);
        if (epilogue.residual)
            epilogue.residual += length;
    }
}

void dk_direct_run(const dk_direct *direct, const dk_band *band) {
    const dk_conv *conv = &direct->conv;
    if (dk_conv_is_depthwise(conv)) {
        run_depthwise(direct, band);
        return;
    }
    const size_t height = (size_t)conv->window.out_h;
    const size_t pixels = band->rows * (size_t)conv->window.out_w;
    const size_t blocks = dk_divide_up(pixels, block_pixels(conv));
    const size_t block = dk_round_up(dk_divide_up(pixels, blocks), DK_TILE_PIXELS);
    const float *residual = band->epilogue ? band->epilogue->residual : NULL;
    place at = {band->items + band->first_row / height * dk_conv_inputs(conv),
                (int)(band->first_row % height), 0};
    for (size_t done = 0; done < pixels; done += block) {
        const size_t offset = done * (size_t)conv->out_c;
        const dk_patches patches = {.starts = band->scratch,
                                    .pixels = DK_MIN(block, pixels - done),
                                    .runs = run_count(conv),
                                    .run_length = dk_conv_terms(conv) / run_count(conv),
                                    .lead = dk_conv_weights(conv) > FEW_WEIGHTS ? DK_TILE_PIXELS
                                                                                : block,
                                    .output = band->output + offset,
                                    .residual = residual ? residual + offset : NULL,
                                    .epilogue = band->epilogue};
        find_patches(direct, &at, patches.pixels, band->scratch);
        direct->kernels->multiply(conv, direct->weights, &patches);
    }
}
