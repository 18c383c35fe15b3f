/* Secrets kept outside trusted memory: pages in a nameless file, under AES-256-GCM. The key lives
 * only in this process, so the file is worthless after a restart. Safe from several threads. */
#ifndef DK_SCHEME_VAULT_H
#define DK_SCHEME_VAULT_H

#include "base/gcm.h"

typedef struct dk_vault dk_vault;

/* Stays in trusted memory. The serial is the page's nonce and is never used again, so a changed,
 * swapped or replayed page fails its tag. */
typedef struct dk_ticket {
    uint64_t serial;
    size_t offset, bytes;
    uint8_t tag[DK_GCM_TAG_BYTES];
} dk_ticket;

/* `folder` may be NULL for $TMPDIR, else /var/tmp. */
DK_MUST_USE dk_status dk_vault_open(const char *folder, dk_vault **vault);
void dk_vault_close(dk_vault *vault);

DK_MUST_USE dk_status dk_vault_put(dk_vault *vault, const void *secret, size_t bytes,
                                   dk_ticket *ticket);
/* A page that was tampered with fails with DK_ERR_INTEGRITY and leaves zeros. */
DK_MUST_USE dk_status dk_vault_read(dk_vault *vault, const dk_ticket *ticket, void *secret);
/* Frees the page's space, and empties the ticket. An empty ticket is ignored. */
void dk_vault_discard(dk_vault *vault, dk_ticket *ticket);

#endif
