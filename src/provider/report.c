#include "provider/report.h"

#include <string.h>

#include "base/memory.h"
#include "offload/report.h"
#include "provider/run.h"

/* ONNX Runtime does not say what its own nodes cost, so their part is an estimate. */
static double offloaded_share(const dk_provider *provider) {
    double all = 0, offloaded = 0;
    for (const dk_fused_node *node = provider->nodes; node; node = node->next) {
        all += node->partition.multiplies;
        offloaded += node->partition.offloaded_multiplies;
    }
    if (!provider->nodes)
        return 0;
    return (all ? provider->claimed_multiplies * offloaded / all : provider->wanted_multiplies) /
           provider->multiplies;
}

static json_t *describe_privacy(const dk_provider *provider) {
    json_t *report = dk_describe_privacy(&provider->resources.workers, offloaded_share(provider));
    if (!report || !provider->leaks)
        return report;
    const char *exposure = json_string_value(json_object_get(report, "exposure"));
    return dk_json_join(report,
                        json_pack("{sb ss+}", "private", false, "exposure", exposure,
                                  "; they also see shapes, branches or counts of rounds that "
                                  "depend on the data"));
}

static json_t *describe_scheme(const dk_provider *provider, const dk_traffic *traffic) {
    const dk_resources *resources = &provider->resources;
    dk_run_figures figures = {.domains = resources->workers.domains,
                              .leakage_per_element = traffic->leakage,
                              .running_cpu = provider->running.cpu,
                              .shared = resources->shared};
    for (const dk_fused_node *node = provider->nodes; node; node = node->next) {
        const dk_partition_plan *plan = node->partition.plan;
        figures.leakage_per_input += node->partition.most_nats;
        for (int i = 0; plan && i < plan->graph->node_count; i++) {
            const dk_blind_layer *stocked = dk_layer_stocked(&plan->layers[i]);
            figures.tolerance =
                DK_MAX(figures.tolerance, dk_linear_tolerance(&plan->layers[i].offloaded));
            if (stocked)
                figures.stocking_cpu_while_running +=
                    stocked->policy.scheme->stocking_seconds(stocked);
        }
    }
    return dk_describe_scheme(&resources->workers.policy, &figures);
}

static json_t *describe_runs(const dk_provider *provider) {
    json_int_t partitions = 0;
    for (const dk_fused_node *node = provider->nodes; node; node = node->next)
        partitions++;
    return json_pack("{sI sf sf sf sf s{sI sI sO}}", "samples", (json_int_t)provider->samples,
                     "wall_seconds", DK_MAX(provider->running.wall, 0), "trusted_cpu_seconds",
                     DK_MAX(provider->running.cpu, 0), "setup_wall_seconds", provider->setup.wall,
                     "setup_cpu_seconds", provider->setup.cpu, "provider", "runs",
                     (json_int_t)provider->runs, "partitions", partitions, "kept", provider->kept);
}

dk_status dk_provider_save_report(dk_provider *provider, const char *path) {
    DK_TRY(dk_provider_check(provider));
    pthread_mutex_lock(&provider->lock);
    const dk_traffic traffic = dk_resources_traffic(&provider->resources);
    json_t *report = dk_json_join(describe_privacy(provider), describe_runs(provider));
    report = dk_json_join(report, dk_describe_workers(provider->resources.pool, &traffic));
    report = dk_json_join(report, describe_scheme(provider, &traffic));
    char *text = report ? json_dumps(report, JSON_INDENT(2) | JSON_REAL_PRECISION(9)) : NULL;
    json_decref(report);
    pthread_mutex_unlock(&provider->lock);
    if (!text)
        return dk_fail_memory();
    const size_t length = strlen(text);
    text[length] = '\n';
    const dk_status status = dk_file_save(path, 0666, text, length + 1);
    free(text);
    return status;
}
