/* Format 1 of sealed files: the header below, little-endian, then chunks.
 *
 * The file's key is HKDF-SHA256 of the two keys' X25519 secret, with the header's salt, and the 88
 * bytes before that as info. Either private key thus opens a file, past ones too, and nobody else
 * can make one.
 *
 * The content is cut into chunks of DK_CHUNK_BYTES; the last may be shorter, and is empty only if
 * the content is. Each is stored under AES-256-GCM, followed by its tag. As in the STREAM
 * construction, the nonce is the chunk's number from 0, in 11 big-endian bytes, then a byte that is
 * 1 for the last chunk and otherwise 0.
 *
 * A result or checkpoint holds the plain file. data/bundle.h describes the other kinds. */
#ifndef DK_SEAL_CHUNKS_H
#define DK_SEAL_CHUNKS_H

#include "base/gcm.h"
#include "seal/sealed.h"

#define DK_SEALED_VERSION 1
#define DK_CHUNK_BYTES ((size_t)16384)
#define DK_STORED_CHUNK_BYTES (DK_CHUNK_BYTES + DK_GCM_TAG_BYTES)

/* As stored. */
typedef struct dk_sealed_header {
    char magic[sizeof DK_SEALED_MAGIC - 1];
    uint32_t version, kind;
    dk_parties parties;
    uint8_t salt[32];
} dk_sealed_header;

_Static_assert(sizeof(dk_sealed_header) == 120 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
               "sealed files hold structures and floats as they are in memory");

typedef struct dk_file_key {
    uint8_t bytes[DK_GCM_KEY_BYTES];
} dk_file_key;

/* The key depends on every byte of the header. */
DK_MUST_USE dk_status dk_file_key_derive(const dk_seal *seal, const dk_sealed_header *header,
                                         dk_file_key *key);

/* Seals or opens `bytes` of a chunk in place; its tag follows them. Fails as dk_gcm_end does. */
DK_MUST_USE dk_status dk_chunk_transform(dk_gcm *cipher, dk_gcm_direction direction, size_t index,
                                         bool is_last, uint8_t *chunk, size_t bytes);

static inline size_t dk_chunk_offset(size_t index) {
    return sizeof(dk_sealed_header) + index * DK_STORED_CHUNK_BYTES;
}

#endif
