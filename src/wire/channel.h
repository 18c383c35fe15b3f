/* A byte stream that never blocks and never raises SIGPIPE: a socket, with or without TLS. */
#ifndef DK_WIRE_CHANNEL_H
#define DK_WIRE_CHANNEL_H

#include <poll.h>

#include "wire/link.h"

typedef struct dk_tls dk_tls;

typedef struct dk_channel {
    int fd;
    dk_tls *tls; /* NULL on a local link */
    short wants; /* after a step: the poll events to wait for, or 0 when all has moved */
} dk_channel;

/* A header and its payload, on their way out. */
typedef struct dk_outgoing {
    const void *parts[2];
    size_t left[2];
} dk_outgoing;

typedef struct dk_incoming {
    void *at;
    size_t left;
} dk_incoming;

/* Each moves what it can in a bounded time. A broken stream is DK_ERR_WORKER. */
DK_MUST_USE dk_status dk_channel_send_step(dk_channel *channel, dk_outgoing *message);
DK_MUST_USE dk_status dk_channel_receive_step(dk_channel *channel, dk_incoming *room);

/* Each moves all, and fails once the peer has been still for `stall_seconds`. */
DK_MUST_USE dk_status dk_channel_send(dk_channel *channel, dk_outgoing message,
                                      double stall_seconds);
DK_MUST_USE dk_status dk_channel_receive(dk_channel *channel, dk_incoming room,
                                         double stall_seconds);

/* Discards input until the peer closes. Closing first could cost it our last message. */
void dk_channel_linger(const dk_channel *channel, double seconds);
void dk_channel_close(dk_channel *channel);

typedef struct dk_deadline {
    dk_timeout timeout;
    double end;
} dk_deadline;

dk_deadline dk_deadline_after(dk_timeout timeout);

/* Sleeps until one of `fds` is ready. Past the deadline it is DK_ERR_WORKER, ready or not. */
DK_MUST_USE dk_status dk_wait(struct pollfd *fds, size_t count, const dk_deadline *deadline);
DK_MUST_USE dk_status dk_wait_for(int fd, short events, const dk_deadline *deadline);

#endif
