/* Workers that are already running, reached over TLS 1.3 with both ends pinned. */
#ifndef DK_WIRE_REMOTE_H
#define DK_WIRE_REMOTE_H

#include "wire/identity.h"
#include "wire/link.h"

/* Reads HOST:PORT or [IPV6]:PORT; fails with DK_ERR_USAGE. */
DK_MUST_USE dk_status dk_address_parse(const char *text, dk_address *address);

/* Connects, authenticates both ways and waits for the greeting. */
DK_MUST_USE dk_status dk_remote_connect(const dk_identity *identity, const dk_address *address,
                                        dk_link_capacity capacity, dk_timeout timeout,
                                        dk_link **link, dk_peer *peer);

#endif
