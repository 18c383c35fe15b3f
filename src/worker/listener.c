#include "worker/listener.h"

#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "wire/tls.h"

#define MAX_CONNECTIONS 512
/* Strangers are limited apart, so that they cannot take the seats of trusted peers. */
#define MAX_HANDSHAKES 128
#define MAX_HANDSHAKES_PER_HOST 32
#define HANDSHAKE_SECONDS 10
#define LOG_LINES_PER_SECOND 10
#define ACCEPT_PAUSE_MILLISECONDS 100

typedef enum seat_state { FREE, SHAKING_HANDS, SERVED } seat_state;

typedef struct seat {
    struct listener *owner;
    seat_state state;
    int fd;
    dk_address from;
} seat;

typedef struct listener {
    const dk_worker *worker;
    const dk_identity *identity;
    void (*log)(const char *line);
    pthread_mutex_t lock;
    long log_second;
    int logged;
    seat seats[MAX_CONNECTIONS + MAX_HANDSHAKES];
} listener;

static int listen_on(const struct addrinfo *target) {
    const int fd = socket(target->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    (void)setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    if (bind(fd, target->ai_addr, target->ai_addrlen) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    const int cause = errno;
    close(fd);
    errno = cause;
    return -1;
}

dk_status dk_listen(const dk_address *address, int *fd, dk_address *bound) {
    const struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    struct addrinfo *found = NULL;
    const int error = getaddrinfo(address->host, address->port, &hints, &found);
    if (error)
        return dk_fail(DK_ERR_INPUT, "cannot find the host %s: %s", address->host,
                       gai_strerror(error));
    *fd = -1;
    for (const struct addrinfo *target = found; target && *fd < 0; target = target->ai_next)
        *fd = listen_on(target);
    struct sockaddr_storage own = {0};
    dk_status status = DK_OK;
    if (*fd < 0 || getsockname(*fd, (struct sockaddr *)&own, &(socklen_t){sizeof own}) != 0)
        status = dk_fail_errno(DK_ERR_SYSTEM, "cannot listen on port %s of %s", address->port,
                               address->host);
    freeaddrinfo(found);
    *bound = dk_address_of(&own);
    return status;
}

/* At a limited rate, so that a stranger cannot fill the disk. */
static void log_failure(listener *server, const char *verb, const dk_address *from) {
    const long second = (long)dk_wall_seconds();
    pthread_mutex_lock(&server->lock);
    server->logged = second == server->log_second ? server->logged + 1 : 1;
    server->log_second = second;
    const bool allowed = server->logged <= LOG_LINES_PER_SECOND;
    pthread_mutex_unlock(&server->lock);
    dk_prefix_error("%s %s", verb, from->host);
    if (allowed)
        server->log(dk_last_error());
}

/* `host` may be NULL for any. Call with the lock held. */
static size_t count_seats(const listener *server, seat_state state, const char *host) {
    size_t count = 0;
    for (size_t i = 0; i < DK_COUNT(server->seats); i++)
        count += server->seats[i].state == state &&
                 (!host || strcmp(server->seats[i].from.host, host) == 0);
    return count;
}

static seat *take_seat(listener *server, int fd, const dk_address *from) {
    seat *taken = NULL;
    pthread_mutex_lock(&server->lock);
    if (count_seats(server, SHAKING_HANDS, NULL) < MAX_HANDSHAKES &&
        count_seats(server, SHAKING_HANDS, from->host) < MAX_HANDSHAKES_PER_HOST) {
        for (taken = server->seats; taken->state != FREE;)
            taken++;
        *taken = (seat){server, SHAKING_HANDS, fd, *from};
    }
    pthread_mutex_unlock(&server->lock);
    return taken;
}

static bool admit(seat *place) {
    pthread_mutex_lock(&place->owner->lock);
    const bool room = count_seats(place->owner, SERVED, NULL) < MAX_CONNECTIONS;
    if (room)
        place->state = SERVED;
    pthread_mutex_unlock(&place->owner->lock);
    return room;
}

static void leave(seat *place) {
    listener *server = place->owner;
    pthread_mutex_lock(&server->lock);
    place->state = FREE;
    pthread_mutex_unlock(&server->lock);
}

static void *serve_seat(void *argument) {
    seat *place = argument;
    listener *server = place->owner;
    dk_link_parts link = {.channel.fd = place->fd, .log_fd = -1};
    const dk_deadline deadline = dk_deadline_after((dk_timeout){.seconds = HANDSHAKE_SECONDS});
    dk_peer peer;
    if (dk_tls_start(&link.channel, server->identity, DK_TLS_SERVER, &deadline, &peer) != DK_OK) {
        log_failure(server, "refused", &place->from);
    } else if (!admit(place)) {
        dk_set_error("the worker is at its limit of %d connections", MAX_CONNECTIONS);
        dk_serve_refusal(&link.channel);
        log_failure(server, "refused", &place->from);
    } else if (dk_serve(server->worker, &link) != DK_OK) {
        log_failure(server, "dropped", &place->from);
    }
    leave(place);
    dk_link_parts_close(&link);
    return NULL;
}

static dk_status welcome(listener *server, int fd, const dk_address *from) {
    seat *place = take_seat(server, fd, from);
    if (!place)
        return dk_fail(DK_ERR_SYSTEM, "too many handshakes are under way");
    pthread_t thread;
    if (pthread_create(&thread, NULL, serve_seat, place) != 0) {
        leave(place);
        return dk_fail(DK_ERR_SYSTEM, "cannot start a thread");
    }
    pthread_detach(thread);
    return DK_OK;
}

void dk_serve_listener(const dk_worker *worker, const dk_identity *identity, int fd,
                       void (*log)(const char *line)) {
    static listener server = {.lock = PTHREAD_MUTEX_INITIALIZER};
    server.worker = worker;
    server.identity = identity;
    server.log = log;
    for (;;) {
        struct sockaddr_storage address = {0};
        const int accepted =
            accept4(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}, SOCK_CLOEXEC);
        if (accepted < 0) {
            /* Descriptors or memory may have run out; a connection that ends will free some. */
            (void)poll(NULL, 0, ACCEPT_PAUSE_MILLISECONDS);
            continue;
        }
        const dk_address from = dk_address_of(&address);
        if (welcome(&server, accepted, &from) != DK_OK) {
            log_failure(&server, "refused", &from);
            close(accepted);
        }
    }
}
