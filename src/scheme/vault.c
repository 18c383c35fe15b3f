#include "scheme/vault.h"

#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/process.h"
#include "scheme/noise.h"
#include "scheme/scratch.h"

#define CHUNK_BYTES ((size_t)1 << 16)

typedef struct gap {
    size_t offset, bytes;
} gap;

struct dk_vault {
    dk_secret_key key;
    dk_process owner; /* a forked copy would repeat its nonces, in the same file */
    int fd;
    char folder[PATH_MAX];
    pthread_mutex_t lock; /* guards what follows */
    uint64_t serials;
    size_t end;
    gap *gaps; /* pages come in few sizes, so a gap is reused only whole */
    size_t gap_count, gap_capacity;
};

static dk_status open_file(dk_vault *vault, const char *folder) {
    DK_TRY(dk_scratch_file(folder, vault->folder, &vault->fd));
    return dk_secret_key_draw(&vault->key);
}

dk_status dk_vault_open(const char *folder, dk_vault **vault) {
    *vault = calloc(1, sizeof **vault);
    if (!*vault)
        return dk_fail_memory();
    (*vault)->owner = dk_this_process();
    pthread_mutex_init(&(*vault)->lock, NULL);
    const dk_status status = open_file(*vault, folder);
    if (status != DK_OK) {
        dk_vault_close(*vault);
        *vault = NULL;
    }
    return status;
}

void dk_vault_close(dk_vault *vault) {
    if (!vault)
        return;
    if (vault->fd >= 0)
        close(vault->fd);
    pthread_mutex_destroy(&vault->lock);
    free(vault->gaps);
    dk_free_secret(vault, sizeof *vault);
}

static dk_ticket reserve_page(dk_vault *vault, size_t bytes) {
    pthread_mutex_lock(&vault->lock);
    dk_ticket ticket = {.serial = ++vault->serials, .offset = vault->end, .bytes = bytes};
    size_t i = vault->gap_count;
    while (i > 0 && vault->gaps[i - 1].bytes != bytes)
        i--;
    if (i > 0) {
        ticket.offset = vault->gaps[i - 1].offset;
        vault->gaps[i - 1] = vault->gaps[--vault->gap_count];
    } else {
        vault->end += bytes;
    }
    pthread_mutex_unlock(&vault->lock);
    return ticket;
}

void dk_vault_discard(dk_vault *vault, dk_ticket *ticket) {
    if (!ticket->serial)
        return;
    pthread_mutex_lock(&vault->lock);
    if (dk_reserve(&vault->gaps, &vault->gap_capacity, vault->gap_count + 1, sizeof(gap)))
        vault->gaps[vault->gap_count++] = (gap){ticket->offset, ticket->bytes};
    pthread_mutex_unlock(&vault->lock);
    *ticket = (dk_ticket){0};
}

/* Free `cipher` whatever the result. */
static dk_status start_cipher(const dk_vault *vault, const dk_ticket *ticket,
                              dk_gcm_direction direction, dk_gcm **cipher) {
    dk_gcm_message message = {.direction = direction};
    memcpy(message.nonce, &ticket->serial, sizeof ticket->serial);
    DK_TRY(dk_gcm_new(vault->key.bytes, cipher));
    return dk_gcm_begin(*cipher, &message);
}

static dk_status seal(dk_vault *vault, dk_gcm *cipher, const uint8_t *secret, dk_ticket *ticket) {
    uint8_t chunk[CHUNK_BYTES];
    for (size_t done = 0; done < ticket->bytes; done += CHUNK_BYTES) {
        const size_t length = DK_MIN(ticket->bytes - done, CHUNK_BYTES);
        DK_TRY(dk_gcm_update(cipher, secret + done, chunk, length));
        errno = ENOSPC; /* what a short write means */
        if (pwrite(vault->fd, chunk, length, (off_t)(ticket->offset + done)) != (ssize_t)length)
            return dk_fail_errno(DK_ERR_SYSTEM, "cannot write to %s (see --scratch)",
                                 vault->folder);
    }
    return dk_gcm_end(cipher, ticket->tag);
}

dk_status dk_vault_put(dk_vault *vault, const void *secret, size_t bytes, dk_ticket *ticket) {
    DK_TRY(dk_refuse_forked_copy(vault->owner));
    *ticket = reserve_page(vault, bytes);
    dk_gcm *cipher = NULL;
    dk_status status = start_cipher(vault, ticket, DK_GCM_SEAL, &cipher);
    if (status == DK_OK)
        status = seal(vault, cipher, secret, ticket);
    dk_gcm_free(cipher);
    if (status != DK_OK)
        dk_vault_discard(vault, ticket);
    return status;
}

static dk_status unseal(dk_vault *vault, dk_gcm *cipher, dk_ticket ticket, uint8_t *secret) {
    for (size_t done = 0; done < ticket.bytes; done += CHUNK_BYTES) {
        const size_t length = DK_MIN(ticket.bytes - done, CHUNK_BYTES);
        uint8_t *chunk = secret + done;
        const ssize_t got = pread(vault->fd, chunk, length, (off_t)(ticket.offset + done));
        if (got < 0)
            return dk_fail_errno(DK_ERR_SYSTEM, "cannot read from %s", vault->folder);
        if ((size_t)got < length)
            return DK_ERR_INTEGRITY;
        DK_TRY(dk_gcm_update(cipher, chunk, chunk, length));
    }
    return dk_gcm_end(cipher, ticket.tag);
}

dk_status dk_vault_read(dk_vault *vault, const dk_ticket *ticket, void *secret) {
    dk_gcm *cipher = NULL;
    dk_status status = start_cipher(vault, ticket, DK_GCM_OPEN, &cipher);
    if (status == DK_OK)
        status = unseal(vault, cipher, *ticket, secret);
    dk_gcm_free(cipher);
    if (status != DK_OK)
        memset(secret, 0, ticket->bytes);
    if (status == DK_ERR_INTEGRITY)
        dk_set_error("a sealed page in %s was changed, swapped or replayed; give --scratch a "
                     "folder on a sound disk",
                     vault->folder);
    return status;
}
