/* Scales that bring weights and activations into the range of a scheme, and the error they leave.
 *
 * Mod P, a weight row has norm at most the scheme's `weight_norm`, and a patch of activations at
 * most P / 2 over that, rounding and noise included. By Cauchy-Schwarz no output can then pass P
 * / 2. Where inputs cannot be negative, a row's positive and negative weights pull against each
 * other, so only the larger of their two norms counts. Schemes that add noise take that extra
 * precision. In floats, a weight row has norm 1 and no activation exceeds 1.
 *
 * A layer may have a *balance*: a power of two for each input channel. Inputs are multiplied by it
 * and weights divided, before either is scaled. */
#ifndef DK_SCHEME_ROUNDING_H
#define DK_SCHEME_ROUNDING_H

#include "scheme/kernels.h"
#include "scheme/policy.h"

/* The largest that int16 holds. */
#define DK_WEIGHT_NORM 32767

/* A balance starts over after its last channel, for this many more, so that a vector of it can be
 * loaded from any channel. */
#define DK_BALANCE_OVERLAP 16

/* Where dk_scale_weights writes. */
typedef struct dk_scaled_weights {
    void *weights;  /* as workers get them */
    float *unscale; /* [out_c], or NULL: the factors that undo their scale */
    float *sums;    /* [out_c], or NULL: of each row of integers */
} dk_scaled_weights;

/* `balance` may be NULL. */
DK_MUST_USE dk_status dk_scale_weights(const dk_policy *policy, const dk_conv *conv,
                                       const float *balance, const float *weights,
                                       dk_scaled_weights scaled);

/* The secret factor for one item, or 0 if it holds NaN or infinity. Such an item is sent as zeros
 * and comes back as NaN, so that workers see nothing unusual. `extent` is of the balanced item. */
float dk_item_scale(const dk_policy *policy, const dk_conv *conv, dk_extent extent);

/* A patch of scaled inputs, and how rounding moved it. */
typedef struct dk_rounded_patch {
    double energy;   /* its squared norm */
    double drift;    /* the mean move, which is large where the patch is flat */
    double variance; /* of the moves */
} dk_rounded_patch;

/* What to expect of a patch that has not been looked at. */
dk_rounded_patch dk_any_patch(const dk_policy *policy);

/* The forecast variance of a result's error, in the units that dk_unblind delivers. Add to it the
 * square of the patch's drift times the sum of the weight row. 0 if the scheme does not round. */
double dk_error_variance(const dk_policy *policy, dk_rounded_patch patch);

#endif
