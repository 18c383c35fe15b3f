/* Shares = A [inputs, noise], with an orthogonal A, in double precision and rounded once. With a
 * redundant share A has one more column, for a vector of zeros, which must come back as zeros. */
#ifndef DK_SCHEME_GAUSSIAN_MIX_H
#define DK_SCHEME_GAUSSIAN_MIX_H

#include "scheme/blinder.h"

dk_layer_cost dk_mix_cost(const dk_policy *policy, const dk_conv *conv, size_t items);
DK_MUST_USE dk_status dk_mix_prepare(dk_blind_layer *layer, const void *weights, dk_noise *noise);

/* Makes room for the round's matrix, which the caller fills in before dk_mix_blind. */
DK_MUST_USE dk_status dk_mix_reserve(dk_round *round);
DK_MUST_USE dk_status dk_mix_blind(dk_blinder *blinder, dk_round *round);
DK_MUST_USE dk_status dk_mix_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take,
                                     void *user, bool *passed);

#endif
