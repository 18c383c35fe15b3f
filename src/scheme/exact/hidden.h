/* exact with hidden weights: both operands are values of polynomials of degree below K + M.
 *
 * The inputs' polynomial holds input i at the point -1 - i, and uniform noise at the points of the
 * first M shares. The weights' polynomial is W + Z R, where Z vanishes at the K secret points and R
 * is random and of degree below M. A domain gets the values at its own point, so any M domains see
 * uniform numbers. The product has degree below 2K + 2M - 1, and so many replies give its values at
 * the secret points. */
#ifndef DK_SCHEME_EXACT_HIDDEN_H
#define DK_SCHEME_EXACT_HIDDEN_H

#include "scheme/blinder.h"

DK_MUST_USE dk_status dk_hidden_blind(dk_blinder *blinder, dk_round *round);
DK_MUST_USE dk_status dk_hidden_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take,
                                        void *user, bool *passed);

#endif
