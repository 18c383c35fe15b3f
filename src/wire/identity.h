/* Ed25519 keys in PEM files, and the TLS settings that pin them. */
#ifndef DK_WIRE_IDENTITY_H
#define DK_WIRE_IDENTITY_H

#include <limits.h>
#include <openssl/types.h>
#include <stdbool.h>

#include "base/status.h"

/* Our private key and the public keys of the peers that we accept. Safe from several threads. */
typedef struct dk_identity dk_identity;

/* Each of `trust` is a file of one or more public keys, or a folder of *.pub files. */
DK_MUST_USE dk_status dk_identity_load(const char *key_path, const char *const *trust,
                                       size_t trust_count, dk_identity **identity);
void dk_identity_free(dk_identity *identity);

/* Who answered. One key, or one machine, under two names is still one party. */
typedef struct dk_peer {
    char fingerprint[72]; /* of its key, as `darknight keygen` prints it */
    char ip[64];          /* numeric, with IPv4-mapped addresses as IPv4 */
} dk_peer;

#define DK_FINGERPRINT_BYTES sizeof(((dk_peer *)0)->fingerprint)

/* NAME in $XDG_CONFIG_HOME/darknight, or else in ~/.config/darknight. */
DK_MUST_USE dk_status dk_config_path(const char *name, char path[PATH_MAX]);

/* Writes a new pair of keys, unless either file exists. */
DK_MUST_USE dk_status dk_key_generate(const char *private_path, const char *public_path,
                                      char fingerprint[DK_FINGERPRINT_BYTES]);

/* False for any but an Ed25519 key. */
bool dk_key_fingerprint(const EVP_PKEY *key, char text[DK_FINGERPRINT_BYTES]);

/* Reads a private key, which the option `flag` names. Free `key` whatever the result. */
DK_MUST_USE dk_status dk_key_load(const char *path, const char *flag, EVP_PKEY **key,
                                  char fingerprint[DK_FINGERPRINT_BYTES]);

const char *dk_identity_fingerprint(const dk_identity *identity);

/* As dk_identity_load, but with no key of our own: good only for dk_identity_trusted. */
DK_MUST_USE dk_status dk_identity_load_trusted(const char *const *trust, size_t trust_count,
                                               dk_identity **identity);
/* The fingerprint of a key that we accept; NULL past the last. */
const char *dk_identity_trusted(const dk_identity *identity, size_t index);

/* For either end of a connection. The app data of each SSL must be a dk_peer, which gets the
 * fingerprint of the key that the peer shows, trusted or not. */
SSL_CTX *dk_identity_context(const dk_identity *identity);

#endif
