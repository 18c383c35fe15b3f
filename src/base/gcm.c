#include "base/gcm.h"

#include <limits.h>
#include <openssl/evp.h>
#include <stdbool.h>

static EVP_CIPHER_CTX *context_of(dk_gcm *gcm) {
    return (EVP_CIPHER_CTX *)gcm;
}

static dk_status check(bool done) {
    return done ? DK_OK
                : dk_fail(DK_ERR_SYSTEM, "OpenSSL cannot run AES-256-GCM; check its configuration");
}

dk_status dk_gcm_new(const uint8_t *key, dk_gcm **gcm) {
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    *gcm = (dk_gcm *)context;
    if (!context)
        return dk_fail_memory();
    return check(EVP_CipherInit_ex(context, EVP_aes_256_gcm(), NULL, key, NULL, 1) == 1);
}

void dk_gcm_free(dk_gcm *gcm) {
    EVP_CIPHER_CTX_free(context_of(gcm));
}

dk_status dk_gcm_begin(dk_gcm *gcm, const dk_gcm_message *message) {
    DK_TRY(check(EVP_CipherInit_ex(context_of(gcm), NULL, NULL, message->key, message->nonce,
                                   message->direction == DK_GCM_SEAL) == 1));
    return dk_gcm_update(gcm, message->associated, NULL, message->associated_bytes);
}

dk_status dk_gcm_update(dk_gcm *gcm, const void *from, void *to, size_t bytes) {
    return check(bytes == 0 || (bytes <= INT_MAX && EVP_CipherUpdate(context_of(gcm), to, &(int){0},
                                                                     from, (int)bytes) == 1));
}

dk_status dk_gcm_end(dk_gcm *gcm, uint8_t tag[DK_GCM_TAG_BYTES]) {
    EVP_CIPHER_CTX *context = context_of(gcm);
    if (EVP_CIPHER_CTX_is_encrypting(context))
        return check(EVP_CipherFinal_ex(context, tag, &(int){0}) == 1 &&
                     EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, DK_GCM_TAG_BYTES, tag) ==
                         1);
    DK_TRY(check(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, DK_GCM_TAG_BYTES, tag) == 1));
    if (EVP_CipherFinal_ex(context, tag, &(int){0}) != 1)
        return dk_fail(DK_ERR_INTEGRITY, "an encrypted message was changed");
    return DK_OK;
}
