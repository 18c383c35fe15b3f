#include "linear/cost.h"

#include <string.h>

#include "base/memory.h"
#include "linear/forecast.h"

/* Nanoseconds on a typical core. They are constants, and ignore K and M, so that every machine
 * offloads the same layers and gives the same bits. */
#define DENSE_MULTIPLY 0.03
#define NARROW_MULTIPLY 0.12 /* depthwise layers, and those that use each weight only once */
#define EXCHANGE 25000.0
#define SENT_WEIGHT 5.0

#define FLOATS_AT_A_TIME ((size_t)1 << 18)

bool dk_worth_offloading(const dk_policy *policy, const dk_conv *conv, size_t items,
                         bool changing) {
    const bool narrow = conv->out_c / conv->groups < 8 || (conv->window.out_w < 4 && !changing);
    const double kept = dk_conv_multiplies(conv) * (narrow ? NARROW_MULTIPLY : DENSE_MULTIPLY);
    const double blinded =
        policy->scheme->cost(policy, conv, items * dk_policy_least_batch(policy)).nanoseconds;
    const double sent = changing ? (double)dk_conv_weights(conv) * SENT_WEIGHT : 0;
    return !dk_sums_are_too_long(policy->scheme, conv) &&
           (double)items * (kept - blinded) > EXCHANGE + sent;
}

static bool is_among(const char *name, const char *const *names, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (strcmp(names[i], name) == 0)
            return true;
    return false;
}

bool dk_is_kept_by_name(const dk_options *options, const char *layer) {
    return is_among(layer, (const char *const *)options->keep.items, options->keep.count);
}

dk_status dk_check_kept_names(const dk_options *options, const char *const *layers, size_t count) {
    for (size_t i = 0; i < options->keep.count; i++)
        if (!is_among(options->keep.items[i], layers, count))
            return dk_fail(DK_ERR_USAGE,
                           "--keep %.200s names no node; 'darknight plan' lists their names",
                           options->keep.items[i]);
    return DK_OK;
}

void dk_notify_nothing_offloaded(const dk_options *options) {
    if (dk_scheme_offloads(options->policy.scheme))
        dk_notify(options, "no layer of this model is worth offloading, so no worker is used; "
                           "--offload all would use them");
}

size_t dk_items_at_a_time(const dk_conv *conv, size_t items) {
    return DK_MIN(items, 1 + FLOATS_AT_A_TIME / dk_conv_outputs(conv));
}
