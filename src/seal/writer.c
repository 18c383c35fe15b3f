#include <openssl/rand.h>
#include <string.h>

#include "base/memory.h"
#include "base/output_filter.h"
#include "seal/chunks.h"

typedef enum stage { WRITING, FINISHED, FAILED } stage;

typedef struct writer {
    dk_output *output;
    dk_gcm *cipher;
    stage stage;
    size_t index, held;
    uint8_t chunk[DK_STORED_CHUNK_BYTES]; /* held back until it is known whether it is the last */
} writer;

static dk_status refuse_more(void) {
    return dk_fail(DK_ERR_USAGE, "a sealed file takes nothing after its end or a failure");
}

/* A second try after a failure would use the nonce twice. */
static dk_status emit(writer *w, bool is_last) {
    w->stage = FAILED;
    DK_TRY(dk_chunk_transform(w->cipher, DK_GCM_SEAL, w->index, is_last, w->chunk, w->held));
    DK_TRY(dk_output_write_at(w->output, dk_chunk_offset(w->index), w->chunk,
                              w->held + DK_GCM_TAG_BYTES));
    w->index++;
    w->held = 0;
    w->stage = is_last ? FINISHED : WRITING;
    return DK_OK;
}

static dk_status take(void *state, const void *bytes, size_t count) {
    writer *w = state;
    if (w->stage != WRITING)
        return refuse_more();
    for (size_t done = 0; done < count;) {
        if (w->held == DK_CHUNK_BYTES)
            DK_TRY(emit(w, false));
        const size_t taken = DK_MIN(count - done, DK_CHUNK_BYTES - w->held);
        memcpy(w->chunk + w->held, (const uint8_t *)bytes + done, taken);
        w->held += taken;
        done += taken;
    }
    return DK_OK;
}

static dk_status finish(void *state) {
    writer *w = state;
    return w->stage == WRITING ? emit(w, true) : w->stage == FINISHED ? DK_OK : refuse_more();
}

static void release(void *state) {
    writer *w = state;
    dk_gcm_free(w->cipher);
    dk_free_secret(w, sizeof *w);
}

dk_status dk_seal_output(const dk_seal *seal, dk_sealed_kind kind, dk_output *output) {
    writer *w = calloc(1, sizeof *w);
    if (!w)
        return dk_fail_memory();
    w->output = output;
    w->stage = FAILED;
    dk_output_set_filter(output, (dk_output_filter){w, take, finish, release});

    dk_sealed_header header = {
        .version = DK_SEALED_VERSION, .kind = kind, .parties = seal->parties};
    memcpy(header.magic, DK_SEALED_MAGIC, sizeof header.magic);
    if (RAND_bytes(header.salt, sizeof header.salt) != 1)
        return dk_fail(DK_ERR_SYSTEM, "OpenSSL has no random numbers; check its configuration");
    dk_file_key key;
    dk_status status = dk_file_key_derive(seal, &header, &key);
    if (status == DK_OK)
        status = dk_gcm_new(key.bytes, &w->cipher);
    explicit_bzero(&key, sizeof key);
    DK_TRY(status);
    DK_TRY(dk_output_write_at(output, 0, &header, sizeof header));
    w->stage = WRITING;
    return DK_OK;
}
