/* exact's weight gradient, the sum over items of (output gradient) x (input), with both secret.
 *
 * K items make K + 2M pairs of shares, whose products add up to the K true ones, so a worker sums
 * all its pairs before it replies. f and g are random polynomials of degree below M, and the
 * weights w of the points make the sum of w f g vanish:
 *
 *                    input's share                   output gradient's share
 *   item i           x_i + f(i)                      d_i + w_i g(i)
 *   M points a       w_a f(a) - sum w_i L_a(i) x_i   g(a)
 *   M points b       f(b)                            w_b g(b) - sum L_b(i) d_i
 *
 * L_a and L_b are the Lagrange bases on those points. Each w is invertible, so the shares at any M
 * points are uniform. This is the paper's Equation 5 with its Gamma folded into the shares. */
#ifndef DK_SCHEME_EXACT_GRADIENT_H
#define DK_SCHEME_EXACT_GRADIENT_H

#include "scheme/blind.h"

/* The most positions, over all items, of one sum. Past it, rounding would drown the signal. */
#define DK_MOST_POSITIONS ((size_t)1 << 26)

typedef struct dk_gradient_operands {
    const dk_conv *conv;
    const float *inputs, *output_gradients;
    size_t items;
    uint64_t dither; /* seeds stochastic rounding; no secret */
} dk_gradient_operands;

/* Where one point's shares go: an item for each virtual batch. */
typedef struct dk_share_pair {
    uint32_t *inputs, *output_gradients;
} dk_share_pair;

/* One thread's secrets and scratch memory, for one sum at a time. */
typedef struct dk_gradient dk_gradient;

DK_MUST_USE dk_status dk_gradient_new(dk_gradient **gradient);
void dk_gradient_free(dk_gradient *gradient);

static inline size_t dk_gradient_shares(const dk_policy *policy, size_t k) {
    return k + 2 * policy->collusion;
}

/* Writes dk_gradient_shares pairs, for different domains, with noise that no other call has used.
 */
DK_MUST_USE dk_status dk_gradient_blind(dk_gradient *gradient, dk_noise *noise,
                                        const dk_policy *policy, size_t k,
                                        const dk_gradient_operands *operands,
                                        const dk_share_pair *pairs);
/* Adds up the replies, reading each once, and checks the sum. */
DK_MUST_USE dk_status dk_gradient_unblind(dk_gradient *gradient, const void *const *replies,
                                          size_t count, bool *passed);

/* Instead of those two: the same sum, bit for bit, without workers. */
DK_MUST_USE dk_status dk_gradient_compute(dk_gradient *gradient,
                                          const dk_gradient_operands *operands);

/* The forecast error of a sum that passed, relative to its size, once each channel is scaled to the
 * same norm. 0 if an operand is not finite. */
double dk_gradient_error(const dk_gradient *gradient);

/* Adds or writes a sum that passed. */
void dk_gradient_take(const dk_gradient *gradient, bool add, float *weight_gradient);

#endif
