/* Workers that are already running, reached over TLS 1.3 with both ends pinned. */
#ifndef DK_WIRE_REMOTE_H
#define DK_WIRE_REMOTE_H

#include "wire/link.h"

/* Our private key and the public keys of the peers that we accept. Safe from several threads. */
typedef struct dk_identity dk_identity;

/* Each of `trust` is a file of one or more public keys, or a folder of *.pub files. */
DK_MUST_USE dk_status dk_identity_load(const char *key_path, const char *const *trust,
                                       size_t trust_count, dk_identity **identity);
void dk_identity_free(dk_identity *identity);

typedef struct dk_address {
    char host[256]; /* lower case; an IPv6 address without its brackets */
    char port[6];
} dk_address;

/* Reads HOST:PORT or [IPV6]:PORT; fails with DK_ERR_USAGE. */
DK_MUST_USE dk_status dk_address_parse(const char *text, dk_address *address);

/* Who answered. One key, or one machine, under two names is still one party. */
typedef struct dk_peer {
    char fingerprint[72]; /* of its key, as `darknight keygen` prints it */
    char ip[64];          /* numeric, with IPv4-mapped addresses as IPv4 */
} dk_peer;

/* Connects, authenticates both ways and waits for the greeting. */
DK_MUST_USE dk_status dk_remote_connect(const dk_identity *identity, const dk_address *address,
                                        dk_link_capacity capacity, dk_timeout timeout,
                                        dk_link **link, dk_peer *peer);

#endif
