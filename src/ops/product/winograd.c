#include "ops/product/winograd.h"

#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/product/workspace.h"

/* With fewer, a panel's sums are loaded too often; with more, its inputs leave the first cache. */
#define LEAST_TILES 32
#define MOST_TILES 128
#define LEAST_SIDE 6

typedef struct layout {
    size_t tiles; /* in a block */
    dk_winograd_block inputs, gradients;
    size_t sum_stride, floats;
} layout;

/* Strides are an odd number of cache lines, so that points and bundles fall in different sets. */
static dk_winograd_block block_of(size_t channels, size_t tiles) {
    const size_t lines = tiles | 1;
    return (dk_winograd_block){NULL, channels,
                               (channels / DK_WINOGRAD_BUNDLE * lines | 1) * DK_WINOGRAD_BUNDLE,
                               lines * DK_WINOGRAD_BUNDLE};
}

static layout layout_of(const dk_conv *conv) {
    const size_t in = (size_t)conv->in_c, out = (size_t)conv->out_c;
    const size_t tiles = DK_MIN(DK_MAX((in + out) / 4, LEAST_TILES), MOST_TILES);
    layout l = {tiles, block_of(in, tiles), block_of(out, tiles), in * out + DK_WINOGRAD_BUNDLE, 0};
    l.floats =
        DK_WINOGRAD_POINTS * (l.inputs.point_stride + l.gradients.point_stride + l.sum_stride) +
        DK_MAX(in, out);
    return l;
}

size_t dk_winograd_bytes(const dk_conv *conv) {
    const dk_window *w = &conv->window;
    const bool fits = w->kernel_h == 3 && w->kernel_w == 3 && w->stride_h == 1 &&
                      w->stride_w == 1 && w->dilation_h == 1 && w->dilation_w == 1 &&
                      conv->groups == 1 && conv->in_c % DK_WINOGRAD_PANEL == 0 &&
                      conv->out_c % DK_WINOGRAD_BUNDLE == 0 && w->out_h >= LEAST_SIDE &&
                      w->out_w >= LEAST_SIDE;
    return fits ? layout_of(conv).floats * sizeof(float) : 0;
}

typedef struct image {
    const float *values, *zeros;
    int height, width, channels;
} image;

static void find_pixels(image from, int top, int left, int side, const float **pixels) {
    for (int y = top; y < top + side; y++)
        for (int x = left; x < left + side; x++)
            *pixels++ = y >= 0 && y < from.height && x >= 0 && x < from.width
                            ? from.values + ((size_t)y * from.width + x) * from.channels
                            : from.zeros;
}

dk_status dk_winograd_gradient(dk_workspace *workspace, const dk_conv *conv, const float *input,
                               const float *output_gradient, size_t items, float *weight_gradient) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);
    const dk_winograd_kernels *kernels = DK_SIMD_PICK(dk_winograd_kernels);
    const dk_window *w = &conv->window;
    layout l = layout_of(conv);
    float *sums = dk_workspace_scratch(workspace, DK_SCRATCH_METHOD, l.floats * sizeof *sums);
    if (!sums)
        return dk_fail_memory();
    l.inputs.values = sums + DK_WINOGRAD_POINTS * l.sum_stride;
    l.gradients.values = l.inputs.values + DK_WINOGRAD_POINTS * l.inputs.point_stride;
    const float *zeros = memset(l.gradients.values + DK_WINOGRAD_POINTS * l.gradients.point_stride,
                                0, (size_t)DK_MAX(conv->in_c, conv->out_c) * sizeof *zeros);
    const size_t across = dk_divide_up((size_t)w->out_w, DK_WINOGRAD_STEP);
    const size_t each = across * dk_divide_up((size_t)w->out_h, DK_WINOGRAD_STEP);
    for (size_t first = 0; first == 0 || first < items * each; first += l.tiles) {
        const size_t count = DK_MIN(l.tiles, items * each - first);
        for (size_t tile = first; tile < first + count; tile++) {
            const int top = (int)(tile % each / across) * DK_WINOGRAD_STEP;
            const int left = (int)(tile % across) * DK_WINOGRAD_STEP;
            const float *pixels[DK_WINOGRAD_POINTS];
            find_pixels((image){input + tile / each * dk_conv_inputs(conv), zeros, w->in_h, w->in_w,
                                conv->in_c},
                        top - w->pad_top, left - w->pad_left, DK_WINOGRAD_SIDE, pixels);
            kernels->input(pixels, &l.inputs, tile - first);
            find_pixels((image){output_gradient + tile / each * dk_conv_outputs(conv), zeros,
                                w->out_h, w->out_w, conv->out_c},
                        top, left, DK_WINOGRAD_STEP, pixels);
            kernels->gradient(pixels, &l.gradients, tile - first);
        }
        kernels->multiply(&l.inputs, &l.gradients, count, first > 0, sums, l.sum_stride);
    }
    kernels->finish(sums, l.sum_stride, (size_t)conv->in_c, (size_t)conv->out_c, weight_gradient);
    return DK_OK;
}
