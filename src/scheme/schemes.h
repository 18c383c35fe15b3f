/* The schemes by name. Only this folder and tests may include this. */
#ifndef DK_SCHEME_SCHEMES_H
#define DK_SCHEME_SCHEMES_H

#include "scheme/policy.h"

extern const dk_scheme dk_scheme_exact, dk_scheme_lattice, dk_scheme_gaussian, dk_scheme_slalom,
    dk_scheme_trusted, dk_scheme_open;

/* ---- Entries that several descriptors have in common ---- */

size_t dk_one_share_each(const dk_policy *policy, size_t inputs);
/* K + M, and one more for the redundant equation. */
size_t dk_mixed_shares(const dk_policy *policy, size_t inputs);
bool dk_always_private(const dk_policy *policy);
/* Appends "one domain learns" or "up to M domains learn". */
void dk_describe_learners(const dk_policy *policy, char *text, size_t capacity);

/* The time to mask and unmask one item. It is the same for all schemes that add one mask to each
 * element, so that they offload the same layers. */
double dk_masking_nanoseconds(const dk_conv *conv);

#endif
