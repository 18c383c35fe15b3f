#include "provider/report.h"

#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "offload/report.h"
#include "provider/plans.h"
#include "provider/run.h"

/* ONNX Runtime does not say what its own nodes cost, so their part is an estimate. */
static double offloaded_share(const dk_provider *provider) {
    double all = 0, offloaded = 0;
    for (const dk_fused_node *node = provider->nodes; node; node = node->next) {
        all += node->partition.multiplies;
        offloaded += node->partition.offloaded_multiplies;
    }
    if (!provider->nodes || !provider->resources.pool)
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
    for (const dk_fused_node *node = provider->nodes; node; node = node->next)
        figures.leakage_per_input += node->partition.most_nats;
    for (const dk_partition_plan *plan = resources->plans; plan; plan = plan->next) {
        for (int i = 0; i < plan->graph->node_count; i++) {
            const dk_blind_layer *stocked = dk_layer_stocked(&plan->layers[i]);
            figures.tolerance =
                DK_MAX(figures.tolerance, dk_linear_tolerance(&plan->layers[i].offloaded));
            if (stocked && !dk_plan_repeats_layer(resources, plan, &plan->layers[i]))
                figures.stocking_cpu_while_running +=
                    stocked->policy.scheme->stocking_seconds(stocked);
        }
    }
    return dk_describe_scheme(&resources->workers.policy, &figures);
}

/* Of the whole process; null where the system does not tell. */
static json_t *resident_bytes(void) {
    char line[128] = "";
    FILE *file = fopen("/proc/self/statm", "re");
    const char *pages = file && fgets(line, sizeof line, file) ? strchr(line, ' ') : NULL;
    if (file)
        (void)fclose(file);
    return pages ? json_integer(strtoll(pages, NULL, 10) * sysconf(_SC_PAGESIZE)) : json_null();
}

static json_t *describe_provider(const dk_provider *provider) {
    json_int_t partitions = 0, model_bytes = 0;
    for (const dk_fused_node *node = provider->nodes; node; node = node->next)
        partitions++;
    for (void *at = json_object_iter(provider->initializers); at;
         at = json_object_iter_next(provider->initializers, at))
        model_bytes += json_integer_value(json_object_iter_value(at));
    return json_pack("{sI sI sI sI so sO}", "runs", (json_int_t)provider->runs, "partitions",
                     partitions, "plans", (json_int_t)provider->resources.plans_made, "model_bytes",
                     model_bytes, "resident_bytes", resident_bytes(), "kept", provider->kept);
}

static json_t *describe_runs(const dk_provider *provider) {
    return json_pack("{sI sf sf sf sf so}", "samples", (json_int_t)provider->samples,
                     "wall_seconds", DK_MAX(provider->running.wall, 0), "trusted_cpu_seconds",
                     DK_MAX(provider->running.cpu, 0), "setup_wall_seconds", provider->setup.wall,
                     "setup_cpu_seconds", provider->setup.cpu, "provider",
                     describe_provider(provider));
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
