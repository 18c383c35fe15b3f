#include "linear/cost.h"

#include <string.h>

#include "base/memory.h"
#include "linear/forecast.h"
#include "ops/window.h"

/* Nanoseconds on a typical core. They are constants, so that every machine offloads the same
 * layers and gives the same bits. K and M count only over TLS. */
#define DENSE_MULTIPLY 0.03
#define NARROW_MULTIPLY 0.12 /* depthwise layers, and those that use each weight only once */
#define LOCAL_EXCHANGE 25000.0
#define TLS_EXCHANGE 60000.0
#define TLS_BYTE 2.0
#define SENT_WEIGHT 5.0

#define MANY_ROWS 150
/* Computing a layer that workers hold takes memory too, so it must be so much faster. */
#define CLEAR_GAIN 1.5

#define FLOATS_AT_A_TIME ((size_t)1 << 18)

/* What the trusted side pays to use a link. */
typedef struct link_cost {
    double exchange, byte;
} link_cost;

/* The dearest of the workers' links. Shares take turns over all of them. */
static link_cost cost_of_links(const dk_worker_list *workers) {
    if (workers->count == workers->locals)
        return (link_cost){LOCAL_EXCHANGE, 0};
    return (link_cost){TLS_EXCHANGE, workers->over_tls ? TLS_BYTE : 0};
}

/* What each of so many items sends and receives. */
static double bytes_of_an_item(const dk_policy *policy, const dk_conv *conv, size_t items) {
    const dk_share_layout layout = dk_policy_layout(policy, conv, DK_MAX(items, policy->k));
    const size_t elements =
        layout.items * (dk_conv_inputs(&layout.conv) + dk_conv_outputs(&layout.conv));
    return (double)(dk_policy_domains(policy, layout.inputs) * elements * sizeof(uint32_t)) /
           (double)layout.inputs;
}

dk_row_count dk_rows_of(const dk_policy *policy, const dk_conv *conv, size_t items,
                        bool lengths_vary) {
    if (!policy->scheme->layout || !dk_conv_is_dense(conv))
        return DK_ROWS_MANY;
    if (lengths_vary)
        return DK_ROWS_FEW;
    return items == 1 ? DK_ROWS_ONE : items < MANY_ROWS ? DK_ROWS_FEW : DK_ROWS_MANY;
}

bool dk_worth_offloading(const dk_worker_list *workers, const dk_conv *conv, size_t items,
                         bool changing) {
    dk_policy own = workers->policy;
    own.rows = dk_rows_of(&own, conv, items, false);
    const dk_policy *policy = &own;
    if (dk_sums_are_too_long(policy->scheme, conv))
        return false;
    const bool narrow = conv->out_c / conv->groups < 8 ||
                        (conv->window.out_w < 4 && !changing && policy->call_items < MANY_ROWS);
    const double kept = dk_conv_multiplies(conv) * (narrow ? NARROW_MULTIPLY : DENSE_MULTIPLY);
    const size_t together = items * dk_policy_least_batch(policy);
    const link_cost link = cost_of_links(workers);
    const dk_layer_cost cost = policy->scheme->cost(policy, conv, together);
    const double blinded = cost.nanoseconds + link.byte * bytes_of_an_item(policy, conv, together);
    const double weight =
        SENT_WEIGHT + link.byte *
                          (double)(workers->count *
                                   dk_conv_weight_bytes(conv, dk_policy_weight_numbers(policy))) /
                          (double)dk_conv_weights(conv);
    const dk_conv tile = dk_policy_layout(policy, conv, 1).conv;
    const size_t table_elements =
        cost.table_items * (dk_conv_inputs(&tile) + dk_conv_outputs(&tile));
    const double table =
        cost.table_nanoseconds + link.byte * (double)(table_elements * sizeof(uint32_t));
    const double sent = changing ? (double)dk_conv_weights(conv) * weight + table : 0;
    return (double)items * (kept - blinded) > link.exchange + sent;
}

/* A kept matrix product of few rows is bound by reading its weights. */
bool dk_is_too_short(const dk_worker_list *workers, const dk_policy *policy, const dk_conv *conv,
                     size_t rows) {
    if (!policy->scheme->layout || !dk_conv_is_dense(conv) || rows >= MANY_ROWS)
        return false;
    const link_cost link = cost_of_links(workers);
    const double blinded = policy->scheme->cost(policy, conv, rows).nanoseconds +
                           link.byte * bytes_of_an_item(policy, conv, rows);
    return CLEAR_GAIN * dk_conv_multiplies(conv) *
               DK_MAX(NARROW_MULTIPLY, (double)rows * DENSE_MULTIPLY) <
           (double)rows * blinded + link.exchange;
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
