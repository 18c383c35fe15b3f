#include "serve/service.h"

#include <microhttpd.h>
#include <stdarg.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "infer/session.h"
#include "model/ports.h"

/* What parsing a JSON list of one-digit numbers takes, for each of its bytes. */
#define MOST_PARSING_PER_BYTE 34

static void answer_json(dk_visit *visit, unsigned code, json_t *json) {
    dk_body_release(&visit->answer);
    const bool made = dk_body_make(json, 0, &visit->answer) == DK_OK;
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

void dk_visit_refuse_size(const dk_service *service, dk_visit *visit) {
    dk_visit_refuse(visit, MHD_HTTP_CONTENT_TOO_LARGE,
                    "the body is past the server's --max-request of %zu bytes; send fewer samples",
                    service->max_request_bytes);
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
    const dk_signature *signature = &service->served.signature;
    dk_body body = {.size = DK_MIN(body_bytes, DK_MIN(service->budget.limit, SIZE_MAX / 256))};
    if (dk_body_split(&body, visit->json_length) != DK_OK)
        body.json_size = body.size;
    /* In JSON a number takes at least two bytes. */
    const size_t inputs = body.json_size / 2 * sizeof(float) + body.size - body.json_size;
    const double answer = (double)inputs * signature->outputs_per_input_byte * DK_JSON_ANSWER_BYTES;
    const size_t parsing = 2 * body.size + MOST_PARSING_PER_BYTE * body.json_size;
    visit->claim.expected = DK_MAX(parsing, inputs + (size_t)DK_MIN(answer, 0x1p60));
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

/* Measures first, so that nothing is allocated on the word of the compressed data. */
static bool inflate_request(dk_service *service, dk_visit *visit) {
    size_t size = 0;
    if (!visit->request_coding)
        return true;
    if (!went_well(visit, dk_inflated_size(&visit->request, service->max_request_bytes, &size)))
        return false;
    if (size > service->max_request_bytes) {
        dk_visit_refuse_size(service, visit);
        return false;
    }
    dk_visit_expect(service, visit, size);
    if (!dk_visit_reserve(service, visit, size) ||
        !went_well(visit, dk_body_inflate(&visit->request, size)))
        return false;
    dk_budget_keep(&service->budget, &visit->claim, size);
    return true;
}

/* An answer that there is no room to compress goes as it is. */
static void compress_answer(dk_service *service, dk_visit *visit) {
    const size_t cost = dk_deflate_cost(visit->answer.size);
    if (visit->accepted_coding &&
        cost <= service->budget.limit - dk_budget_used(&service->budget) &&
        dk_budget_take(&service->budget, &visit->claim, cost) &&
        dk_body_deflate(&visit->answer, visit->accepted_coding) == DK_OK)
        visit->answer_coding = visit->accepted_coding;
    dk_budget_keep(&service->budget, &visit->claim, visit->answer.size);
}

typedef struct admission {
    dk_service *service;
    dk_visit *visit;
    dk_query *query;
} admission;

static bool admit(void *user) {
    const admission *a = user;
    return dk_visit_reserve(a->service, a->visit, dk_answer_cost(a->query)) &&
           went_well(a->visit, dk_query_allocate_outputs(a->query));
}

static void run_query(dk_service *service, dk_visit *visit, dk_query *query) {
    /* That client names no output, and fails on any after the first. */
    if (visit->from_first_release && query->wants_all_in_binary &&
        dk_model_takes_samples(service->served.session->model))
        query->wanted_count = 1;
    const dk_status status = dk_batcher_run(service->batcher, query->inputs, query->outputs, admit,
                                            &(admission){service, visit, query});
    if (!visit->code && went_well(visit, status) &&
        went_well(visit, dk_answer_make(query, &visit->answer))) {
        visit->code = MHD_HTTP_OK;
        visit->binary = query->any_binary;
        visit->content_type = visit->binary ? "application/octet-stream" : NULL;
    }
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
    if (is_open(service, visit) && inflate_request(service, visit) &&
        went_well(visit, dk_body_split(&visit->request, visit->json_length)) &&
        dk_visit_reserve(service, visit, dk_body_parse_cost(&visit->request)) &&
        went_well(visit, dk_query_parse(&service->served.signature, &visit->request, &query))) {
        dk_body_release(&visit->request);
        visit->claim.expected = 0; /* what is left to take is known */
        dk_budget_keep(&service->budget, &visit->claim,
                       query.input_bytes + 8 * json_string_length(query.id));
        run_query(service, visit, &query);
    }
    dk_query_release(&query);
    dk_body_release(&visit->request);
    dk_budget_keep(&service->budget, &visit->claim, visit->answer.size);
    if (visit->code == MHD_HTTP_OK)
        compress_answer(service, visit);
    dk_budget_set_working(&service->budget, &visit->claim, false);
    if (visit->code == MHD_HTTP_OK)
        dk_metrics_observe_latency(&service->metrics, dk_wall_seconds() - began);
}

static bool has_workers(dk_service *service, dk_visit *visit) {
    dk_pool *pool = service->served.session->pool;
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
    const char *name = visit->endpoint->of_model ? service->served.signature.name : NULL;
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
    answer_json(visit, MHD_HTTP_OK, json_deep_copy(service->served.signature.metadata));
}

static json_t *configure_ports(const dk_port *ports, size_t count) {
    json_auto_t *list = json_array();
    for (const dk_port *port = ports; port < ports + count; port++) {
        json_auto_t *tensor = dk_tensor_describe(port->name, port->type, &port->shape);
        if (json_array_append_new(list, json_pack("{ss ss+ sO}", "name", port->name, "data_type",
                                                  "TYPE_", dk_datatype_name(port->type), "dims",
                                                  json_object_get(tensor, "shape"))) != 0)
            return NULL;
    }
    return json_incref(list);
}

/* Triton's own format, in which a max_batch_size of 0 leaves the batch among the dims. */
static void configure_model(dk_service *service, dk_visit *visit) {
    const dk_signature *signature = &service->served.signature;
    answer_json(visit, MHD_HTTP_OK,
                json_pack("{ss ss si so so}", "name", signature->name, "backend", "darknight",
                          "max_batch_size", 0, "input",
                          configure_ports(signature->inputs, signature->input_count), "output",
                          configure_ports(signature->outputs, signature->output_count)));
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
    if (went_well(visit,
                  dk_metrics_write(&service->metrics, service->batcher, service->served.session,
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
    const char *of_model = after(after(path, "/v2/models/"), service->served.signature.name);
    const char *of_version = after(of_model, "/versions/" DK_MODEL_VERSION);
    for (size_t i = 0; i < DK_COUNT(endpoints); i++) {
        const char *rest = !endpoints[i].of_model ? path : of_version ? of_version : of_model;
        rest = after(rest, endpoints[i].path);
        if (rest && (!*rest || strcmp(rest, "/") == 0))
            return &endpoints[i];
    }
    return NULL;
}
