/* Signed Diffie-Hellman between two ranks. Both send a hello, and then a proof: a signature of
 * both hellos, the round and the sender's end. HKDF-SHA-256 over the same text gives one key for
 * each direction. A rank meets those that it talks to in the rounds of a sum. */
#ifndef DK_RANKS_HANDSHAKE_H
#define DK_RANKS_HANDSHAKE_H

#include "ranks/keyring.h"

#define DK_HELLO_BYTES 88
#define DK_PROOF_BYTES 64
#define DK_LINK_KEY_BYTES 32

/* This rank's side of all its handshakes in one job. */
typedef struct dk_greeter {
    const dk_keyring *keyring;
    size_t count;
    EVP_PKEY *ephemeral;
    uint8_t hello[DK_HELLO_BYTES];
} dk_greeter;

/* One handshake. Two ranks may hold several, which differ in their round or their ends. */
typedef struct dk_meeting {
    size_t peer;
    uint8_t round;
    uint8_t end;                   /* ours: 0 or 1, and the peer's is the other */
    uint8_t hello[DK_HELLO_BYTES]; /* the peer's, as it arrived */
} dk_meeting;

typedef struct dk_link_keys {
    uint8_t sending[DK_LINK_KEY_BYTES], receiving[DK_LINK_KEY_BYTES];
} dk_link_keys;

/* Close the greeter whatever the result. */
DK_MUST_USE dk_status dk_greeter_open(const dk_keyring *keyring, size_t rank, size_t count,
                                      dk_greeter *greeter);
void dk_greeter_close(dk_greeter *greeter);

/* Checks the peer's hello, and signs both. */
DK_MUST_USE dk_status dk_handshake_prove(const dk_greeter *greeter, const dk_meeting *meeting,
                                         uint8_t proof[DK_PROOF_BYTES]);
/* Checks the peer's proof. */
DK_MUST_USE dk_status dk_handshake_finish(const dk_greeter *greeter, const dk_meeting *meeting,
                                          const uint8_t proof[DK_PROOF_BYTES], dk_link_keys *keys);

#endif
