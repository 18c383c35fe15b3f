#include "serve/service.h"

#include <microhttpd.h>
#include <stdarg.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"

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

bool dk_visit_reserve(dk_service *service, dk_visit *visit, size_t bytes) {
    const size_t most = service->max_queue_bytes;
    if (bytes > most - visit->reserved) {
        dk_visit_refuse(visit, MHD_HTTP_CONTENT_TOO_LARGE,
                        "this request needs more than the server's --max-queue of %zu bytes; send "
                        "fewer samples, or binary tensors",
                        most);
        return false;
    }
    size_t used = service->metrics.queue_bytes;
    do {
        if (bytes > most - used) {
            dk_visit_refuse(visit, MHD_HTTP_SERVICE_UNAVAILABLE, "the queue is full; try again");
            return false;
        }
    } while (!atomic_compare_exchange_weak(&service->metrics.queue_bytes, &used, used + bytes));
    visit->reserved += bytes;
    return true;
}

static void keep_reserved(dk_service *service, dk_visit *visit, size_t bytes) {
    bytes = DK_MIN(bytes, visit->reserved);
    service->metrics.queue_bytes -= visit->reserved - bytes;
    visit->reserved = bytes;
}

void dk_visit_unburden(dk_service *service, dk_visit *visit) {
    dk_body_release(&visit->request);
    keep_reserved(service, visit, 0);
}

static void run_query(dk_service *service, dk_visit *visit, const dk_query *query) {
    const dk_signature *signature = &service->signature;
    if (!dk_visit_reserve(service, visit, dk_answer_cost(signature, query)))
        return;
    const size_t bytes = query->count * signature->output.sample_bytes;
    float *output = dk_alloc(bytes + 1, 1);
    if (!went_well(visit, output ? DK_OK : dk_fail_memory()))
        return;
    if (!dk_batcher_run(service->batcher, query->input, query->count, output)) {
        dk_visit_refuse(visit, MHD_HTTP_SERVICE_UNAVAILABLE,
                        "the server has stopped, or has too few honest workers left");
    } else if (went_well(visit, dk_answer_make(signature, query, output, &visit->answer))) {
        visit->code = MHD_HTTP_OK;
        visit->binary = query->binary_output;
        visit->content_type = visit->binary ? "application/octet-stream" : NULL;
    }
    dk_free_secret(output, bytes);
}

static bool is_ready(dk_service *service, dk_visit *visit) {
    if (!service->draining && dk_batcher_look(service->batcher).running)
        return true;
    dk_visit_refuse(visit, MHD_HTTP_SERVICE_UNAVAILABLE, "the server is shutting down");
    return false;
}

static void infer(dk_service *service, dk_visit *visit) {
    const double began = dk_wall_seconds();
    dk_query query = {0};
    if (is_ready(service, visit) &&
        went_well(visit, dk_body_split(&visit->request, visit->json_length)) &&
        dk_visit_reserve(service, visit, dk_body_parse_cost(&visit->request)) &&
        went_well(visit, dk_query_parse(&service->signature, &visit->request, &query))) {
        dk_body_release(&visit->request);
        keep_reserved(service, visit, query.input_bytes + 8 * json_string_length(query.id));
        run_query(service, visit, &query);
    }
    dk_query_release(&query);
    dk_body_release(&visit->request);
    keep_reserved(service, visit, visit->answer.size);
    if (visit->code == MHD_HTTP_OK)
        dk_metrics_observe_latency(&service->metrics, dk_wall_seconds() - began);
}

static void tell_live(dk_service *service, dk_visit *visit) {
    (void)service;
    answer_json(visit, MHD_HTTP_OK, json_pack("{sb}", "live", true));
}

static void tell_ready(dk_service *service, dk_visit *visit) {
    const char *name = visit->endpoint->of_model ? service->signature.name : NULL;
    if (is_ready(service, visit))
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
                                          &visit->answer))) {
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
