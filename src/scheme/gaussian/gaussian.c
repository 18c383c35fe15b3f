/* gaussian, the paper's scheme: a secret orthogonal matrix mixes K inputs with M vectors of normal
 * noise, in floats. */
#include <math.h>

#include "base/text.h"
#include "scheme/gaussian/mix.h"
#include "scheme/gaussian/mixing.h"
#include "scheme/schemes.h"

#define DRAWS 200

/* The paper's bound for one share, at the most uneven matrix that we draw. */
static double one_share_bound(const dk_policy *policy) {
    return DK_MIXING_UNEVENNESS * pow((double)policy->k / policy->sigma, 2);
}

static bool noise_is_weak(const dk_policy *policy) {
    return one_share_bound(policy) > DK_MOST_LEAKAGE;
}

static bool is_private(const dk_policy *policy) {
    return !noise_is_weak(policy) && !policy->training;
}

static void describe(const dk_policy *policy, char *text, size_t capacity) {
    if (noise_is_weak(policy)) {
        dk_text_append(
            text, capacity, "noise of sigma %g is too weak to hide the inputs%s", policy->sigma,
            policy->training ? ", and workers see the gradients, which give the labels" : "");
    } else if (policy->training) {
        dk_text_append(
            text, capacity,
            "workers see the weights and every gradient in the clear, and so the labels "
            "and which ReLUs fired; with the weights' changes, these can give the inputs too");
    } else {
        dk_describe_learners(policy, text, capacity);
        dk_text_append(text, capacity,
                       " shapes, weights and at most %.2g nats of each element of each layer",
                       policy->collusion == 1 ? one_share_bound(policy) : DK_MOST_LEAKAGE);
    }
}

static bool suggest(const dk_policy *policy, char *text, size_t capacity) {
    if (noise_is_weak(policy))
        dk_text_append(text, capacity, "--sigma %.0f or more, ",
                       ceil(policy->sigma * sqrt(one_share_bound(policy) / DK_MOST_LEAKAGE) + 0.5));
    return !policy->training;
}

static dk_status validate(const dk_policy *policy) {
    const size_t shares = dk_policy_shares(policy, policy->k);
    if (dk_mixing_coalitions(shares, policy->collusion) > DK_MAX_COALITIONS)
        return dk_fail(DK_ERR_USAGE,
                       "--scheme gaussian bounds the leakage of every set of %zu among %zu shares, "
                       "and there are more than %d; lower -k or --collusion, or use --scheme exact",
                       policy->collusion, shares, DK_MAX_COALITIONS);
    return DK_OK;
}

/* For M > 1, some M shares of an unlucky matrix nearly cancel their noise, so it is drawn again. */
static dk_status blind(dk_blinder *blinder, dk_round *round) {
    const dk_policy *policy = &round->layer->policy;
    const size_t size = dk_round_shares(round);
    double *scratch = dk_scratch_get(&blinder->sums, dk_mixing_scratch(size) * sizeof(double));
    DK_TRY(scratch ? dk_mix_reserve(round) : dk_fail_memory());
    for (int draw = 0; draw < DRAWS; draw++) {
        DK_TRY(dk_mixing_draw(blinder->noise, size, round->mixing));
        round->leakage =
            dk_mixing_gain(round->mixing, size, round->inputs, policy->collusion, scratch) /
            (policy->sigma * policy->sigma);
        /* --accept-leak alone is not enough: the run may still be described as private. */
        if (round->leakage <= DK_MOST_LEAKAGE || (draw == DRAWS / 10 && !is_private(policy)))
            return dk_mix_blind(blinder, round);
    }
    return dk_fail(DK_ERR_PRIVACY,
                   "no mixing matrix keeps %zu colluding domains under %g nats an element at sigma "
                   "%g; raise --sigma or use --scheme exact",
                   policy->collusion, DK_MOST_LEAKAGE, policy->sigma);
}

/* The bounds hold for one share a domain, and not in training, where gradients are in the clear. */
static json_t *report(const dk_policy *policy, const dk_run_figures *figures) {
    const bool bounded =
        !policy->training && figures->domains >= dk_policy_domains(policy, policy->k);
    const bool checked = policy->verify != DK_VERIFY_NONE;
    json_t *part = json_pack(
        "{sf sf so? so? so?}", "sigma", policy->sigma, "mu", policy->mu, "leakage_nats_per_element",
        bounded ? json_real(figures->leakage_per_element) : NULL, "leakage_nats_per_input",
        bounded ? json_real(figures->leakage_per_input) : NULL, "check_tolerance",
        checked ? json_real(figures->tolerance) : NULL);
    if (policy->training &&
        json_object_set_new(part, "gradient_check_tolerance",
                            checked ? json_real(figures->gradient_tolerance) : json_null())) {
        json_decref(part);
        return NULL;
    }
    return part;
}

const dk_scheme dk_scheme_gaussian = {
    .name = "gaussian",
    .id = 1,
    .strength = 1,
    .masking = DK_MASKING_NORMAL,
    .mixes = true,
    .shares = dk_mixed_shares,
    .is_private = is_private,
    .describe = describe,
    .suggest = suggest,
    .validate = validate,
    .gradients = DK_GRADIENTS_FLOAT,
    .backward = &dk_scheme_open,
    .numbers = DK_NUMBERS_FLOAT,
    .cost = dk_mix_cost,
    .prepare = dk_mix_prepare,
    .blind = blind,
    .unblind = dk_mix_unblind,
    .report = report,
};
