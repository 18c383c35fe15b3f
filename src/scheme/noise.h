/* All secret randomness: AES-256-CTR under a key from the operating system. Nothing can seed it. */
#ifndef DK_SCHEME_NOISE_H
#define DK_SCHEME_NOISE_H

#include "base/status.h"

/* One stream, for one thread at a time. In a forked process every use of it fails. */
typedef struct dk_noise dk_noise;

typedef struct dk_secret_key {
    uint8_t bytes[32];
} dk_secret_key;

DK_MUST_USE dk_status dk_secret_key_draw(dk_secret_key *key);

DK_MUST_USE dk_status dk_noise_new(dk_noise **noise);
void dk_noise_free(dk_noise *noise);

/* Starts a new stream under a fresh key. */
DK_MUST_USE dk_status dk_noise_rekey(dk_noise *noise);
/* Starts the stream of a drawn key again: a one-time pad is stored as its key. */
DK_MUST_USE dk_status dk_noise_replay(dk_noise *noise, const dk_secret_key *key);

DK_MUST_USE dk_status dk_noise_bytes(dk_noise *noise, void *bytes, size_t count);
/* Uniform in [0, DK_MODULUS), by rejection. The values do not depend on how draws are split. */
DK_MUST_USE dk_status dk_noise_residues(dk_noise *noise, uint32_t *residues, size_t count);
/* Uniform in (0, 1). */
DK_MUST_USE dk_status dk_noise_uniform(dk_noise *noise, double *values, size_t count);
DK_MUST_USE dk_status dk_noise_normal(dk_noise *noise, double mean, double deviation,
                                      double *values, size_t count);

#endif
