/* exact: DarKnight's matrix masking over the integers mod P, with uniform noise. masks.h has the
 * code for public weights, hidden.h that for hidden ones, and gradient.h that of weight gradients.
 */
#include "base/text.h"
#include "scheme/exact/hidden.h"
#include "scheme/masks.h"
#include "scheme/rounding.h"
#include "scheme/schemes.h"

static size_t shares(const dk_policy *policy, size_t inputs) {
    return policy->hidden_weights ? 2 * (inputs + policy->collusion) - 1
                                  : dk_mixed_shares(policy, inputs);
}

static void describe(const dk_policy *policy, char *text, size_t capacity) {
    dk_describe_learners(policy, text, capacity);
    if (policy->hidden_weights)
        dk_text_append(text, capacity, " only shapes");
    else if (policy->training)
        dk_text_append(
            text, capacity,
            " shapes and the weights at every step, and so each batch's summed gradient, "
            "which can give its labels and inputs, wholly if the batch is small");
    else
        dk_text_append(text, capacity, " only shapes and weights");
}

static dk_status prepare(dk_blind_layer *layer, const void *weights, dk_noise *noise) {
    DK_TRY(dk_masks_prepare(layer, weights, noise));
    return layer->policy.hidden_weights ? dk_secret_key_draw(&layer->weight_key) : DK_OK;
}

static dk_status blind(dk_blinder *blinder, dk_round *round) {
    return round->layer->policy.hidden_weights ? dk_hidden_blind(blinder, round)
                                               : dk_masks_blind(blinder, round, blinder->noise);
}

static dk_status unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                         bool *passed) {
    return round->layer->policy.hidden_weights
               ? dk_hidden_unblind(blinder, round, take, user, passed)
               : dk_masks_unblind(blinder, round, NULL, take, user, passed);
}

const dk_scheme dk_scheme_exact = {
    .name = "exact",
    .id = 0,
    .strength = 2,
    .masking = DK_MASKING_UNIFORM,
    .mixes = true,
    .can_hide_weights = true,
    .shares = shares,
    .is_private = dk_always_private,
    .describe = describe,
    .gradients = DK_GRADIENTS_MODULAR,
    .numbers = DK_NUMBERS_MODULAR,
    .weight_norm = DK_WEIGHT_NORM,
    .cost = dk_masks_cost,
    .prepare = prepare,
    .blind = blind,
    .unblind = unblind,
};
