#include "scheme/vault.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <openssl/evp.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/process.h"
#include "scheme/noise.h"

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
    if (!folder)
        folder = getenv("TMPDIR");
    (void)snprintf(vault->folder, sizeof vault->folder, "%s",
                   folder && *folder ? folder : "/var/tmp");
    char path[PATH_MAX + 32];
    (void)snprintf(path, sizeof path, "%s/darknight-XXXXXX", vault->folder);
    vault->fd = mkostemp(path, O_CLOEXEC);
    if (vault->fd < 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot make a file in %s (see --scratch)",
                             vault->folder);
    unlink(path);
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

static dk_status cipher_failed(void) {
    return dk_fail(DK_ERR_SYSTEM, "OpenSSL cannot run AES-256-GCM; check its configuration");
}

static bool start_cipher(EVP_CIPHER_CTX *cipher, const dk_vault *vault, const dk_ticket *ticket,
                         bool encrypt) {
    uint8_t nonce[12] = {0};
    memcpy(nonce, &ticket->serial, sizeof ticket->serial);
    return cipher && EVP_CipherInit_ex(cipher, EVP_aes_256_gcm(), NULL, vault->key.bytes, nonce,
                                       encrypt) == 1;
}

static dk_status seal(dk_vault *vault, EVP_CIPHER_CTX *cipher, const uint8_t *secret,
                      dk_ticket *ticket) {
    uint8_t chunk[CHUNK_BYTES];
    int made = 0;
    if (!start_cipher(cipher, vault, ticket, true))
        return cipher_failed();
    for (size_t done = 0; done < ticket->bytes; done += CHUNK_BYTES) {
        const int length = (int)DK_MIN(ticket->bytes - done, CHUNK_BYTES);
        if (EVP_EncryptUpdate(cipher, chunk, &made, secret + done, length) != 1)
            return cipher_failed();
        errno = ENOSPC; /* what a short write means */
        if (pwrite(vault->fd, chunk, (size_t)length, (off_t)(ticket->offset + done)) != length)
            return dk_fail_errno(DK_ERR_SYSTEM, "cannot write to %s (see --scratch)",
                                 vault->folder);
    }
    if (EVP_EncryptFinal_ex(cipher, chunk, &made) != 1 ||
        EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_AEAD_GET_TAG, sizeof ticket->tag, ticket->tag) != 1)
        return cipher_failed();
    return DK_OK;
}

dk_status dk_vault_put(dk_vault *vault, const void *secret, size_t bytes, dk_ticket *ticket) {
    DK_TRY(dk_refuse_forked_copy(vault->owner));
    *ticket = reserve_page(vault, bytes);
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    const dk_status status = seal(vault, cipher, secret, ticket);
    EVP_CIPHER_CTX_free(cipher);
    if (status != DK_OK)
        dk_vault_discard(vault, ticket);
    return status;
}

static dk_status unseal(dk_vault *vault, EVP_CIPHER_CTX *cipher, dk_ticket ticket,
                        uint8_t *secret) {
    int made = 0;
    if (!start_cipher(cipher, vault, &ticket, false) ||
        EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_AEAD_SET_TAG, sizeof ticket.tag, ticket.tag) != 1)
        return cipher_failed();
    bool whole = true;
    for (size_t done = 0; whole && done < ticket.bytes; done += CHUNK_BYTES) {
        const int length = (int)DK_MIN(ticket.bytes - done, CHUNK_BYTES);
        uint8_t *chunk = secret + done;
        const ssize_t got = pread(vault->fd, chunk, (size_t)length, (off_t)(ticket.offset + done));
        if (got < 0)
            return dk_fail_errno(DK_ERR_SYSTEM, "cannot read from %s", vault->folder);
        whole = got == length && EVP_DecryptUpdate(cipher, chunk, &made, chunk, length) == 1;
    }
    if (!whole || EVP_DecryptFinal_ex(cipher, secret, &made) != 1)
        return dk_fail(DK_ERR_INTEGRITY,
                       "a sealed page in %s was changed, swapped or replayed; give --scratch a "
                       "folder on a sound disk",
                       vault->folder);
    return DK_OK;
}

dk_status dk_vault_read(dk_vault *vault, const dk_ticket *ticket, void *secret) {
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    const dk_status status = unseal(vault, cipher, *ticket, secret);
    EVP_CIPHER_CTX_free(cipher);
    if (status != DK_OK)
        memset(secret, 0, ticket->bytes);
    return status;
}
