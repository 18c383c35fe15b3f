#include "serve/metrics.h"

#include <stdio.h>

#include "base/clock.h"
#include "infer/session.h"

#define LATENCY "darknight_inference_seconds"

/* The last bucket has no bound. */
static const double bounds[DK_LATENCY_BUCKETS - 1] = {0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1,
                                                      0.25,  0.5,    1,     2.5,  5,     10,   60};

void dk_metrics_observe_latency(dk_metrics *metrics, double seconds) {
    size_t bucket = 0;
    while (bucket < DK_LATENCY_BUCKETS - 1 && seconds > bounds[bucket])
        bucket++;
    metrics->latencies[bucket]++;
    metrics->latency_microseconds += (size_t)(seconds * 1e6);
}

static void introduce(FILE *out, const char *name, const char *type, const char *help) {
    (void)fprintf(out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, type);
}

static void write_one(FILE *out, const char *name, const char *type, const char *help,
                      double value) {
    introduce(out, name, type, help);
    (void)fprintf(out, "%s %.15g\n", name, value);
}

static void write_requests(FILE *out, const dk_metrics *metrics) {
    introduce(out, "darknight_requests_total", "counter", "Answers, by HTTP status.");
    for (int code = 0; code < DK_HTTP_CODES; code++)
        if (metrics->answers[code])
            (void)fprintf(out, "darknight_requests_total{code=\"%d\"} %zu\n", code,
                          metrics->answers[code]);
    introduce(out, LATENCY, "histogram", "From a whole request to its checked answer.");
    size_t total = 0;
    for (size_t i = 0; i < DK_LATENCY_BUCKETS - 1; i++)
        (void)fprintf(out, LATENCY "_bucket{le=\"%g\"} %zu\n", bounds[i],
                      total += metrics->latencies[i]);
    total += metrics->latencies[DK_LATENCY_BUCKETS - 1];
    (void)fprintf(out,
                  LATENCY "_bucket{le=\"+Inf\"} %zu\n" LATENCY "_sum %.6f\n" LATENCY "_count %zu\n",
                  total, 1e-6 * (double)metrics->latency_microseconds, total);
}

static void write_workers(FILE *out, dk_pool *pool) {
    json_auto_t *report = json_object();
    if (!pool || !report || !dk_pool_report(pool, report))
        return;
    const json_t *workers = json_object_get(report, "workers");
    double alive = 0;
    for (size_t i = 0; i < json_array_size(workers); i++)
        alive += json_is_true(json_object_get(json_array_get(workers, i), "alive"));
    write_one(out, "darknight_workers", "gauge", "Workers in use.", alive);
    write_one(out, "darknight_worker_faults_total", "counter", "Workers lost or caught lying.",
              (double)json_array_size(json_object_get(report, "faults")));
    write_one(out, "darknight_k", "gauge", "The most inputs in a virtual batch.",
              json_number_value(json_object_get(report, "k")));
}

dk_status dk_metrics_write(const dk_metrics *metrics, dk_batcher *batcher,
                           const dk_session *session, size_t queue_bytes, dk_body *body) {
    FILE *out = open_memstream(&body->bytes, &body->size);
    if (!out)
        return dk_fail_memory();
    const dk_batcher_state state = dk_batcher_look(batcher);
    write_requests(out, metrics);
    write_one(out, "darknight_samples_total", "counter", "Samples run.", (double)state.samples);
    write_one(out, "darknight_kept_samples_total", "counter",
              "Samples whose shape kept them from the workers.", (double)state.kept_samples);
    write_one(out, "darknight_batches_total", "counter", "Batches run.", (double)state.batches);
    write_one(out, "darknight_weight_bytes_total", "counter", "Weights sent to workers.",
              (double)state.weight_bytes);
    write_one(out, "darknight_queued_samples", "gauge", "Samples that wait for a batch.",
              (double)state.queued);
    write_one(out, "darknight_queue_bytes", "gauge", "Memory set aside for requests.",
              (double)queue_bytes);
    write_one(out, "darknight_connections", "gauge", "Open connections.",
              (double)metrics->connections);
    write_one(out, "darknight_dropped_connections_total", "counter",
              "Connections closed for being slow or idle.", (double)metrics->dropped_connections);
    if (dk_has_cpu_clock())
        write_one(out, "process_cpu_seconds_total", "counter", "CPU time of the trusted process.",
                  dk_cpu_seconds());
    write_workers(out, session->pool);
    const bool complete = !ferror(out);
    const bool closed = fclose(out) == 0;
    body->json_size = body->size;
    return complete && closed ? DK_OK : dk_fail_memory();
}
