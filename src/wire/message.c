/* The protocol's transports, messages and headers.
 *
 * A local link is a Unix socket for headers and weights, and two sealed memfds for shares and
 * results; the worker cannot write the request region. A remote link is TLS 1.3, and payloads
 * follow their headers. Each end shows an Ed25519 key in a self-signed certificate, and only the
 * key counts. Sessions are not resumed. link_dir.c gives the handshake of a link folder.
 *
 *   request     uses                               payload           answer
 *   1 offer     handle, numbers, geometry, digest  none              2 ready, or 3 missing
 *   2 upload                                       missing weights   2 ready
 *   3 forward   handle, items, slot                inputs            4 result: the outputs
 *   4 gradient  numbers, geometry, items, slot     output gradients, 4 result: the weight gradient,
 *                                                  then inputs       summed over the items
 *   5 attach    digest                             none              2 ready, or 3 missing
 *
 * "Missing" says that the worker lacks the weights, or cannot use the link folder. Answer 1 is the
 * greeting, which names the device and the worker's features. Attach goes only to a worker that
 * announced it, so released workers keep working. Answer 5, failure, may replace any other, and
 * ends the link. A worker checks each size against the geometry and its memory limit before it
 * reads a payload.
 *
 * A handle names a layer, and an offer replaces its earlier one. A forward request with a nonzero
 * slot makes the worker keep its inputs; a gradient request with that slot uses and drops them, and
 * sends none. Handles and slots end with the link.
 *
 * Tensors are channels-last, and weights are [output channel][row][column][input channel].
 *
 *   numbers    tensors                      weights
 *   0 float    float32                      float32
 *   1 modular  uint32 modulo 3,368,562,317  int16
 *   2 shared   the same                     uint32 modulo the same
 *
 * Numbers are little-endian, and unused fields are zero. Every header starts with:
 *
 *   bytes
 *   4    "DKNW"
 *   2    version
 *   2    kind
 *   4    sequence number: 0 in the greeting, then from 1; an answer repeats its request's
 *   8    bytes of payload
 *
 * A request, of 128 bytes, goes on with:
 *
 *   4    handle, below 65,536
 *   4    slot, below 65,536; 0 is none
 *   4    items: images, or rows of a matrix; their inputs, and their outputs, fit 2^33 bytes
 *   4    numbers
 *   60   geometry: 4 bytes for each of fields_of
 *   32   digest: SHA-256 of numbers, geometry and weights, which a remote worker checks; on a local
 *        link, any name that is unique to the weights
 *
 * An answer, of 384 bytes, goes on with 363 bytes of UTF-8 text, filled out with zeros, and a byte
 * of features that is 0 except in a greeting. */
#include "wire/message.h"

#include <limits.h>
#include <openssl/evp.h>
#include <string.h>

#include "base/cursor.h"
#include "base/memory.h"
#include "base/text.h"

#define MAGIC "DKNW"
#define MAGIC_BYTES 4
#define CONV_FIELDS 15
#define GEOMETRY_BYTES (4 * (CONV_FIELDS + 1))

typedef struct conv_fields {
    int *at[CONV_FIELDS];
} conv_fields;

static conv_fields fields_of(dk_conv *conv) {
    dk_window *w = &conv->window;
    return (conv_fields){{&w->in_h, &w->in_w, &w->out_h, &w->out_w, &w->kernel_h, &w->kernel_w,
                          &w->stride_h, &w->stride_w, &w->dilation_h, &w->dilation_w, &w->pad_top,
                          &w->pad_left, &conv->in_c, &conv->out_c, &conv->groups}};
}

static void write_geometry(dk_writer *writer, dk_conv conv, dk_numbers numbers) {
    const conv_fields fields = fields_of(&conv);
    dk_write_uint(writer, numbers, 4);
    for (size_t i = 0; i < CONV_FIELDS; i++)
        dk_write_uint(writer, (uint32_t)*fields.at[i], 4);
}

static dk_status read_geometry(dk_reader *reader, dk_layer_offer *layer) {
    const uint64_t numbers = dk_read_uint(reader, 4);
    if (numbers > DK_NUMBERS_SHARED)
        return dk_fail(DK_ERR_WORKER, "a request names an unknown kind of numbers");
    layer->numbers = (dk_numbers)numbers;
    const conv_fields fields = fields_of(&layer->conv);
    for (size_t i = 0; i < CONV_FIELDS; i++) {
        const uint64_t value = dk_read_uint(reader, 4);
        *fields.at[i] = value > INT_MAX ? -1 : (int)value;
    }
    return DK_OK;
}

static void write_opening(dk_writer *writer, unsigned kind, uint32_t sequence, uint64_t payload) {
    dk_write_bytes(writer, MAGIC, MAGIC_BYTES);
    dk_write_uint(writer, DK_PROTOCOL_VERSION, 2);
    dk_write_uint(writer, kind, 2);
    dk_write_uint(writer, sequence, 4);
    dk_write_uint(writer, payload, 8);
}

static dk_status read_opening(dk_reader *reader, unsigned last_kind, unsigned *kind,
                              uint32_t *sequence, uint64_t *payload) {
    const uint8_t *magic = dk_read_bytes(reader, MAGIC_BYTES);
    const unsigned version = (unsigned)dk_read_uint(reader, 2);
    *kind = (unsigned)dk_read_uint(reader, 2);
    *sequence = (uint32_t)dk_read_uint(reader, 4);
    *payload = dk_read_uint(reader, 8);
    if (reader->overrun || memcmp(magic, MAGIC, MAGIC_BYTES) != 0)
        return dk_fail(DK_ERR_WORKER, "it broke the protocol: not a darknight message");
    if (version != DK_PROTOCOL_VERSION)
        return dk_fail(DK_ERR_WORKER,
                       "it speaks protocol version %u, not %d; use one release on both sides",
                       version, DK_PROTOCOL_VERSION);
    if (*kind == 0 || *kind > last_kind || *payload > DK_MAX_PAYLOAD_BYTES)
        return dk_fail(DK_ERR_WORKER, "it broke the protocol: a kind or size is out of range");
    return DK_OK;
}

void dk_request_encode(const dk_request *request, uint8_t bytes[DK_REQUEST_BYTES]) {
    dk_writer writer = {.at = bytes, .left = DK_REQUEST_BYTES};
    write_opening(&writer, request->kind, request->sequence, request->payload_bytes);
    dk_write_uint(&writer, request->layer.handle, 4);
    dk_write_uint(&writer, request->slot, 4);
    dk_write_uint(&writer, request->items, 4);
    write_geometry(&writer, request->layer.conv, request->layer.numbers);
    dk_write_bytes(&writer, request->layer.digest, DK_DIGEST_BYTES);
}

dk_status dk_request_decode(const uint8_t bytes[DK_REQUEST_BYTES], dk_request *request) {
    dk_reader reader = {.at = bytes, .left = DK_REQUEST_BYTES};
    unsigned kind = 0;
    DK_TRY(read_opening(&reader, DK_REQUEST_ATTACH, &kind, &request->sequence,
                        &request->payload_bytes));
    request->kind = (dk_request_kind)kind;
    request->layer.handle = (uint32_t)dk_read_uint(&reader, 4);
    request->slot = (uint32_t)dk_read_uint(&reader, 4);
    request->items = dk_read_uint(&reader, 4);
    DK_TRY(read_geometry(&reader, &request->layer));
    const uint8_t *digest = dk_read_bytes(&reader, DK_DIGEST_BYTES);
    if (reader.overrun || request->layer.handle >= DK_MAX_LAYERS || request->slot >= DK_MAX_SLOTS)
        return dk_fail(DK_ERR_WORKER, "a request's handle or slot is out of range");
    memcpy(request->layer.digest, digest, DK_DIGEST_BYTES);
    const bool has_geometry = kind == DK_REQUEST_OFFER || kind == DK_REQUEST_GRADIENT;
    return has_geometry && dk_conv_validate(&request->layer.conv) != DK_OK ? DK_ERR_WORKER : DK_OK;
}

void dk_answer_encode(const dk_answer *answer, uint8_t bytes[DK_ANSWER_BYTES]) {
    dk_writer writer = {.at = bytes, .left = DK_ANSWER_BYTES};
    memset(bytes, 0, DK_ANSWER_BYTES);
    write_opening(&writer, answer->kind, answer->sequence, answer->payload_bytes);
    dk_write_bytes(&writer, answer->text, strnlen(answer->text, DK_ANSWER_TEXT_BYTES - 1));
    bytes[DK_ANSWER_BYTES - 1] = answer->features;
}

dk_status dk_answer_decode(const uint8_t bytes[DK_ANSWER_BYTES], dk_answer *answer) {
    dk_reader reader = {.at = bytes, .left = DK_ANSWER_BYTES};
    unsigned kind = 0;
    DK_TRY(
        read_opening(&reader, DK_ANSWER_FAILURE, &kind, &answer->sequence, &answer->payload_bytes));
    answer->kind = (dk_answer_kind)kind;
    memcpy(answer->text, dk_read_bytes(&reader, DK_ANSWER_TEXT_BYTES), DK_ANSWER_TEXT_BYTES);
    answer->features = bytes[DK_ANSWER_BYTES - 1];
    answer->text[DK_ANSWER_TEXT_BYTES - 1] = '\0';
    dk_text_make_printable(answer->text);
    return DK_OK;
}

dk_status dk_request_sizes(const dk_request *request, const dk_conv *conv,
                           dk_product_sizes *sizes) {
    const size_t input = dk_conv_inputs(conv) * 4, output = dk_conv_outputs(conv) * 4;
    const uint64_t most = DK_MAX_PAYLOAD_BYTES / 2 / DK_MAX(input, output);
    if (request->items == 0 || request->items > most)
        return dk_fail(DK_ERR_INPUT,
                       "a call of %llu items is outside this layer's range, 1 to %llu",
                       (unsigned long long)request->items, (unsigned long long)most);
    sizes->inputs = sizes->request = input * request->items;
    sizes->outputs = sizes->reply = output * request->items;
    if (request->kind == DK_REQUEST_GRADIENT) {
        sizes->request = sizes->outputs + (request->slot ? 0 : sizes->inputs);
        sizes->reply = dk_conv_weights(conv) * 4;
    }
    return DK_OK;
}

dk_status dk_layer_digest(dk_layer_offer *offer, const void *weights) {
    uint8_t geometry[GEOMETRY_BYTES];
    write_geometry(&(dk_writer){.at = geometry, .left = sizeof geometry}, offer->conv,
                   offer->numbers);
    EVP_MD_CTX *hash = EVP_MD_CTX_new();
    const bool good =
        hash && EVP_DigestInit_ex(hash, EVP_sha256(), NULL) &&
        EVP_DigestUpdate(hash, geometry, sizeof geometry) &&
        EVP_DigestUpdate(hash, weights, dk_conv_weight_bytes(&offer->conv, offer->numbers)) &&
        EVP_DigestFinal_ex(hash, offer->digest, NULL);
    EVP_MD_CTX_free(hash);
    return good ? DK_OK : dk_fail(DK_ERR_SYSTEM, "OpenSSL could not compute SHA-256");
}
