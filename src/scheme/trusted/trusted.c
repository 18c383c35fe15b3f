/* trusted: nothing is offloaded. This is the paper's SGX-only baseline. */
#include "base/text.h"
#include "scheme/schemes.h"

static size_t no_shares(const dk_policy *policy, size_t inputs) {
    (void)policy;
    (void)inputs;
    return 0;
}

static void describe(const dk_policy *policy, char *text, size_t capacity) {
    (void)policy;
    dk_text_append(text, capacity, "nothing leaves the trusted side");
}

const dk_scheme dk_scheme_trusted = {
    .name = "trusted",
    .id = 3,
    .strength = 4,
    .shares = no_shares,
    .is_private = dk_always_private,
    .describe = describe,
};
