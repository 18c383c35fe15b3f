/* Blinding mod P: a share is a rounded input plus a uniform mask.
 *
 * The masks are the values f(0), f(1), ... of a random polynomial of degree below M. The first M
 * shares are masks alone, and each later one adds an input. Any M values of f are uniform and
 * independent, so any M shares are. Workers are linear, so the first M replies extrapolate to the
 * masks of the others. For M = 1 the shares are r, x1 + r, ..., xK + r. The redundant share
 * extrapolates all the others, so its mask is one more value of f.
 *
 * A scheme that does not mix sends no mask alone. It brings the mask, and the mask's product. */
#ifndef DK_SCHEME_MASKS_H
#define DK_SCHEME_MASKS_H

#include "scheme/blinder.h"

dk_layer_cost dk_masks_cost(const dk_policy *policy, const dk_conv *conv, size_t items);
/* Draws the layer's check. */
DK_MUST_USE dk_status dk_masks_prepare(dk_blind_layer *layer, const void *weights, dk_noise *noise);

/* Draws the masks from `noise`. */
DK_MUST_USE dk_status dk_masks_blind(dk_blinder *blinder, dk_round *round, dk_noise *noise);
/* `mask_product` is NULL under a scheme that mixes. */
DK_MUST_USE dk_status dk_masks_unblind(dk_blinder *blinder, dk_round *round,
                                       const uint32_t *mask_product, dk_result_fn *take, void *user,
                                       bool *passed);

#endif
