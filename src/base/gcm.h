/* AES-256-GCM, for sealed files, the vault and messages between ranks. A message is a dk_gcm_begin,
 * any number of dk_gcm_update, and a dk_gcm_end. The caller never repeats a nonce under one key. */
#ifndef DK_BASE_GCM_H
#define DK_BASE_GCM_H

#include "base/status.h"

#define DK_GCM_KEY_BYTES 32
#define DK_GCM_NONCE_BYTES 12
#define DK_GCM_TAG_BYTES ((size_t)16)

typedef struct dk_gcm dk_gcm;

typedef enum dk_gcm_direction { DK_GCM_OPEN, DK_GCM_SEAL } dk_gcm_direction;

typedef struct dk_gcm_message {
    dk_gcm_direction direction;
    const uint8_t *key; /* NULL for the last one given */
    uint8_t nonce[DK_GCM_NONCE_BYTES];
    const void *associated; /* authenticated, and not part of the message */
    size_t associated_bytes;
} dk_gcm_message;

/* `key` may be NULL if each message gives its own. Free `gcm` whatever the result. */
DK_MUST_USE dk_status dk_gcm_new(const uint8_t *key, dk_gcm **gcm);
void dk_gcm_free(dk_gcm *gcm);

DK_MUST_USE dk_status dk_gcm_begin(dk_gcm *gcm, const dk_gcm_message *message);
/* `to` may be `from`. When opening, `from` is read twice, so nobody else may be able to change it.
 */
DK_MUST_USE dk_status dk_gcm_update(dk_gcm *gcm, const void *from, void *to, size_t bytes);
/* Writes the tag when sealing. When opening, a wrong tag is DK_ERR_INTEGRITY, and nothing that was
 * opened may be used. */
DK_MUST_USE dk_status dk_gcm_end(dk_gcm *gcm, uint8_t tag[DK_GCM_TAG_BYTES]);

#endif
