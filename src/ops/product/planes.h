/* Turns values mod P into the operands of ops/product/gemm.h. */
#ifndef DK_OPS_PRODUCT_PLANES_H
#define DK_OPS_PRODUCT_PLANES_H

#include "ops/product/gemm.h"

/* The pixels that one slice of a weight gradient sums over. */
#define DK_SLICE_PIXELS 512
/* Kernels read up to this many elements past the last that they use. */
#define DK_PLANE_SLACK 32

/* The windows of successive output pixels, over items that are followed by one pixel of zeros. */
typedef struct dk_windows {
    const dk_conv *conv;
    size_t count;
    uint32_t zeros; /* the offset of that pixel */
    /* Of each window's first tap. Offsets wrap around where that is in the padding. */
    uint32_t top[DK_SLICE_PIXELS], left[DK_SLICE_PIXELS], offset[DK_SLICE_PIXELS];
} dk_windows;

typedef struct dk_plane_kernels {
    void (*find_windows)(const dk_conv *conv, size_t items, size_t first_pixel, size_t count,
                         dk_windows *windows);
    /* The pixel under one tap of each window. Writes whole vectors. */
    void (*find_tap)(const dk_windows *windows, size_t tap, uint32_t *offsets);

    /* Left planes, `plane` apart, of `count` values that are `step` apart. */
    void (*split)(dk_form form, const uint32_t *values, size_t step, size_t count, int16_t *planes,
                  size_t plane);
    /* Right planes of the weights of `columns` output channels, a run for each tap. */
    void (*pack_weights)(dk_form form, const dk_conv *conv, dk_numbers numbers, const void *weights,
                         size_t columns, uint32_t *planes, size_t plane);
    /* Right planes, in residues, whose terms are the windows and whose columns are a window's
     * values from `first_column` on. `bytes` is the input after dk_residue_kernels.pack. */
    void (*pack_windows)(const dk_windows *windows, const uint32_t *bytes, size_t first_column,
                         size_t columns, uint32_t *planes, size_t plane);
    uint64_t (*sum_squares)(const int16_t *weights, size_t count);
} dk_plane_kernels;

DK_SIMD_DECLARE(dk_plane_kernels, dk_plane_kernels);

#endif
