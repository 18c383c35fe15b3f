/* open: layers are offloaded with no blinding. This is the paper's GPU-only baseline, and runs as
 * gaussian does with one input, no noise and A = [1]. */
#include "base/text.h"
#include "scheme/gaussian/mix.h"
#include "scheme/schemes.h"

static void describe(const dk_policy *policy, char *text, size_t capacity) {
    dk_text_append(text, capacity, "workers see the inputs and every activation in the clear%s",
                   policy->training ? ", and the gradients, which give the labels" : "");
}

static dk_status blind(dk_blinder *blinder, dk_round *round) {
    DK_TRY(dk_mix_reserve(round));
    round->mixing[0] = 1;
    return dk_mix_blind(blinder, round);
}

const dk_scheme dk_scheme_open = {
    .name = "open",
    .id = 4,
    .shares = dk_one_share_each,
    .describe = describe,
    .gradients = DK_GRADIENTS_FLOAT,
    .numbers = DK_NUMBERS_FLOAT,
    .cost = dk_mix_cost,
    .prepare = dk_mix_prepare,
    .blind = blind,
    .unblind = dk_mix_unblind,
};
