#include "serve/server.h"

#include <errno.h>
#include <gnutls/x509.h>
#include <math.h>
#include <netdb.h>
#include <pthread.h>
#include <string.h>
#include <strings.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "serve/server_libraries.h"
#include "wire/tls.h"

/* This many connections past the limit get a 503, and a short time to read it. */
#define SPARE_SLOTS 16
#define SPARE_SLOT_SECONDS 2
/* Short, since a client is not authenticated until its first headers have come. */
#define GREETING_SECONDS 10
/* Closing on a client that is still sending would lose the refusal, so we first let it finish. */
#define MOST_DISCARDED_BYTES ((size_t)128 << 20)
#define CONNECTION_BUFFER_BYTES ((size_t)64 << 10)
#define THREAD_STACK_BYTES ((size_t)1 << 20)
#define TLS_PRIORITIES "SECURE128:-VERS-ALL:+VERS-TLS1.3"

typedef struct slot {
    bool taken, spare, busy;
    int fd;
    double deadline;
} slot;

struct dk_server {
    dk_server_config config;
    dk_service *service;
    struct MHD_Daemon *daemon;
    pthread_mutex_t lock; /* guards the rest */
    size_t admitted;      /* not counting the spare */
    size_t slot_count;
    slot slots[];
};

typedef struct arrival {
    dk_visit visit;
    size_t received, capacity, declared;
} arrival;

/* ---- Connections ---- */

static slot *take_slot(dk_server *server, int fd) {
    for (slot *s = server->slots; s < server->slots + server->slot_count; s++) {
        if (s->taken)
            continue;
        const bool spare = server->admitted >= server->config.max_connections;
        const double seconds =
            spare ? SPARE_SLOT_SECONDS : fmin(GREETING_SECONDS, server->config.client_seconds);
        *s = (slot){
            .taken = true, .spare = spare, .fd = fd, .deadline = dk_wall_seconds() + seconds};
        server->admitted += !spare;
        server->service->metrics.connections++;
        return s;
    }
    (void)shutdown(fd, SHUT_RDWR);
    return NULL;
}

/* The library closes a socket only after it has told us, so a slot's descriptor is never stale. */
static void on_connection(void *user, struct MHD_Connection *connection, void **context,
                          enum MHD_ConnectionNotificationCode event) {
    dk_server *server = user;
    slot *s = *context;
    pthread_mutex_lock(&server->lock);
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *context = take_slot(
            server, dk_httpd->MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)
                        ->connect_fd);
    } else if (s) {
        server->admitted -= !s->spare;
        server->service->metrics.connections--;
        *s = (slot){0};
    }
    pthread_mutex_unlock(&server->lock);
}

static slot *slot_of(struct MHD_Connection *connection) {
    return dk_httpd->MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)
        ->socket_context;
}

/* The library's own time-out starts again at every byte, which a trickling client outlasts. */
static void set_deadline(dk_server *server, struct MHD_Connection *connection, double seconds,
                         bool busy) {
    slot *s = slot_of(connection);
    pthread_mutex_lock(&server->lock);
    if (s && !s->spare) {
        s->deadline = dk_wall_seconds() + seconds;
        s->busy = busy;
    }
    pthread_mutex_unlock(&server->lock);
}

static double seconds_left(dk_server *server, struct MHD_Connection *connection) {
    const slot *s = slot_of(connection);
    pthread_mutex_lock(&server->lock);
    const double left = s ? s->deadline - dk_wall_seconds() : 0;
    pthread_mutex_unlock(&server->lock);
    return left;
}

size_t dk_server_patrol(dk_server *server) {
    const double now = dk_wall_seconds();
    size_t busy = 0;
    pthread_mutex_lock(&server->lock);
    for (slot *s = server->slots; s < server->slots + server->slot_count; s++) {
        busy += s->busy;
        if (s->taken && s->deadline < now) {
            (void)shutdown(s->fd, SHUT_RDWR);
            s->deadline = INFINITY;
            server->service->metrics.dropped_connections++;
        }
    }
    pthread_mutex_unlock(&server->lock);
    return busy;
}

/* ---- Requests ---- */

static const char *header(struct MHD_Connection *connection, const char *name) {
    return dk_httpd->MHD_lookup_connection_value(connection, MHD_HEADER_KIND, name);
}

static bool has_good_certificate(struct MHD_Connection *connection) {
    const union MHD_ConnectionInfo *info =
        dk_httpd->MHD_get_connection_info(connection, MHD_CONNECTION_INFO_GNUTLS_SESSION);
    gnutls_typed_vdata_st purpose = {.type = GNUTLS_DT_KEY_PURPOSE_OID,
                                     .data = (unsigned char *)GNUTLS_KP_TLS_WWW_CLIENT};
    unsigned faults = 0;
    return info &&
           dk_httpd->gnutls_certificate_verify_peers(info->tls_session, &purpose, 1, &faults) ==
               0 &&
           faults == 0;
}

static bool is_authorised(const dk_credentials *credentials, struct MHD_Connection *connection) {
    static const char scheme[] = "Bearer ";
    const char *given = header(connection, MHD_HTTP_HEADER_AUTHORIZATION);
    return !dk_credentials_guard(credentials) ||
           (given && strncasecmp(given, scheme, strlen(scheme)) == 0 &&
            dk_credentials_know_token(credentials, given + strlen(scheme))) ||
           (credentials->client_ca && has_good_certificate(connection));
}

static bool takes_body(const dk_http_endpoint *endpoint) {
    return strcmp(endpoint->method, MHD_HTTP_METHOD_POST) == 0;
}

static void check_headers(dk_server *server, struct MHD_Connection *connection, const char *path,
                          const char *method, arrival *a) {
    dk_visit *visit = &a->visit;
    const slot *s = slot_of(connection);
    const dk_http_endpoint *endpoint = visit->endpoint = dk_service_route(server->service, path);
    const char *length = header(connection, MHD_HTTP_HEADER_CONTENT_LENGTH);
    const char *encoding = header(connection, MHD_HTTP_HEADER_CONTENT_ENCODING);
    visit->json_length = header(connection, DK_JSON_LENGTH_HEADER);
    visit->accepted_coding = dk_coding_choose(header(connection, MHD_HTTP_HEADER_ACCEPT_ENCODING));
    const char *accept = header(connection, MHD_HTTP_HEADER_ACCEPT);
    visit->from_first_release =
        accept && strcmp(accept, "*/*") == 0 && !header(connection, MHD_HTTP_HEADER_USER_AGENT);
    a->declared = length ? strtoull(length, NULL, 10) : 0;
    if (strcmp(method, MHD_HTTP_METHOD_HEAD) == 0)
        method = MHD_HTTP_METHOD_GET;
    if (!s || s->spare)
        dk_visit_refuse(visit, MHD_HTTP_SERVICE_UNAVAILABLE, "too many connections; try again");
    else if (!(endpoint && endpoint->is_public) &&
             !is_authorised(server->config.credentials, connection))
        dk_visit_refuse(visit, MHD_HTTP_UNAUTHORIZED,
                        "this server needs a known bearer token or client certificate");
    else if (!endpoint)
        dk_visit_refuse(visit, MHD_HTTP_NOT_FOUND, "no such path; the model is at /v2/models/%s",
                        server->service->served.signature.name);
    else if (strcmp(method, endpoint->method) != 0)
        dk_visit_refuse(visit, MHD_HTTP_METHOD_NOT_ALLOWED, "this path takes %s", endpoint->method);
    else if (!dk_coding_parse(encoding, &visit->request_coding))
        dk_visit_refuse(visit, MHD_HTTP_UNSUPPORTED_MEDIA_TYPE,
                        "send the body in gzip or deflate, or uncompressed");
    else if (a->declared > server->service->max_request_bytes)
        dk_visit_refuse_size(server->service, visit);
}

/* The buffer grows with the bytes received, so that a large Content-Length alone takes no memory.
 */
static bool make_room(dk_server *server, arrival *a) {
    dk_body *body = &a->visit.request;
    const size_t most =
        a->declared >= a->received ? a->declared : server->service->max_request_bytes;
    const size_t capacity = DK_MIN(2 * a->received, most);
    dk_visit_expect(server->service, &a->visit, DK_MAX(a->declared, capacity));
    if (!dk_visit_reserve(server->service, &a->visit, capacity - a->capacity))
        return false;
    char *bytes = realloc(body->bytes, capacity);
    if (!bytes) {
        dk_visit_refuse(&a->visit, MHD_HTTP_SERVICE_UNAVAILABLE, "out of memory");
        return false;
    }
    body->bytes = bytes;
    a->capacity = capacity;
    return true;
}

static void receive(dk_server *server, arrival *a, const char *bytes, size_t count) {
    dk_visit *visit = &a->visit;
    a->received += count;
    if (visit->code || !takes_body(visit->endpoint))
        return;
    if (a->received > server->service->max_request_bytes) {
        dk_visit_refuse_size(server->service, visit);
    } else if (a->received <= a->capacity || make_room(server, a)) {
        memcpy(visit->request.bytes + visit->request.size, bytes, count);
        visit->request.size += count;
    }
    if (visit->code)
        dk_visit_release(server->service, visit);
}

static enum MHD_Result respond(dk_server *server, struct MHD_Connection *connection,
                               const dk_visit *visit) {
    const slot *s = slot_of(connection);
    const unsigned code = visit->code;
    char json_length[24] = "";
    dk_text_append(json_length, sizeof json_length, "%zu", visit->answer.json_size);
    /* Only clients that were let in may keep a slot. */
    const bool closes = !s || s->spare || server->service->draining ||
                        code == MHD_HTTP_UNAUTHORIZED ||
                        (visit->endpoint && visit->endpoint->is_public &&
                         !is_authorised(server->config.credentials, connection));
    const char *const headers[][2] = {
        {"Content-Type", visit->content_type ? visit->content_type : "application/json"},
        {"Content-Encoding", dk_coding_name(visit->answer_coding)},
        {"Cache-Control", "no-store"},
        {DK_JSON_LENGTH_HEADER, visit->binary ? json_length : NULL},
        {"WWW-Authenticate", code == MHD_HTTP_UNAUTHORIZED ? "Bearer" : NULL},
        {"Allow",
         code == MHD_HTTP_METHOD_NOT_ALLOWED && visit->endpoint ? visit->endpoint->method : NULL},
        {"Retry-After", code == MHD_HTTP_SERVICE_UNAVAILABLE ? "1" : NULL},
        {"Connection", closes ? "close" : NULL},
    };
    struct MHD_Response *response = dk_httpd->MHD_create_response_from_buffer(
        visit->answer.size, visit->answer.bytes, MHD_RESPMEM_PERSISTENT);
    if (!response)
        return MHD_NO;
    bool good = true;
    for (size_t i = 0; i < DK_COUNT(headers); i++)
        good &= !headers[i][1] ||
                dk_httpd->MHD_add_response_header(response, headers[i][0], headers[i][1]);
    set_deadline(server, connection, server->config.client_seconds, true);
    server->service->metrics.answers[code]++;
    good = good && dk_httpd->MHD_queue_response(connection, code, response);
    dk_httpd->MHD_destroy_response(response);
    return good ? MHD_YES : MHD_NO;
}

/* Called with the headers, with each piece of the body, and once more at its end. */
static enum MHD_Result on_request(void *user, struct MHD_Connection *connection, const char *path,
                                  const char *method, const char *version, const char *bytes,
                                  size_t *count, void **context) {
    dk_server *server = user;
    arrival *a = *context;
    (void)version;
    if (!a) {
        if (!(a = *context = calloc(1, sizeof *a)))
            return MHD_NO;
        check_headers(server, connection, path, method, a);
        if (a->visit.code &&
            (a->declared > MOST_DISCARDED_BYTES || header(connection, MHD_HTTP_HEADER_EXPECT)))
            return respond(server, connection, &a->visit);
        /* Time spent idle before this request does not count against its body. */
        if (is_authorised(server->config.credentials, connection))
            set_deadline(server, connection, server->config.client_seconds, false);
        return MHD_YES;
    }
    dk_visit *visit = &a->visit;
    if (*count) {
        /* A wait for memory does not count against the client's time. */
        const bool may_wait = !visit->code && a->received + *count > a->capacity;
        const double left = may_wait ? seconds_left(server, connection) : 0;
        if (may_wait)
            set_deadline(server, connection, INFINITY, false);
        receive(server, a, bytes, *count);
        if (may_wait)
            set_deadline(server, connection, left, false);
        *count = 0;
        return a->received - visit->request.size <= MOST_DISCARDED_BYTES ? MHD_YES : MHD_NO;
    }
    if (!visit->code) {
        visit->nonce =
            dk_httpd->MHD_lookup_connection_value(connection, MHD_GET_ARGUMENT_KIND, "nonce");
        set_deadline(server, connection, INFINITY, true);
        visit->endpoint->answer(server->service, visit);
    }
    return respond(server, connection, visit);
}

static void on_completed(void *user, struct MHD_Connection *connection, void **context,
                         enum MHD_RequestTerminationCode why) {
    dk_server *server = user;
    arrival *a = *context;
    (void)why;
    if (a) {
        dk_body_release(&a->visit.answer);
        dk_visit_release(server->service, &a->visit);
    }
    free(a);
    *context = NULL;
    set_deadline(server, connection, server->config.client_seconds, false);
}

/* ---- Starting and stopping ---- */

dk_status dk_server_locate(dk_server_config *config, const dk_address *address) {
    struct addrinfo *found = NULL;
    const int error = getaddrinfo(address->host, address->port,
                                  &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (error)
        return dk_fail(DK_ERR_INPUT, "cannot listen on %s: %s", address->host, gai_strerror(error));
    memcpy(&config->address, found->ai_addr, found->ai_addrlen);
    freeaddrinfo(found);
    const dk_address numeric = dk_address_of(&config->address);
    if (strncmp(numeric.host, "127.", 4) == 0 || strcmp(numeric.host, "::1") == 0 ||
        dk_credentials_guard(config->credentials))
        return DK_OK;
    return dk_fail(DK_ERR_USAGE,
                   "anyone could use a server on %s; give --tokens or --client-ca, or listen on "
                   "127.0.0.1",
                   address->host);
}

static struct MHD_Daemon *start_daemon(dk_server *server) {
    const dk_credentials *credentials = server->config.credentials;
    struct MHD_OptionItem options[] = {
        {MHD_OPTION_SOCK_ADDR, 0, &server->config.address},
        {MHD_OPTION_HTTPS_MEM_KEY, 0, credentials->key},
        {MHD_OPTION_HTTPS_MEM_CERT, 0, credentials->certificate},
        {MHD_OPTION_HTTPS_PRIORITIES, 0, TLS_PRIORITIES},
        {MHD_OPTION_CONNECTION_LIMIT, (intptr_t)server->slot_count, NULL},
        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_BUFFER_BYTES, NULL},
        {MHD_OPTION_THREAD_STACK_SIZE, THREAD_STACK_BYTES, NULL},
        {credentials->client_ca ? MHD_OPTION_HTTPS_MEM_TRUST : MHD_OPTION_END, 0,
         credentials->client_ca},
        {MHD_OPTION_END, 0, NULL},
    };
    /* No MHD_USE_ERROR_LOG: the library's messages quote what clients send. */
    const unsigned flags = MHD_USE_TLS | MHD_USE_THREAD_PER_CONNECTION | MHD_USE_ITC |
                           MHD_USE_POLL_INTERNAL_THREAD |
                           (server->config.address.ss_family == AF_INET6 ? MHD_USE_DUAL_STACK : 0);
    return dk_httpd->MHD_start_daemon(flags, 0, NULL, NULL, on_request, server,
                                      MHD_OPTION_NOTIFY_CONNECTION, on_connection, server,
                                      MHD_OPTION_NOTIFY_COMPLETED, on_completed, server,
                                      MHD_OPTION_ARRAY, options, MHD_OPTION_END);
}

dk_status dk_server_start(const dk_server_config *config, dk_service *service, dk_server **server) {
    *server = NULL;
    DK_TRY(dk_httpd_load());
    const size_t slots = config->max_connections + SPARE_SLOTS;
    dk_server *made = calloc(1, sizeof *made + slots * sizeof(slot));
    if (!made)
        return dk_fail_memory();
    made->config = *config;
    made->service = service;
    made->slot_count = slots;
    pthread_mutex_init(&made->lock, NULL);
    json_object_seed(0); /* before several threads race to do it */
    const dk_address address = dk_address_of(&config->address);
    errno = 0;
    made->daemon = start_daemon(made);
    if (made->daemon) {
        *server = made;
        return DK_OK;
    }
    dk_set_errno_error("cannot serve HTTPS on port %s of %s", address.port, address.host);
    dk_server_stop(made);
    return DK_ERR_SYSTEM;
}

unsigned dk_server_port(const dk_server *server) {
    return dk_httpd->MHD_get_daemon_info(server->daemon, MHD_DAEMON_INFO_BIND_PORT)->port;
}

void dk_server_stop(dk_server *server) {
    if (!server)
        return;
    if (server->daemon)
        dk_httpd->MHD_stop_daemon(server->daemon);
    pthread_mutex_destroy(&server->lock);
    free(server);
}
