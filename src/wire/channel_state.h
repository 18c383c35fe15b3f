/* A channel and the bytes on their way through it, for channel.c and tls.c. */
#ifndef DK_WIRE_CHANNEL_STATE_H
#define DK_WIRE_CHANNEL_STATE_H

#include "wire/deadline.h"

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

#endif
