/* What each URL does, apart from how HTTP carries it. Any thread may call these. */
#ifndef DK_SERVE_SERVICE_H
#define DK_SERVE_SERVICE_H

#include "serve/attest.h"
#include "serve/budget.h"
#include "serve/compression.h"
#include "serve/metrics.h"

typedef struct dk_service {
    dk_served served;
    dk_batcher *batcher;
    json_t *statement;
    dk_quote_source quotes;
    size_t max_request_bytes; /* as sent, and once inflated */
    dk_budget budget;         /* of --max-queue */
    atomic_bool draining;
    dk_metrics metrics;
} dk_service;

/* One request and its answer. */
typedef struct dk_visit {
    const struct dk_http_endpoint *endpoint;
    const char *json_length, *nonce; /* from a header and from the URL; may be NULL */
    dk_body request;
    dk_coding request_coding, accepted_coding;
    bool from_first_release; /* the headers are those of its `infer --server` */
    dk_claim claim;

    unsigned code; /* 0 until there is an answer */
    const char *content_type;
    bool binary;
    dk_body answer; /* its json_size is that before compression */
    dk_coding answer_coding;
} dk_visit;

typedef struct dk_http_endpoint {
    const char *method, *path;
    bool of_model; /* the path follows /v2/models/NAME, and perhaps /versions/1 */
    bool is_public;
    void (*answer)(dk_service *service, dk_visit *visit);
} dk_http_endpoint;

/* NULL for an unknown path. */
const dk_http_endpoint *dk_service_route(const dk_service *service, const char *path);

/* Estimates the most memory that a request with a body of this size will take. */
void dk_visit_expect(const dk_service *service, dk_visit *visit, size_t body_bytes);
/* Sets aside more of the budget, which may mean waiting; or else answers with 413 or 503. */
bool dk_visit_reserve(dk_service *service, dk_visit *visit, size_t bytes);
/* Answers with an error. */
void dk_visit_refuse(dk_visit *visit, unsigned code, const char *format, ...) DK_PRINTF(3);
void dk_visit_refuse_size(const dk_service *service, dk_visit *visit);
/* Drops the request, and gives back the bytes that were set aside. */
void dk_visit_release(dk_service *service, dk_visit *visit);

#endif
