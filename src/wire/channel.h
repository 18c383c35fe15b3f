/* A byte stream that never blocks and never raises SIGPIPE: a socket, with or without TLS. */
#ifndef DK_WIRE_CHANNEL_H
#define DK_WIRE_CHANNEL_H

#include "wire/channel_state.h"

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

#endif
