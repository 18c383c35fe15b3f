#include "scheme/noise.h"

#include <gcrypt.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/process.h"
#include "scheme/gaussian/float_kernels.h"
#include "scheme/kernels.h"

#define BLOCK_WORDS 1024

struct dk_noise {
    /* Residues not yet handed out are block[next .. end). */
    uint32_t block[BLOCK_WORDS];
    size_t next, end;
    gcry_cipher_hd_t cipher; /* over twice as fast as OpenSSL 3.0's on a CPU with VAES */
    const dk_blind_kernels *kernels;
    dk_process owner;
};

static dk_status cipher_failed(void) {
    return dk_fail(DK_ERR_SYSTEM, "libgcrypt cannot run AES-256-CTR; check its configuration");
}

dk_status dk_secret_key_draw(dk_secret_key *key) {
    if (getentropy(key->bytes, sizeof key->bytes) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "the operating system gives no random key");
    return DK_OK;
}

dk_status dk_noise_replay(dk_noise *noise, const dk_secret_key *key) {
    static const uint8_t counter[16] = {0};
    DK_TRY(dk_refuse_forked_copy(noise->owner));
    noise->next = noise->end = 0;
    if (gcry_cipher_setkey(noise->cipher, key->bytes, sizeof key->bytes) != 0 ||
        gcry_cipher_setctr(noise->cipher, counter, sizeof counter) != 0)
        return cipher_failed();
    return DK_OK;
}

dk_status dk_noise_rekey(dk_noise *noise) {
    dk_secret_key key;
    DK_TRY(dk_secret_key_draw(&key));
    const dk_status status = dk_noise_replay(noise, &key);
    explicit_bzero(&key, sizeof key);
    return status;
}

/* All that libgcrypt needs of us. The rest of its set-up is left to the host program. */
static void start_libgcrypt(void) {
    (void)gcry_check_version(NULL);
}

dk_status dk_noise_new(dk_noise **noise) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start_libgcrypt);
    dk_noise *made = *noise = dk_alloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->kernels = dk_blind_kernels_pick();
    made->cipher = NULL;
    made->owner = dk_this_process();
    const bool ready =
        gcry_cipher_open(&made->cipher, GCRY_CIPHER_AES256, GCRY_CIPHER_MODE_CTR, 0) == 0;
    const dk_status status = ready ? dk_noise_rekey(made) : cipher_failed();
    if (status != DK_OK) {
        dk_noise_free(made);
        *noise = NULL;
    }
    return status;
}

void dk_noise_free(dk_noise *noise) {
    if (noise)
        gcry_cipher_close(noise->cipher);
    dk_free_secret(noise, sizeof *noise);
}

dk_status dk_noise_bytes(dk_noise *noise, void *bytes, size_t count) {
    static const _Alignas(DK_ALIGNMENT) uint8_t zeros[BLOCK_WORDS * sizeof(uint32_t)] = {0};
    DK_TRY(dk_refuse_forked_copy(noise->owner));
    for (size_t done = 0; done < count; done += sizeof zeros) {
        const size_t wanted = DK_MIN(count - done, sizeof zeros);
        if (gcry_cipher_encrypt(noise->cipher, (uint8_t *)bytes + done, wanted, zeros, wanted) != 0)
            return cipher_failed();
    }
    return DK_OK;
}

dk_status dk_noise_residues(dk_noise *noise, uint32_t *residues, size_t count) {
    DK_TRY(dk_refuse_forked_copy(noise->owner));
    while (count > 0) {
        size_t taken = DK_MIN(count, noise->end - noise->next);
        if (taken > 0) {
            memcpy(residues, noise->block + noise->next, taken * sizeof *residues);
            noise->next += taken;
        } else {
            DK_TRY(dk_noise_bytes(noise, noise->block, sizeof noise->block));
            if (count >= BLOCK_WORDS) {
                taken = noise->kernels->keep_residues(noise->block, BLOCK_WORDS, residues);
            } else {
                noise->next = 0;
                noise->end = noise->kernels->keep_residues(noise->block, BLOCK_WORDS, noise->block);
            }
        }
        residues += taken;
        count -= taken;
    }
    return DK_OK;
}

dk_status dk_noise_uniform(dk_noise *noise, double *values, size_t count) {
    DK_TRY(dk_noise_bytes(noise, values, count * sizeof *values));
    for (size_t i = 0; i < count; i++) {
        uint64_t bits = 0;
        memcpy(&bits, &values[i], sizeof bits);
        values[i] = ((double)(int64_t)(bits >> 12) + 0.5) * 0x1p-52;
    }
    return DK_OK;
}

/* Marsaglia's polar method, which takes two uniform numbers to two normal ones or to none. */
dk_status dk_noise_normal(dk_noise *noise, double mean, double deviation, double *values,
                          size_t count) {
    enum { PAIRS = 256 };
    double uniform[2 * PAIRS] = {0}, squares[PAIRS] = {0};
    for (size_t done = 0; done < count;) {
        const size_t drawn = DK_MIN(PAIRS, count - done);
        DK_TRY(dk_noise_uniform(noise, uniform, 2 * drawn));
        size_t kept = 0;
        for (size_t i = 0; i < drawn; i++) {
            const double x = 2 * uniform[2 * i] - 1, y = 2 * uniform[2 * i + 1] - 1;
            uniform[2 * kept] = x;
            uniform[2 * kept + 1] = y;
            squares[kept] = x * x + y * y;
            kept += squares[kept] < 1;
        }
        DK_SIMD_PICK(dk_float_kernels)->stretch(squares, kept);
        const size_t taken = DK_MIN(2 * kept, count - done);
        for (size_t i = 0; i < taken; i++)
            values[done + i] = mean + uniform[i] * (deviation * squares[i / 2]);
        done += taken;
    }
    explicit_bzero(squares, sizeof squares);
    explicit_bzero(uniform, sizeof uniform);
    return DK_OK;
}
