/* The weight gradient of a 3x3 convolution by Winograd's F(3x3, 4x4), which takes a quarter of the
 * multiplications. Its relative error is about 3e-6, ten times a direct sum's: for layers whose
 * operands are rounded anyway. */
#ifndef DK_OPS_PRODUCT_WINOGRAD_H
#define DK_OPS_PRODUCT_WINOGRAD_H

#include <stdbool.h>

#include "base/conv.h"
#include "base/isa.h"
#include "ops/workspace.h"

/* The scratch memory that a layer takes; 0 if it cannot be done this way, or would gain little. */
size_t dk_winograd_bytes(const dk_conv *conv);

/* As dk_product_gradient in floats, on one thread. */
DK_MUST_USE dk_status dk_winograd_gradient(dk_workspace *workspace, const dk_conv *conv,
                                           const float *input, const float *output_gradient,
                                           size_t items, float *weight_gradient);

/* ---- The loops behind that ---- */

enum {
    DK_WINOGRAD_STEP = 4, /* outputs along a tile */
    DK_WINOGRAD_SIDE = 6, /* inputs along it, and points */
    DK_WINOGRAD_POINTS = DK_WINOGRAD_SIDE * DK_WINOGRAD_SIDE,
    DK_WINOGRAD_BUNDLE = 16, /* channels that lie together */
    DK_WINOGRAD_PANEL = 64   /* input channels whose sums do */
};

/* One operand of a block of tiles, as [point][channels / BUNDLE][tile][BUNDLE]. */
typedef struct dk_winograd_block {
    float *values;
    size_t channels, point_stride, bundle_stride;
} dk_winograd_block;

typedef struct dk_winograd_kernels {
    /* Each transforms one tile, given the address of every pixel, row by row. */
    void (*input)(const float *const *pixels, const dk_winograd_block *block, size_t tile);
    void (*gradient)(const float *const *pixels, const dk_winograd_block *block, size_t tile);
    /* Writes or adds to `sums`, which are [point][in / PANEL][out][PANEL]. */
    void (*multiply)(const dk_winograd_block *inputs, const dk_winograd_block *gradients,
                     size_t tiles, bool add, float *sums, size_t point_stride);
    void (*finish)(const float *sums, size_t point_stride, size_t in, size_t out,
                   float *weight_gradient);
} dk_winograd_kernels;

DK_SIMD_DECLARE(dk_winograd_kernels, dk_winograd_kernels);

#endif
