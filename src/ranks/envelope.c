#include "ranks/envelope.h"

#include <openssl/evp.h>
#include <string.h>

#include "base/cursor.h"

/* The nonce is the message's number, so no two under one key share it. */
static dk_status begin(dk_gcm *cipher, dk_flow *flow, const dk_occasion *occasion,
                       dk_gcm_direction direction, size_t bytes) {
    if (flow->key_bytes >= DK_BYTES_PER_KEY) {
        if (!EVP_Digest(flow->key, sizeof flow->key, flow->key, NULL, EVP_sha256(), NULL))
            return dk_fail(DK_ERR_SYSTEM, "OpenSSL could not compute SHA-256");
        flow->key_bytes = 0;
    }
    flow->key_bytes += bytes;

    const uint64_t numbers[] = {flow->sender,  flow->receiver,  occasion->step,
                                occasion->sum, occasion->count, occasion->width};
    uint8_t bound[sizeof numbers + sizeof occasion->job];
    dk_writer writer = {.at = bound, .left = sizeof bound};
    for (size_t i = 0; i < sizeof numbers / sizeof *numbers; i++)
        dk_write_uint(&writer, numbers[i], sizeof *numbers);
    dk_write_bytes(&writer, occasion->job, sizeof occasion->job);

    dk_gcm_message message = {direction, flow->key, .associated = bound, sizeof bound};
    dk_write_uint(&(dk_writer){.at = message.nonce, .left = sizeof message.nonce}, flow->sequence++,
                  8);
    return dk_gcm_begin(cipher, &message);
}

dk_status dk_envelope_seal(dk_gcm *cipher, dk_flow *flow, const dk_occasion *occasion,
                           const dk_piece pieces[2], uint8_t *envelope) {
    const size_t bytes = pieces[0].bytes + pieces[1].bytes;
    DK_TRY(begin(cipher, flow, occasion, DK_GCM_SEAL, bytes));
    DK_TRY(dk_gcm_update(cipher, pieces[0].at, envelope, pieces[0].bytes));
    DK_TRY(dk_gcm_update(cipher, pieces[1].at, envelope + pieces[0].bytes, pieces[1].bytes));
    return dk_gcm_end(cipher, envelope + bytes);
}

dk_status dk_envelope_open(dk_gcm *cipher, dk_flow *flow, const dk_occasion *occasion,
                           const uint8_t *envelope, dk_piece contents) {
    /* GCM reads its input twice, so it must not be where the carrier could still change it. */
    uint8_t tag[DK_GCM_TAG_BYTES];
    memcpy(contents.at, envelope, contents.bytes);
    memcpy(tag, envelope + contents.bytes, sizeof tag);
    DK_TRY(begin(cipher, flow, occasion, DK_GCM_OPEN, contents.bytes));
    DK_TRY(dk_gcm_update(cipher, contents.at, contents.at, contents.bytes));
    const dk_status status = dk_gcm_end(cipher, tag);
    return status == DK_ERR_INTEGRITY ? dk_fail_tampering(flow->sender) : status;
}
