/* TLS on a channel. Messages need no close_notify: each carries its length. */
#ifndef DK_WIRE_TLS_H
#define DK_WIRE_TLS_H

#include <sys/socket.h>

#include "wire/channel_state.h"
#include "wire/identity.h"
#include "wire/link_types.h"

typedef enum dk_tls_role { DK_TLS_CLIENT, DK_TLS_SERVER } dk_tls_role;

/* Tunes the channel's TCP socket and runs the handshake. Close the channel whatever the result. */
DK_MUST_USE dk_status dk_tls_start(dk_channel *channel, const dk_identity *identity,
                                   dk_tls_role role, const dk_deadline *deadline, dk_peer *peer);
void dk_tls_free(dk_tls *tls);

DK_MUST_USE dk_status dk_tls_send_step(dk_channel *channel, dk_outgoing *message);
DK_MUST_USE dk_status dk_tls_receive_step(dk_channel *channel, dk_incoming *room);

/* The numeric host and port, with an IPv4-mapped address as IPv4. */
dk_address dk_address_of(const struct sockaddr_storage *socket_address);

#endif
