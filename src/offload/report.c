#include "offload/report.h"

#include "base/memory.h"

#define FORMAT_VERSION 1

json_t *dk_describe_privacy(const dk_worker_list *worker_list, double offloaded_share) {
    const dk_policy *policy = &worker_list->policy;
    const dk_policy in_effect = offloaded_share == 0 ? dk_policy_without_workers(policy) : *policy;
    char learns[256];
    dk_policy_describe(&in_effect, worker_list->domains, learns, sizeof learns);
    return json_pack("{si ss ss sI sI ss sI sb ss sf}", "version", FORMAT_VERSION, "scheme",
                     policy->scheme->name, "weights", dk_policy_weights_name(policy), "k",
                     (json_int_t)policy->k, "collusion", (json_int_t)policy->collusion, "verify",
                     dk_verify_names[policy->verify], "domains", (json_int_t)worker_list->domains,
                     "private", !dk_policy_leaks(&in_effect, worker_list->domains), "exposure",
                     learns, "offloaded_flop_share", offloaded_share);
}

json_t *dk_describe_workers(dk_pool *pool, const dk_traffic *traffic) {
    json_t *report = json_pack(
        "{sI sI sI sI sf s[] s[]}", "bytes_to_workers", (json_int_t)traffic->bytes_sent,
        "bytes_from_workers", (json_int_t)traffic->bytes_received, "weight_bytes_to_workers",
        (json_int_t)traffic->weight_bytes_sent, "retries", (json_int_t)traffic->retries,
        "recomputed_share", (double)traffic->recomputed / (double)DK_MAX(traffic->positions, 1),
        "workers", "faults");
    if (!report || !pool || dk_pool_report(pool, report))
        return report;
    json_decref(report);
    return NULL;
}

void dk_traffic_add(dk_traffic *total, const dk_traffic *more) {
    total->bytes_sent += more->bytes_sent;
    total->bytes_received += more->bytes_received;
    total->weight_bytes_sent += more->weight_bytes_sent;
    total->retries += more->retries;
    total->positions += more->positions;
    total->recomputed += more->recomputed;
    total->leakage = DK_MAX(total->leakage, more->leakage);
    total->waiting_seconds += more->waiting_seconds;
}

json_t *dk_json_join(json_t *root, json_t *more) {
    if (json_object_update_new(root, more) == 0)
        return root;
    json_decref(root);
    return NULL;
}

json_t *dk_describe_scheme(const dk_policy *policy, const dk_run_figures *figures) {
    const dk_scheme *scheme = policy->scheme;
    return scheme->report ? json_pack("{so}", scheme->name, scheme->report(policy, figures))
                          : json_object();
}
