/* A model is hashed as it was loaded, written out again with its external data inside. That is the
 * file's own SHA-256 if the onnx package saved it as one file. */
#include <openssl/evp.h>

#include "model/model.h"
#include "serve/attest.h"

typedef struct hasher {
    ProtobufCBuffer buffer;
    EVP_MD_CTX *context;
    bool good;
} hasher;

static void hash_more(ProtobufCBuffer *buffer, size_t count, const uint8_t *bytes) {
    hasher *self = (hasher *)buffer;
    self->good = self->good && EVP_DigestUpdate(self->context, bytes, count);
}

/* Hashing the file would let a host show one file to the hash and another to the loader. */
dk_status dk_model_hash(const dk_model *model, dk_hex32 *hash) {
    hasher self = {{hash_more}, EVP_MD_CTX_new(), false};
    uint8_t digest[32];
    self.good = self.context && EVP_DigestInit(self.context, EVP_sha256());
    onnx__model_proto__pack_to_buffer(model->proto, &self.buffer);
    self.good = self.good && EVP_DigestFinal(self.context, digest, NULL);
    EVP_MD_CTX_free(self.context);
    if (!self.good)
        return dk_fail(DK_ERR_SYSTEM, "OpenSSL could not hash the model");
    dk_hex_write(digest, sizeof digest, hash->text);
    return DK_OK;
}
