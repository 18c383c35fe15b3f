#include "scheme/schemes.h"

#include "base/memory.h"
#include "base/text.h"

/* Nanoseconds for one element on a typical core. */
#define BLINDED_INPUT 1.1
#define UNBLINDED_OUTPUT 1.0

const dk_scheme *const dk_schemes[] = {&dk_scheme_exact,
                                       &dk_scheme_lattice,
                                       &dk_scheme_gaussian,
                                       &dk_scheme_slalom,
                                       &dk_scheme_trusted,
                                       &dk_scheme_open,
                                       NULL};

dk_status dk_scheme_find(const char *name, const dk_scheme **scheme) {
    const char *names[DK_COUNT(dk_schemes)] = {0};
    for (size_t i = 0; dk_schemes[i]; i++)
        names[i] = dk_schemes[i]->name;
    int index = 0;
    DK_TRY(dk_parse_choice(name, names, &index));
    *scheme = dk_schemes[index];
    return DK_OK;
}

const dk_scheme *dk_scheme_default(void) {
    return &dk_scheme_exact;
}

dk_policy dk_policy_without_workers(const dk_policy *policy) {
    dk_policy alone = *policy;
    alone.scheme = &dk_scheme_trusted;
    return alone;
}

const dk_scheme *dk_scheme_for_one_domain(void) {
    return &dk_scheme_lattice;
}

size_t dk_one_share_each(const dk_policy *policy, size_t inputs) {
    (void)policy;
    return inputs;
}

size_t dk_mixed_shares(const dk_policy *policy, size_t inputs) {
    return inputs + policy->collusion + (policy->verify == DK_VERIFY_REDUNDANCY);
}

bool dk_always_private(const dk_policy *policy) {
    (void)policy;
    return true;
}

void dk_describe_learners(const dk_policy *policy, char *text, size_t capacity) {
    if (policy->collusion == 1)
        dk_text_append(text, capacity, "one domain learns");
    else
        dk_text_append(text, capacity, "up to %zu domains learn", policy->collusion);
}

double dk_masking_nanoseconds(const dk_conv *conv) {
    return (double)dk_conv_inputs(conv) * BLINDED_INPUT +
           (double)dk_conv_outputs(conv) * UNBLINDED_OUTPUT;
}
