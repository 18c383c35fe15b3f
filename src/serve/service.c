#include "serve/service.h"

#include <microhttpd.h>
#include <stdarg.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "infer/session.h"

/* What parsing a JSON list of one-digit numbers takes, for each of its bytes. */
#define MOST_PARSING_PER_BYTE 34

static void answer_json(dk_visit *visit, unsigned code, json_t *json) {
    dk_body_release(&visit->answer);
    const bool made = dk_body_make(json, NULL, 0, &visit->answer) == DK_OK;
    visit->code = made ? code : MHD_HTTP_SERVICE_UNAVAILABLE;
}

void dk_visit_refuse(dk_visit *visit, unsigned code, const char *format, ...) {
    char text[DK_ERROR_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    dk_text_make_printable(text);
    answer_json(visit, code, json_pack("{ss}", "error", text));
}

/* Answers with the reason of a failure, and returns whether there was none. */
static bool went_well(dk_visit *visit, dk_status status) {
    const bool clients_fault = status == DK_ERR_INPUT || status == DK_ERR_USAGE;
    if (status != DK_OK)
        dk_visit_refuse(visit, clients_fault ? MHD_HTTP_BAD_REQUEST : MHD_HTTP_SERVICE_UNAVAILABLE,
                        "%s", dk_last_error());
    return status == DK_OK;
}

void dk_visit_expect(const dk_service *service, dk_visit *visit, size_t body_bytes) {
    const dk_signature *signature = &service->signature;
    dk_body body = {.size = DK_MIN(body_bytes, DK_MIN(service->budget.limit, SIZE_MAX / 256))};
    if (dk_body_split(&body, visit->json_length) != DK_OK)
        body.json_size = body.size;
    /* In JSON a number takes at least two bytes. */
    const size_t floats = body.json_size / 2 + (body.size - body.json_size) / sizeof(float);
    const dk_query query = {.count =
                                floats * sizeof(float) / DK_MAX(signature->input.sample_bytes, 1)};
    const size_t parsing = 2 * body.size + MOST_PARSING_PER_BYTE * body.json_size;
    visit->claim.expected =
        DK_MAX(parsing, floats * sizeof(float) + dk_answer_cost(signature, &query));
}

bool dk_visit_reserve(dk_service *service, dk_visit *visit, size_t bytes) {
    if (bytes > service->budget.limit - visit->claim.held)
        dk_visit_refuse(visit, MHD_HTTP_CONTENT_TOO_LARGE,
                        "this request needs more than the server's --max-queue of %zu bytes; send "
                        "fewer samples, or binary tensors",
                        service->budget.limit);
    else if (!dk_budget_take(&service->budget, &visit->claim, bytes))
        dk_visit_refuse(visit, MHD_HTTP_SERVICE_UNAVAILABLE, "the queue is full; try again");
    else
        return true;
    return false;
}

void dk_visit_release(dk_service *service, dk_visit *visit) {
    dk_body_release(&visit->request);
    dk_budget_keep(&service->budget, &visit->claim, 0);
}

static void run_query(dk_service *service, dk_visit *visit, const dk_query *query) {
    const dk_signature *signature = &service->signature;
    if (!dk_visit_reserve(service, visit, dk_answer_cost(signature, query)))
        return;
    const size_t bytes = query->count * signature->output.sample_bytes;
    float *output = dk_alloc(bytes + 1, 1);
    if (!went_well(visit, output ? DK_OK : dk_fail_memory()))
        return;
    if (went_well(visit, dk_batcher_run(service->batcher, query->input, query->count, output)) &&
        went_well(visit, dk_answer_make(signature, query, output, &visit->answer))) {
        visit->code = MHD_HTTP_OK;
        visit->binary = query->binary_output;
        visit->content_type = visit->binary ? "application/octet-stream" : NULL;
    }
    dk_free_secret(output, bytes);
}

static bool is_open(dk_service *service, dk_visit *visit) {
    if (!service->draining && dk_batcher_look(service->batcher).running)
        return true;
    dk_visit_refuse(visit, MHD_HTTP_SERVICE_UNAVAILABLE, "the server is shutting down");
    return false;
}

static void infer(dk_service *service, dk_visit *visit) {
    const double began = dk_wall_seconds();
    dk_query query = {0};
    dk_budget_set_working(&service->budget, &visit->claim, true);
    if (is_open(service, visit) &&
        went_well(visit, dk_body_split(&visit->request, visit->json_length)) &&
        dk_visit_reserve(service, visit, dk_body_parse_cost(&visit->request)) &&
        went_well(visit, dk_query_parse(&service->signature, &visit->request, &query))) {
        dk_body_release(&visit->request);
        visit->claim.expected = 0; /* what is left to take is known */
        dk_budget_keep(&service->budget, &visit->claim,
                       query.input_bytes + 8 * json_string_length(query.id));
        run_query(service, visit, &query);
    }
    dk_query_release(&query);
    dk_body_release(&visit->request);
    dk_budget_keep(&service->budget, &visit->claim, visit->answer.size);
    dk_budget_set_working(&service->budget, &visit->claim, false);
    if (visit->code == MHD_HTTP_OK)
        dk_metrics_observe_latency(&service->metrics, dk_wall_seconds() - began);
}

static bool has_workers(dk_service *service, dk_visit *visit) {
    dk_pool *pool = service->session->pool;
    if (!pool || dk_pool_check(pool, NULL) == DK_POOL_READY)
        return true;
    dk_visit_refuse(visit, MHD_HTTP_SERVICE_UNAVAILABLE, "the server has too few workers");
    return false;
}

static void tell_live(dk_service *service, dk_visit *visit) {
    if (has_workers(service, visit))
        answer_json(visit, MHD_HTTP_OK, json_pack("{sb}", "live", true));
}

static void tell_ready(dk_service *service, dk_visit *visit) {
    const char *name = visit->endpoint->of_model ? service->signature.name : NULL;
    if (is_open(service, visit) && has_workers(service, visit))
        answer_json(visit, MHD_HTTP_OK, json_pack("{ss* sb}", "name", name, "ready", true));
}

static void describe_server(dk_service *service, dk_visit *visit) {
    (void)service;
    answer_json(visit, MHD_HTTP_OK,
                json_pack("{ss ss s[sss]}", "name", "darknight", "version", dk_version(),
                          "extensions", "binary_tensor_data", "model_configuration",
                          "attestation"));
}

static void describe_model(dk_service *service, dk_visit *visit) {
    answer_json(visit, MHD_HTTP_OK, json_deep_copy(service->signature.metadata));
}

static json_t *configure_tensor(const dk_tensor_spec *spec) {
    json_auto_t *tensor = dk_tensor_describe(spec, -1);
    return json_pack("{ss ss+ sO}", "name", spec->name, "data_type", "TYPE_", spec->datatype,
                     "dims", json_object_get(tensor, "shape"));
}

/* Triton's own format, in which a max_batch_size of 0 leaves the batch among the dims. */
static void configure_model(dk_service *service, dk_visit *visit) {
    const dk_signature *signature = &service->signature;
    answer_json(visit, MHD_HTTP_OK,
                json_pack("{ss ss si s[o] s[o]}", "name", signature->name, "backend", "darknight",
                          "max_batch_size", 0, "input", configure_tensor(&signature->input),
                          "output", configure_tensor(&signature->output)));
}

static void attest(dk_service *service, dk_visit *visit) {
    dk_hex32 nonce;
    json_t *evidence = NULL;
    if (dk_hex32_parse(visit->nonce, &nonce) != DK_OK)
        dk_visit_refuse(visit, MHD_HTTP_BAD_REQUEST,
                        "add ?nonce= and 64 random hexadecimal digits");
    else if (went_well(visit,
                       dk_evidence_make(&service->quotes, service->statement, &nonce, &evidence)))
        answer_json(visit, MHD_HTTP_OK, evidence);
}

static void measure(dk_service *service, dk_visit *visit) {
    if (went_well(visit, dk_metrics_write(&service->metrics, service->batcher, service->session,
                                          dk_budget_used(&service->budget), &visit->answer))) {
        visit->code = MHD_HTTP_OK;
        visit->content_type = "text/plain; version=0.0.4";
    }
}

static const dk_http_endpoint endpoints[] = {
    {"GET", "/v2/health/live", .is_public = true, .answer = tell_live},
    {"GET", "/v2/health/ready", .is_public = true, .answer = tell_ready},
    /* A client must not show its token to a server that it has not yet checked. */
    {"GET", "/v2/attestation", .is_public = true, .answer = attest},
    {"GET", "/v2", .answer = describe_server},
    {"GET", "/metrics", .answer = measure},
    {"GET", "", .of_model = true, .answer = describe_model},
    {"GET", "/ready", .of_model = true, .answer = tell_ready},
    {"GET", "/config", .of_model = true, .answer = configure_model},
    {"POST", "/infer", .of_model = true, .answer = infer},
};

static const char *after(const char *text, const char *prefix) {
    return text && strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

const dk_http_endpoint *dk_service_route(const dk_service *service, const char *path) {
    const char *of_model = after(after(path, "/v2/models/"), service->signature.name);
    const char *of_version = after(of_model, "/versions/" DK_MODEL_VERSION);
    for (size_t i = 0; i < DK_COUNT(endpoints); i++) {
        const char *rest = !endpoints[i].of_model ? path : of_version ? of_version : of_model;
        rest = after(rest, endpoints[i].path);
        if (rest && (!*rest || strcmp(rest, "/") == 0))
            return &endpoints[i];
    }
    return NULL;
}
