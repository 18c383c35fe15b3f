/* Scales that bring weights and activations into the range of a scheme.
 *
 * Mod P, a weight row has norm at most DK_WEIGHT_NORM and a patch of activations at most
 * DK_PATCH_NORM, rounding included. By Cauchy-Schwarz no output can then pass P / 2.
 * In floats, a weight row has norm 1 and no activation exceeds 1. */
#ifndef DK_SCHEME_ROUNDING_H
#define DK_SCHEME_ROUNDING_H

#include "base/conv.h"
#include "scheme/kernels.h"

#define DK_WEIGHT_NORM 32767
#define DK_PATCH_NORM (DK_MODULUS / 2 / DK_WEIGHT_NORM)

/* Writes the weights that workers get. `unscale`, if not NULL, gets the factor of each output
 * channel that undoes their scale. */
void dk_scale_weights(const dk_conv *conv, dk_numbers numbers, const float *weights, void *scaled,
                      float *unscale);

/* The secret factor for one item, or 0 if it holds NaN or infinity. Such an item is sent as zeros
 * and comes back as NaN, so that workers see nothing unusual. */
float dk_item_scale(const dk_conv *conv, dk_numbers numbers, dk_extent extent);

#endif
