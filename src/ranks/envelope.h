/* AES-256-GCM for the messages that one rank sends to another. A message is its ciphertext and
 * tag. Its number in the flow is the nonce, and the tag also covers the sender, the receiver and
 * the occasion, so one that is changed, replayed or reordered is never used. */
#ifndef DK_RANKS_ENVELOPE_H
#define DK_RANKS_ENVELOPE_H

#include "base/gcm.h"
#include "ranks/handshake.h"

#define DK_JOB_DIGEST_BYTES 32

/* What both ends must hold true of a message. It is authenticated, and never sent. */
typedef struct dk_occasion {
    uint64_t step;
    uint64_t sum;          /* how many came before, in this run */
    uint64_t count, width; /* of the whole sum */
    uint8_t job[DK_JOB_DIGEST_BYTES];
} dk_occasion;

/* One direction of a link, at one of its ends. */
typedef struct dk_flow {
    size_t sender, receiver;
    uint8_t key[DK_LINK_KEY_BYTES];
    uint64_t sequence;
    size_t key_bytes; /* that have passed under this key */
} dk_flow;

/* A key gives way to its hash after this much, far below what GCM allows. */
#define DK_BYTES_PER_KEY ((size_t)1 << 30)

typedef struct dk_piece {
    uint8_t *at;
    size_t bytes;
} dk_piece;

/* Writes the two pieces encrypted, and a tag. */
DK_MUST_USE dk_status dk_envelope_seal(dk_gcm *cipher, dk_flow *flow, const dk_occasion *occasion,
                                       const dk_piece pieces[2], uint8_t *envelope);
/* Fails with DK_ERR_INTEGRITY, and then `contents` must not be used. */
DK_MUST_USE dk_status dk_envelope_open(dk_gcm *cipher, dk_flow *flow, const dk_occasion *occasion,
                                       const uint8_t *envelope, dk_piece contents);

#define dk_fail_tampering(sender)                                                                  \
    dk_fail(DK_ERR_INTEGRITY,                                                                      \
            "a message from rank %zu was changed, replayed or lost on its way; check the network " \
            "between the ranks",                                                                   \
            (sender))

#endif
