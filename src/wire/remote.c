#include "wire/remote.h"

#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "wire/link_setup.h"
#include "wire/tls.h"

#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789.-_"

dk_status dk_address_parse(const char *text, dk_address *address) {
    *address = (dk_address){0};
    const char *colon = strrchr(text, ':');
    const bool bracketed = colon && text[0] == '[' && colon[-1] == ']';
    const size_t length = colon ? (size_t)(colon - text) - 2 * bracketed : 0;
    for (size_t i = 0; i < length && i < sizeof address->host - 1; i++) {
        const char letter = text[i + bracketed];
        address->host[i] = (char)(letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter);
    }
    int64_t port = 0;
    if (length == 0 ||
        strspn(address->host, bracketed ? HOST_CHARACTERS ":%" : HOST_CHARACTERS) != length ||
        dk_parse_integer(colon + 1, 0, UINT16_MAX, &port) != DK_OK)
        return dk_fail(DK_ERR_USAGE,
                       "'%.300s' is not HOST:PORT or [IPV6]:PORT, with a port up to 65535", text);
    (void)snprintf(address->port, sizeof address->port, "%u", (uint16_t)port);
    return DK_OK;
}

dk_address dk_address_of(const struct sockaddr_storage *socket_address) {
    static const char mapped[] = "::ffff:";
    const size_t prefix = sizeof mapped - 1;
    dk_address address = {0};
    (void)getnameinfo((const struct sockaddr *)socket_address, sizeof *socket_address, address.host,
                      sizeof address.host, address.port, sizeof address.port,
                      NI_NUMERICHOST | NI_NUMERICSERV);
    if (strncmp(address.host, mapped, prefix) == 0 && strchr(address.host, '.'))
        memmove(address.host, address.host + prefix, strlen(address.host + prefix) + 1);
    return address;
}

/* getaddrinfo has no deadline, so it runs on a thread that can be left behind. */
typedef struct lookup {
    atomic_int owners;
    atomic_int error;
    int done_fd;
    dk_address address;
    struct addrinfo *found;
} lookup;

static void release_lookup(lookup *search) {
    if (atomic_fetch_sub(&search->owners, 1) > 1)
        return;
    if (search->found)
        freeaddrinfo(search->found);
    if (search->done_fd >= 0)
        close(search->done_fd);
    free(search);
}

static void *run_lookup(void *argument) {
    lookup *search = argument;
    const struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    search->error = getaddrinfo(search->address.host, search->address.port, &hints, &search->found);
    (void)eventfd_write(search->done_fd, 1);
    release_lookup(search);
    return NULL;
}

static dk_status resolve(lookup *search, const dk_deadline *deadline) {
    search->done_fd = eventfd(0, EFD_CLOEXEC);
    if (search->done_fd < 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot look up %s", search->address.host);
    pthread_t thread;
    search->owners++;
    errno = pthread_create(&thread, NULL, run_lookup, search);
    if (errno) {
        search->owners--;
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot look up %s", search->address.host);
    }
    const dk_status status = dk_wait_for(search->done_fd, POLLIN, deadline);
    if (status != DK_OK) {
        pthread_detach(thread);
        return dk_fail_in(status, "the name server, asked for %s", search->address.host);
    }
    pthread_join(thread, NULL);
    if (search->error)
        return dk_fail(DK_ERR_WORKER, "cannot find the host %s: %s", search->address.host,
                       gai_strerror(search->error));
    return DK_OK;
}

static dk_status connect_to(const struct addrinfo *target, const dk_deadline *deadline,
                            dk_channel *channel) {
    channel->fd = socket(target->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (channel->fd < 0)
        return dk_fail_errno(errno == EAFNOSUPPORT ? DK_ERR_WORKER : DK_ERR_SYSTEM,
                             "cannot open a socket");
    int error = connect(channel->fd, target->ai_addr, target->ai_addrlen) == 0 ? 0 : errno;
    if (error == EINPROGRESS || error == EINTR) {
        DK_TRY(dk_wait_for(channel->fd, POLLOUT, deadline));
        (void)getsockopt(channel->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
    }
    errno = error;
    return error ? dk_fail_errno(DK_ERR_WORKER,
                                 "cannot connect (is darknight-worker listening there?)")
                 : DK_OK;
}

static dk_status connect_to_any(const struct addrinfo *targets, const dk_deadline *deadline,
                                dk_channel *channel) {
    dk_status status = DK_ERR_WORKER;
    for (; targets && status == DK_ERR_WORKER; targets = targets->ai_next) {
        /* An address that swallows packets must leave time for the next. */
        dk_deadline share = *deadline;
        if (targets->ai_next)
            share.end = (dk_wall_seconds() + deadline->end) / 2;
        dk_channel_close(channel);
        status = connect_to(targets, &share, channel);
    }
    return status;
}

dk_status dk_remote_connect(const dk_identity *identity, const dk_address *address,
                            dk_link_capacity capacity, dk_timeout timeout, dk_link **link,
                            dk_peer *peer) {
    *link = NULL;
    const dk_deadline deadline = dk_deadline_after(timeout);
    lookup *search = calloc(1, sizeof *search);
    if (!search)
        return dk_fail_memory();
    search->owners = 1;
    search->address = *address;
    dk_channel channel = {.fd = -1};
    dk_status status = resolve(search, &deadline);
    if (status == DK_OK)
        status = connect_to_any(search->found, &deadline, &channel);
    release_lookup(search);

    if (status == DK_OK)
        status = dk_tls_start(&channel, identity, DK_TLS_CLIENT, &deadline, peer);
    if (status == DK_OK)
        status = dk_link_over(&channel, capacity, link);
    if (status != DK_OK) {
        dk_channel_close(&channel);
        return status;
    }
    status = dk_link_greet(*link, &deadline);
    if (status != DK_OK) {
        dk_link_close(*link);
        *link = NULL;
    }
    return status;
}
