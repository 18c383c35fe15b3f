#include "seal/chunks.h"

#include <openssl/evp.h>
#include <openssl/kdf.h>

dk_status dk_file_key_derive(const dk_seal *seal, const dk_sealed_header *header,
                             dk_file_key *key) {
    EVP_PKEY_CTX *hkdf = EVP_PKEY_CTX_new_id(EVP_PKEY_HKDF, NULL);
    const bool derived =
        hkdf && EVP_PKEY_derive_init(hkdf) == 1 &&
        EVP_PKEY_CTX_set_hkdf_md(hkdf, EVP_sha256()) == 1 &&
        EVP_PKEY_CTX_set1_hkdf_key(hkdf, seal->secret, sizeof seal->secret) == 1 &&
        EVP_PKEY_CTX_set1_hkdf_salt(hkdf, header->salt, sizeof header->salt) == 1 &&
        EVP_PKEY_CTX_add1_hkdf_info(hkdf, (const uint8_t *)header,
                                    offsetof(dk_sealed_header, salt)) == 1 &&
        EVP_PKEY_derive(hkdf, key->bytes, &(size_t){sizeof key->bytes}) == 1;
    EVP_PKEY_CTX_free(hkdf);
    return derived ? DK_OK
                   : dk_fail(DK_ERR_SYSTEM, "OpenSSL cannot run HKDF; check its configuration");
}

dk_status dk_chunk_transform(dk_gcm *cipher, dk_gcm_direction direction, size_t index, bool is_last,
                             uint8_t *chunk, size_t bytes) {
    /* The STREAM construction: the nonce ties a chunk to its place, and marks the file's end. */
    dk_gcm_message message = {.direction = direction, .nonce[11] = is_last};
    for (size_t i = 0; i < sizeof(uint64_t); i++)
        message.nonce[10 - i] = (uint8_t)((uint64_t)index >> (8 * i));
    DK_TRY(dk_gcm_begin(cipher, &message));
    DK_TRY(dk_gcm_update(cipher, chunk, chunk, bytes));
    return dk_gcm_end(cipher, chunk + bytes);
}
