#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/job.h"
#include "cli/outputs.h"
#include "infer/session.h"
#include "serve/server.h"

#define PATROL_MICROSECONDS 50000
#define DRAIN_SECONDS 20
#define REFUSAL_SECONDS 1
#define MOST_CONNECTIONS 4096
#define NAME_LETTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_."

typedef struct serve_flags {
    const char *listen, *name, *shape, *max_length;
    const char *tokens, *client_ca, *tls_key, *tls_cert, *tls_names, *save_cert, *quotes;
    const char *batch_wait, *max_request, *max_queue, *max_connections, *client_timeout;
} serve_flags;

typedef struct serving {
    serve_flags flags;
    dk_address address;
    char name[128];
    double batch_milliseconds;
    dk_shape_limits limits;
    dk_job job;
    dk_credentials credentials;
    dk_server_config config;
    dk_service service;
    dk_server *server;
} serving;

static atomic_int stop_requests;

static void on_stop_signal(int number) {
    (void)number;
    stop_requests++;
}

/* To a server these signals are the normal end, so they do not kill it as they do a run. */
static void catch_stop_signals(void) {
    static const int numbers[] = {SIGINT, SIGTERM, SIGHUP};
    const struct sigaction action = {.sa_handler = on_stop_signal, .sa_flags = SA_RESTART};
    for (size_t i = 0; i < DK_COUNT(numbers); i++) {
        struct sigaction before;
        if (sigaction(numbers[i], NULL, &before) == 0 && before.sa_handler != SIG_IGN)
            (void)sigaction(numbers[i], &action, NULL);
    }
}

static dk_status of_flag(const char *flag, dk_status status) {
    return status == DK_OK ? DK_OK : dk_fail_in(status, "--%s", flag);
}

static dk_status read_limits(serving *s) {
    const serve_flags *f = &s->flags;
    int64_t connections = 0;
    size_t queue_bytes = 0;
    DK_TRY(of_flag("listen", dk_address_parse(f->listen, &s->address)));
    DK_TRY(of_flag("batch-wait", dk_parse_real(f->batch_wait, 0, 6e4, &s->batch_milliseconds)));
    DK_TRY(of_flag("max-request", dk_parse_size(f->max_request, &s->service.max_request_bytes)));
    DK_TRY(of_flag("max-queue", dk_parse_size(f->max_queue, &queue_bytes)));
    DK_TRY(of_flag("max-connections",
                   dk_parse_integer(f->max_connections, 1, MOST_CONNECTIONS, &connections)));
    DK_TRY(of_flag("max-length",
                   dk_parse_integer(f->max_length, 1, INT32_MAX, &s->limits.most_length)));
    s->limits.spare_bytes = queue_bytes;
    s->config.max_connections = (size_t)connections;
    DK_TRY(of_flag("client-timeout",
                   dk_parse_real(f->client_timeout, 0.1, 1e6, &s->config.client_seconds)));
    dk_budget_init(&s->service.budget, queue_bytes, s->config.client_seconds);
    return DK_OK;
}

static dk_status choose_name(serving *s, const char *model_path) {
    const char *given = s->flags.name;
    if (given && (given[strspn(given, NAME_LETTERS)] || strlen(given) >= sizeof s->name))
        return dk_fail(DK_ERR_USAGE, "--name takes up to 127 letters, digits and -_.");
    const char *file = basename(model_path), *dot = strrchr(file, '.');
    const int stem = dot && dot > file ? (int)(dot - file) : NAME_MAX;
    dk_text_append(s->name, sizeof s->name, "%.*s", given ? NAME_MAX : stem, given ? given : file);
    for (char *at = s->name; *(at += strspn(at, NAME_LETTERS));)
        *at = '_';
    return DK_OK;
}

static dk_status gather_credentials(serving *s) {
    const serve_flags *f = &s->flags;
    if (!f->tls_key != !f->tls_cert)
        return dk_fail(DK_ERR_USAGE, "--tls-key and --tls-cert go together");
    /* Whoever supplied the key could pose as the enclave that a quote ties it to. */
    if (f->tls_key && f->quotes && strcmp(f->quotes, "none") != 0)
        return dk_fail(DK_ERR_PRIVACY, "a key from a file cannot be attested; drop --tls-key");
    if (f->tokens)
        DK_TRY(dk_credentials_load_tokens(&s->credentials, f->tokens));
    if (f->client_ca)
        DK_TRY(dk_credentials_load_client_ca(&s->credentials, f->client_ca));
    if (f->tls_key)
        return dk_credentials_load_key(&s->credentials, f->tls_key, f->tls_cert);
    char names[4096] = "";
    dk_text_append(names, sizeof names, "%.*s,%s", (int)strcspn(s->address.host, "%"),
                   s->address.host, f->tls_names ? f->tls_names : "");
    DK_TRY(dk_credentials_make_key(&s->credentials, names));
    return dk_quote_source_find(f->quotes, &s->service.quotes);
}

static dk_status read_shape(const char *text, dk_shape *shape) {
    for (*shape = (dk_shape){0}; *text; text += *text != '\0') {
        char length[24] = "";
        const int digits = (int)strcspn(text, ",x");
        dk_text_append(length, sizeof length, "%.*s", digits, text);
        if (shape->rank == DK_MAX_RANK)
            return dk_fail(DK_ERR_USAGE, "a sample has at most %d axes", DK_MAX_RANK);
        DK_TRY(dk_parse_integer(length, 1, INT32_MAX, &shape->dims[shape->rank++]));
        text += digits;
    }
    return DK_OK;
}

static dk_status open_service(serving *s, const dk_arguments *arguments) {
    dk_service *service = &s->service;
    dk_claims claims = {.model_name = s->name, .tls_key = s->credentials.pin.text};
    /* A client who also saw the shares could otherwise read the rest of its batch. */
    arguments->options->policy.isolate = true;
    dk_shape sample;
    if (s->flags.shape)
        DK_TRY(of_flag("shape", read_shape(s->flags.shape, &sample)));
    DK_TRY(dk_job_open_model(arguments, &s->job));
    DK_TRY(dk_model_hash(s->job.model, &claims.model_hash));
    DK_TRY(dk_served_open(s->job.model, arguments->options, s->flags.shape ? &sample : NULL,
                          s->limits, &service->served));
    DK_TRY(dk_signature_publish(&service->served.signature, s->name, s->job.model));
    /* Only now, since reaching the workers may have changed the scheme. */
    const dk_session *session = service->served.session;
    DK_TRY(dk_statement_make(&claims, session->options, &session->worker_list, session->pool,
                             &service->statement));
    dk_console_notice("model %s has the hash %s", s->name, claims.model_hash.text);
    return dk_batcher_start(&service->served, 1e-3 * s->batch_milliseconds, &service->batcher);
}

static void tell_of_attestation(const serving *s) {
    json_auto_t *trial = NULL;
    dk_hex32 nonce;
    const dk_quote_source *quotes = &s->service.quotes;
    if (quotes->quoter == DK_QUOTER_NONE)
        dk_console_notice("NOT ATTESTED: %s, so clients must pin the key and trust this host",
                          s->credentials.made_here ? "there is no TEE" : "the key is from a file");
    else if (dk_nonce_make(&nonce) == DK_OK &&
             dk_evidence_make(quotes, s->service.statement, &nonce, &trial) == DK_OK)
        dk_console_notice("quotes come from %s, for clients to verify", quotes->folder);
    else
        dk_console_notice("clients cannot attest this server: %s; --quotes none lets them pin it",
                          dk_last_error());
}

static dk_status start(serving *s, const dk_arguments *arguments) {
    const serve_flags *f = &s->flags;
    const char *const read[] = {arguments->operands[0], f->tokens, f->client_ca, f->tls_key,
                                f->tls_cert};
    DK_TRY(read_limits(s));
    DK_TRY(choose_name(s, arguments->operands[0]));
    DK_TRY(
        dk_outputs_check(&(dk_named_output){.path = f->save_cert}, 1, NULL, read, DK_COUNT(read)));
    DK_TRY(gather_credentials(s));
    s->config.credentials = &s->credentials;
    DK_TRY(dk_server_locate(&s->config, &s->address));
    DK_TRY(open_service(s, arguments));
    tell_of_attestation(s);
    catch_stop_signals();
    DK_TRY(dk_server_start(&s->config, &s->service, &s->server));
    const char *certificate = s->credentials.certificate;
    if (f->save_cert)
        DK_TRY(dk_file_save(f->save_cert, 0666, certificate, strlen(certificate)));
    const bool bracketed = strchr(s->address.host, ':');
    dk_console_notice("listening on https://%s%s%s:%u with the key %s", bracketed ? "[" : "",
                      s->address.host, bracketed ? "]" : "", dk_server_port(s->server),
                      s->credentials.pin.text);
    return DK_OK;
}

/* A second signal ends the wait. */
static void await_answers(dk_server *server, double seconds) {
    const double until = dk_wall_seconds() + seconds;
    while (dk_server_patrol(server) && stop_requests < 2 && dk_wall_seconds() < until)
        (void)usleep(PATROL_MICROSECONDS);
}

/* Until a signal comes, the session fails, or too few workers are left for good. */
static dk_status patrol(serving *s) {
    dk_pool *pool = s->service.served.session->pool;
    while (!stop_requests && dk_batcher_look(s->service.batcher).running) {
        dk_failure why;
        if (pool && dk_pool_check(pool, &why) == DK_POOL_EXHAUSTED)
            return dk_failure_raise(&why);
        (void)dk_server_patrol(s->server);
        (void)usleep(PATROL_MICROSECONDS);
    }
    return DK_OK;
}

static dk_status serve(serving *s, const dk_arguments *arguments) {
    dk_service *service = &s->service;
    dk_status status = start(s, arguments);
    if (status == DK_OK) {
        status = patrol(s);
        service->draining = true;
        dk_console_notice("stopping");
        await_answers(s->server, DRAIN_SECONDS);
    }
    if (service->batcher) {
        const dk_status ended = dk_batcher_stop(service->batcher);
        status = ended == DK_OK ? status : ended;
    }
    if (s->server)
        await_answers(s->server, REFUSAL_SECONDS);
    return status;
}

dk_status dk_command_serve(int argc, char **argv) {
    serving s = {.flags = {.listen = "127.0.0.1:8443",
                           .batch_wait = "5",
                           .max_length = "2048",
                           .max_request = "64M",
                           .max_queue = "256M",
                           .max_connections = "128",
                           .client_timeout = "60"}};
    serve_flags *f = &s.flags;
    const dk_flag flags[] = {
        {"listen", "HOST:PORT", "where to listen (default: 127.0.0.1:8443); port 0 picks one",
         &f->listen},
        {"name", "NAME", "the model's name in URLs (default: that of its file)", &f->name},
        {"shape", "A,B,...", "one sample's shape, if the model leaves it free", &f->shape},
        {"max-length", "N", "longest free axis of an input, the batch aside (default: 2048)",
         &f->max_length},
        {"tokens", "FILE", "bearer tokens that let a client in, one a line", &f->tokens},
        {"client-ca", "FILE", "let in clients whose certificates these authorities signed",
         &f->client_ca},
        {"save-cert", "FILE", "save the server's certificate, for clients to trust", &f->save_cert},
        {"tls-names", "NAME,...", "more host names for that certificate", &f->tls_names},
        {"tls-key", "FILE", "use this key instead of a new one; rules out attestation",
         &f->tls_key},
        {"tls-cert", "FILE", "the certificate chain of --tls-key", &f->tls_cert},
        {"quotes", "DIR|none",
         "where quotes come from (default: Gramine or configfs-tsm, if there)", &f->quotes},
        {"batch-wait", "MS", "longest wait for a virtual batch to fill (default: 5)",
         &f->batch_wait},
        {"max-request", "SIZE", "largest request body, also once inflated (default: 64M)",
         &f->max_request},
        {"max-queue", "SIZE", "memory for all requests in progress (default: 256M)", &f->max_queue},
        {"max-connections", "N", "most clients at a time (default: 128)", &f->max_connections},
        {"client-timeout", "SECONDS",
         "longest time to send headers or a body, or to take an answer (default: 60)",
         &f->client_timeout},
    };
    const dk_syntax syntax = {
        .operands = "MODEL.onnx",
        .about = "Serves a model over HTTPS with the Open Inference Protocol (KServe v2), and "
                 "attests to its clients when it runs in a TEE. Beyond loopback it needs --tokens "
                 "or --client-ca. SIGINT or SIGTERM stops it once requests are answered.",
        .least_operands = 1,
        .most_operands = 1,
        .flags = flags,
        .flag_count = DK_COUNT(flags),
        .takes_session = true,
    };
    dk_arguments arguments;
    dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped)
        status = serve(&s, &arguments);

    dk_failure outcome;
    dk_failure_keep(&outcome, status);
    dk_server_stop(s.server);
    dk_batcher_free(s.service.batcher);
    dk_served_close(&s.service.served);
    json_decref(s.service.statement);
    dk_credentials_release(&s.credentials);
    dk_job_close(&s.job);
    dk_arguments_free(&arguments);
    return dk_failure_raise(&outcome);
}
