/* SHA-256 digests of what a run starts from. */
#ifndef DK_TRAIN_IDENTITY_H
#define DK_TRAIN_IDENTITY_H

#include <openssl/evp.h>

#include "model/trainable.h"
#include "train/loader.h"

typedef struct dk_digest {
    uint8_t bytes[32];
} dk_digest;

#define dk_fail_digest()                                                                           \
    dk_fail(DK_ERR_SYSTEM, "OpenSSL cannot run SHA-256; check its configuration")

/* Free `context` whatever the result. */
DK_MUST_USE dk_status dk_digest_start(EVP_MD_CTX **context);
/* Leaves the context ready for another. */
DK_MUST_USE dk_status dk_digest_finish(EVP_MD_CTX *context, dk_digest *digest);

/* Of the nodes, their wiring and shapes, and the parameters' present values. */
DK_MUST_USE dk_status dk_identify_model(const dk_trainable *model, dk_digest *digest);
/* Of the count, the shape, and some samples from first to last: reading all would take an epoch. */
DK_MUST_USE dk_status dk_identify_data(const dk_loader *data, dk_digest *digest);

#endif
