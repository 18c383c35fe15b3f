/* A float weight gradient as a sum of outer products, for layers with few weights. */
#ifndef DK_OPS_PRODUCT_OUTER_H
#define DK_OPS_PRODUCT_OUTER_H

#include <stddef.h>

#include "base/isa.h"

typedef struct dk_outer_kernels {
    /* sums[row][column] += the sum over p of left[p][row] * right[p][column]. It fetches the
     * `pixels` that follow in both. */
    void (*add)(const float *left, size_t rows, const float *right, size_t columns, size_t pixels,
                float *sums);
} dk_outer_kernels;

DK_SIMD_DECLARE(dk_outer_kernels, dk_outer_kernels);

#endif
