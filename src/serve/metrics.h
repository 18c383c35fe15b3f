/* Counts for Prometheus. None depends on the values of the data. */
#ifndef DK_SERVE_METRICS_H
#define DK_SERVE_METRICS_H

#include <stdatomic.h>

#include "serve/batcher.h"
#include "serve/message.h"

#define DK_HTTP_CODES 600
#define DK_LATENCY_BUCKETS 15

typedef struct dk_metrics {
    atomic_size_t answers[DK_HTTP_CODES];
    atomic_size_t latencies[DK_LATENCY_BUCKETS], latency_microseconds;
    atomic_size_t connections, dropped_connections;
} dk_metrics;

void dk_metrics_observe_latency(dk_metrics *metrics, double seconds);

DK_MUST_USE dk_status dk_metrics_write(const dk_metrics *metrics, dk_batcher *batcher,
                                       const dk_session *session, size_t queue_bytes,
                                       dk_body *body);

#endif
