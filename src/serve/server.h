/* HTTPS for a service, on libmicrohttpd, with a thread for each connection. */
#ifndef DK_SERVE_SERVER_H
#define DK_SERVE_SERVER_H

#include <sys/socket.h>

#include "serve/credentials.h"
#include "serve/service.h"
#include "wire/remote.h"

typedef struct dk_server_config {
    struct sockaddr_storage address;
    const dk_credentials *credentials;
    size_t max_connections;
    double client_seconds; /* to send a request, or to take an answer */
} dk_server_config;

typedef struct dk_server dk_server;

/* Sets the address. Refuses one beyond loopback unless the credentials guard the server. */
DK_MUST_USE dk_status dk_server_locate(dk_server_config *config, const dk_address *address);

/* The service and the credentials must outlive the server. SIGPIPE must be ignored. */
DK_MUST_USE dk_status dk_server_start(const dk_server_config *config, dk_service *service,
                                      dk_server **server);
unsigned dk_server_port(const dk_server *server);

/* Drops clients that are out of time, so call it several times a second. Returns the number of
 * requests that have arrived and whose answers are not yet delivered. */
size_t dk_server_patrol(dk_server *server);

/* Waits for every request to return, so stop the batcher first. */
void dk_server_stop(dk_server *server);

#endif
