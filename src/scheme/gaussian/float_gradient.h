/* gaussian's weight gradient, as the paper has it, and open's as the case A = [1].
 *
 * Share j of a virtual batch is paired with the output gradients mixed by row j of B. A is
 * orthogonal, so B = inverse(Gamma) A meets Equation 5 for any diagonal Gamma. Each call has one
 * secret gamma, so that its worker can sum over virtual batches. The output gradients are NOT
 * hidden. With the redundant equation, a second B and Gamma must decode to the same sum; the two
 * mixes travel as neighbouring output channels. */
#ifndef DK_SCHEME_GAUSSIAN_FLOAT_GRADIENT_H
#define DK_SCHEME_GAUSSIAN_FLOAT_GRADIENT_H

#include "scheme/blind.h"

/* One sum over some items. */
typedef struct dk_float_gradient dk_float_gradient;

/* The layer as workers are to see it. */
dk_conv dk_float_gradient_conv(const dk_policy *policy, const dk_conv *conv);

/* `layer`, `inputs` and `output_gradients` must last. Free the gradient whatever the result. */
DK_MUST_USE dk_status dk_float_gradient_new(const dk_blind_layer *layer, const dk_clear *inputs,
                                            const float *output_gradients, size_t items,
                                            size_t calls, dk_noise *noise,
                                            dk_float_gradient **gradient);
void dk_float_gradient_free(dk_float_gradient *gradient);

/* Writes the mix that goes with share `share` of the virtual batch of the `count` items from
 * `first`, whose matrix is `mixing`, and which is sent in `call`. */
void dk_float_gradient_mix(dk_float_gradient *gradient, size_t first, size_t count,
                           const double *mixing, size_t share, size_t call, float *mix);

/* Reads each call's reply once; a call that got no share has NULL. */
DK_MUST_USE dk_status dk_float_gradient_unblind(dk_float_gradient *gradient,
                                                const void *const *replies, dk_noise *noise,
                                                bool *passed);

/* How far an honest reply's elements of this output channel may be from the truth. */
double dk_float_gradient_tolerance(const dk_float_gradient *gradient, size_t call, size_t channel);

/* The loosest of those, over the L2 norm of the channel that was sent. */
double dk_float_gradient_looseness(const dk_float_gradient *gradient);

/* Adds or writes a sum that passed. */
void dk_float_gradient_take(const dk_float_gradient *gradient, bool add, float *weight_gradient);

#endif
