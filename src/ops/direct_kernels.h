#ifndef DK_OPS_DIRECT_KERNELS_H
#define DK_OPS_DIRECT_KERNELS_H

#include "base/isa.h"
#include "ops/direct.h"

/* The output pixels whose sums are in registers together. */
#define DK_TILE_PIXELS 6

/* Output pixels whose inputs come as runs of neighbouring floats. */
typedef struct dk_patches {
    const float *const *starts; /* [tile][run][DK_TILE_PIXELS], the last tile filled up */
    size_t pixels, runs, run_length;
    size_t lead; /* how many pixels ahead to fetch */
    float *output;
    const float *residual; /* in place of the epilogue's */
    const dk_epilogue *epilogue;
} dk_patches;

/* Weights are in the panels of ops/panels.h, `lanes` wide. */
typedef struct dk_direct_kernels {
    size_t lanes;
    void (*multiply)(const dk_conv *conv, const float *weights, const dk_patches *patches);
} dk_direct_kernels;

typedef struct dk_direct_depthwise_kernels {
    /* Row `y` of one item. The epilogue's residual is that of the row. */
    void (*row)(const dk_conv *conv, const float *weights, const float *item, int y,
                const dk_epilogue *epilogue, float *row);
} dk_direct_depthwise_kernels;

DK_SIMD_DECLARE(dk_direct_kernels, dk_direct_kernels);
DK_SIMD_DECLARE(dk_direct_depthwise_kernels, dk_direct_depthwise_kernels);

#endif
