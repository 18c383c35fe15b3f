#include "scheme/policy.h"

#include "base/memory.h"
#include "base/text.h"

const char *const dk_verify_names[] = {"freivalds", "redundancy", "none", NULL};

dk_policy dk_policy_backward(const dk_policy *policy) {
    dk_policy backward = *policy;
    if (policy->scheme->backward)
        backward.scheme = policy->scheme->backward;
    if (!backward.scheme->mixes && policy->verify == DK_VERIFY_REDUNDANCY)
        backward.verify = DK_VERIFY_FREIVALDS;
    return backward;
}

const char *dk_policy_weights_name(const dk_policy *policy) {
    return policy->hidden_weights ? "hidden" : policy->keeps_trained ? "frozen-public" : "public";
}

dk_numbers dk_policy_weight_numbers(const dk_policy *policy) {
    return policy->hidden_weights ? DK_NUMBERS_SHARED : policy->scheme->numbers;
}

dk_share_layout dk_policy_layout(const dk_policy *policy, const dk_conv *conv, size_t inputs) {
    if (policy->scheme->layout)
        return policy->scheme->layout(policy, conv, inputs);
    return (dk_share_layout){*conv, DK_MIN(inputs, policy->scheme->mixes ? policy->k : 1), 1};
}

size_t dk_policy_least_batch(const dk_policy *policy) {
    return dk_policy_isolates(policy) || policy->training ? 1
                                                          : DK_MAX(policy->scheme->least_batch, 1);
}

size_t dk_policy_shares(const dk_policy *policy, size_t inputs) {
    return policy->scheme->shares(policy, inputs);
}

size_t dk_policy_domains(const dk_policy *policy, size_t inputs) {
    return dk_policy_shares(policy, policy->scheme->mixes ? inputs : 1);
}

size_t dk_policy_domains_wanted(const dk_policy *policy, size_t inputs) {
    const bool two_secrets = policy->training && policy->scheme->gradients == DK_GRADIENTS_MODULAR;
    return DK_MAX(dk_policy_domains(policy, inputs),
                  two_secrets ? inputs + 2 * policy->collusion : 0);
}

size_t dk_policy_largest_k(const dk_policy *policy, size_t domains) {
    size_t k = DK_MAX_SHARES;
    while (k > 0 && dk_policy_domains(policy, k) > DK_MIN(domains, DK_MAX_SHARES))
        k--;
    return k;
}

static bool is_private_when_spread(const dk_policy *policy) {
    return policy->scheme->is_private && policy->scheme->is_private(policy);
}

static bool has_too_few(const dk_policy *policy, size_t domains) {
    return policy->scheme->mixes && domains < dk_policy_domains(policy, policy->k);
}

bool dk_policy_leaks(const dk_policy *policy, size_t domains) {
    return !is_private_when_spread(policy) || has_too_few(policy, domains);
}

bool dk_policy_checks_exactly(const dk_policy *policy) {
    return !dk_scheme_offloads(policy->scheme) ||
           (policy->verify == DK_VERIFY_FREIVALDS && policy->scheme->numbers != DK_NUMBERS_FLOAT &&
            dk_policy_backward(policy).scheme->numbers != DK_NUMBERS_FLOAT);
}

void dk_policy_describe(const dk_policy *policy, size_t domains, char *text, size_t capacity) {
    text[0] = '\0';
    if (has_too_few(policy, domains))
        dk_text_append(text, capacity,
                       "the %zu shares of a virtual batch carry the same noise and go to only %zu "
                       "domain%s%s, so workers can cancel the noise and recover the inputs%s",
                       dk_policy_domains(policy, policy->k), domains, domains == 1 ? "" : "s",
                       policy->shared_gpu ? " (workers that share a GPU are one domain)" : "",
                       policy->training ? " and labels" : "");
    else
        policy->scheme->describe(policy, text, capacity);
}

/* The cure comes first that needs no more workers. More local ones would not be other parties. */
static dk_status refuse(const dk_policy *policy, size_t domains) {
    const dk_scheme *scheme = policy->scheme;
    char leak[256];
    char cure[448] = "";
    char own_cure[64] = "";
    dk_policy_describe(policy, domains, leak, sizeof leak);
    const size_t needed = dk_policy_domains(policy, policy->k);
    const size_t largest = dk_policy_largest_k(policy, domains);
    const bool curable = is_private_when_spread(policy) ||
                         (scheme->suggest && scheme->suggest(policy, own_cure, sizeof own_cure));
    dk_text_append(cure, sizeof cure, "--scheme %s%s (one worker is enough%s), ",
                   dk_scheme_for_one_domain()->name, policy->training ? " without --weights" : "",
                   policy->training         ? ", and it sees the frozen weights"
                   : policy->hidden_weights ? ", and it sees the weights"
                                            : "");
    if (!curable)
        dk_text_append(cure, sizeof cure, "--scheme %s, ", dk_scheme_default()->name);
    if (curable && domains < needed && largest > 0)
        dk_text_append(cure, sizeof cure, "-k %zu, ", largest);
    if (curable && domains < needed)
        dk_text_append(cure, sizeof cure,
                       "workers in %zu domains%s (--worker HOST:PORT for each), ", needed,
                       policy->shared_gpu ? ", on separate GPUs" : "");
    if (curable)
        dk_text_append(cure, sizeof cure, "%s", own_cure);
    dk_policy shown = *policy;
    shown.hidden_weights = false;
    if (policy->hidden_weights && !dk_policy_leaks(&shown, domains))
        dk_text_append(cure, sizeof cure, "--weights public (which shows workers the weights%s), ",
                       policy->training ? ", and so each batch's gradient" : "");
    return dk_fail(DK_ERR_PRIVACY,
                   "refused for privacy: under --scheme %s%s, %s. Safe settings: %sor --scheme "
                   "trusted. To run anyway, add %s--accept-leak",
                   scheme->name, policy->hidden_weights ? " with hidden weights" : "", leak, cure,
                   policy->hidden_weights ? "--weights public " : "");
}

dk_status dk_policy_admit(const dk_policy *policy, size_t domains) {
    const size_t shares =
        DK_MAX(dk_policy_shares(policy, policy->k), dk_policy_domains_wanted(policy, policy->k));
    if (policy->hidden_weights && !policy->scheme->can_hide_weights)
        return dk_fail(DK_ERR_USAGE, "--weights hidden needs --scheme exact%s",
                       policy->training && policy->scheme == dk_scheme_for_one_domain()
                           ? "; without --weights, workers see the frozen weights and no others"
                           : "");
    if (policy->hidden_weights && policy->verify == DK_VERIFY_REDUNDANCY)
        return dk_fail(DK_ERR_USAGE, "--verify redundancy needs --weights public");
    if (shares > DK_MAX_SHARES)
        return dk_fail(DK_ERR_USAGE,
                       "a virtual batch would have %zu shares, past the limit of %d; lower -k or "
                       "--collusion",
                       shares, DK_MAX_SHARES);
    if (policy->verify == DK_VERIFY_REDUNDANCY && shares > 0 && !policy->scheme->mixes)
        return dk_fail(DK_ERR_USAGE, "--verify redundancy needs --scheme exact or gaussian; use "
                                     "--verify freivalds");
    if (policy->scheme->validate)
        DK_TRY(policy->scheme->validate(policy));
    /* A domain has one point of the weights' polynomial, so it cannot take a second share. */
    if (dk_policy_leaks(policy, domains) && (!policy->accept_leak || policy->hidden_weights))
        return refuse(policy, domains);
    return DK_OK;
}
