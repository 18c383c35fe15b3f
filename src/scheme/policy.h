/* Which settings keep the privacy promise, and what each one lets workers learn. */
#ifndef DK_SCHEME_POLICY_H
#define DK_SCHEME_POLICY_H

#include <stdbool.h>

#include "scheme/scheme.h"

/* Differences of smaller integers are invertible mod DK_MODULUS, which the code relies on. */
#define DK_MAX_SHARES 100

/* The most that `gaussian` may leak of one element, in nats, and still count as private. */
#define DK_MOST_LEAKAGE 1e-3

typedef enum dk_verify { DK_VERIFY_FREIVALDS, DK_VERIFY_REDUNDANCY, DK_VERIFY_NONE } dk_verify;

/* In the order of the enum, and ended by NULL. */
extern const char *const dk_verify_names[];

/* The rows of a matrix product in one sample. */
typedef enum dk_row_count { DK_ROWS_MANY, DK_ROWS_FEW, DK_ROWS_ONE } dk_row_count;

struct dk_policy {
    const dk_scheme *scheme;
    dk_verify verify;
    size_t k;         /* inputs in a virtual batch */
    size_t collusion; /* domains that may pool what they see */
    double sigma, mu;
    bool nonnegative;  /* no input of one layer can be below 0 */
    dk_row_count rows; /* what one layer is laid out for; it takes any count all the same */
    size_t call_items; /* the same, where it is known exactly; else 0 */
    bool renewed;      /* the weights of one layer change at every step */
    bool accept_leak;
    bool hidden_weights;
    bool training;
    bool keeps_trained; /* only layers with frozen weights are offloaded */
    bool isolate;       /* no secret serves two samples */
    bool one_owner;     /* all calls are one party's, who keeps raw outputs from the workers */
    bool streamed;      /* trusted memory is too small, so a scheme's tables stay in a file */
    bool shared_gpu;    /* some workers are on one GPU, where more workers would add no domain */
};

/* The policy of a run that offloads no layer. */
dk_policy dk_policy_without_workers(const dk_policy *policy);
/* The policy of input gradients. */
dk_policy dk_policy_backward(const dk_policy *policy);

/* "hidden", "public", or "frozen-public" where workers see only weights that are not trained. */
const char *dk_policy_weights_name(const dk_policy *policy);

/* The scheme's, but DK_NUMBERS_SHARED when workers get shares of the weights. */
dk_numbers dk_policy_weight_numbers(const dk_policy *policy);

/* Whether the shares carry normal noise of `sigma` and `mu`. */
static inline bool dk_policy_is_noisy(const dk_policy *policy) {
    return policy->scheme->masking == DK_MASKING_NORMAL;
}

/* The first round of `inputs` inputs, in virtual batches of at most `policy->k`. */
dk_share_layout dk_policy_layout(const dk_policy *policy, const dk_conv *conv, size_t inputs);

/* The fewest samples that a batch should have. */
size_t dk_policy_least_batch(const dk_policy *policy);

/* Whether a round must end with a sample. */
static inline bool dk_policy_isolates(const dk_policy *policy) {
    return policy->scheme->shares_secrets && policy->isolate;
}

/* The shares that `inputs` inputs become. */
size_t dk_policy_shares(const dk_policy *policy, size_t inputs);

/* The domains that a virtual batch of `inputs` needs. */
size_t dk_policy_domains(const dk_policy *policy, size_t inputs);

/* The domains on which every product is offloaded: in training, weight gradients can take more. */
size_t dk_policy_domains_wanted(const dk_policy *policy, size_t inputs);

/* The largest virtual batch that is private on so many domains; 0 if none is. */
size_t dk_policy_largest_k(const dk_policy *policy, size_t domains);

/* Whether up to `collusion` domains could recover inputs. */
bool dk_policy_leaks(const dk_policy *policy, size_t domains);

/* Whether every offloaded product is checked in integers, with no tolerance to hide a change in. */
bool dk_policy_checks_exactly(const dk_policy *policy);

/* DK_ERR_USAGE for a setting that cannot run, DK_ERR_PRIVACY for a leak that was not accepted. */
DK_MUST_USE dk_status dk_policy_admit(const dk_policy *policy, size_t domains);

/* One sentence on what workers can learn. */
void dk_policy_describe(const dk_policy *policy, size_t domains, char *text, size_t capacity);

#endif
