/* Depthwise layers, which are too thin to be matrix products. Lanes are channels. */
#ifndef DK_OPS_PRODUCT_DEPTHWISE_H
#define DK_OPS_PRODUCT_DEPTHWISE_H

#include "base/conv.h"
#include "base/isa.h"

typedef struct dk_depthwise_kernels {
    size_t lanes;
    /* Output row `y` mod P. The weights are in the panels of ops/panels.h, `lanes` wide. */
    void (*row)(const dk_conv *conv, dk_numbers numbers, const void *panels, const uint32_t *item,
                int y, uint32_t *row);
    /* The gradient mod P at one tap, for every channel. It is added to `sums`. */
    void (*gradient)(const dk_conv *conv, size_t tap, const uint32_t *input,
                     const uint32_t *output_gradient, size_t items, uint32_t *sums);
    /* Adds the gradient of some channels to `sums`, [tap][channel]. */
    void (*float_gradient)(const dk_conv *conv, dk_span channels, const float *input,
                           const float *output_gradient, size_t items, float *sums);
    /* Of one item, from weights that are [tap][channel]. */
    void (*input_gradient)(const dk_conv *conv, const float *weights, const float *output_gradient,
                           float *input_gradient);
} dk_depthwise_kernels;

DK_SIMD_DECLARE(dk_depthwise_kernels, dk_depthwise_kernels);

#endif
