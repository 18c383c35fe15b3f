/* The fixed-size headers of the protocol, which message.c describes. */
#ifndef DK_WIRE_MESSAGE_H
#define DK_WIRE_MESSAGE_H

#include <stdbool.h>

#include "wire/link_types.h"

#define DK_PROTOCOL_VERSION 1
#define DK_REQUEST_BYTES 128
#define DK_ANSWER_BYTES 384
#define DK_ANSWER_TEXT_BYTES 364
#define DK_MAX_PAYLOAD_BYTES ((uint64_t)1 << 34)

typedef enum dk_request_kind {
    DK_REQUEST_OFFER = 1,
    DK_REQUEST_UPLOAD = 2, /* the weights of the offer just before */
    DK_REQUEST_FORWARD = 3,
    DK_REQUEST_GRADIENT = 4,
    DK_REQUEST_ATTACH =
        5 /* only after DK_FEATURE_LINK_DIR; the digest starts with the files' name */
} dk_request_kind;

typedef struct dk_request {
    dk_request_kind kind;
    uint32_t sequence;
    uint32_t slot;
    uint64_t items;
    uint64_t payload_bytes;
    dk_layer_offer layer; /* each kind uses only some of it */
} dk_request;

typedef enum dk_answer_kind {
    DK_ANSWER_GREETING = 1,
    DK_ANSWER_READY = 2,
    DK_ANSWER_MISSING = 3,
    DK_ANSWER_RESULT = 4,
    DK_ANSWER_FAILURE = 5
} dk_answer_kind;

/* A bit of a greeting's last byte, which release 0.1 leaves 0 and does not read. */
#define DK_FEATURE_LINK_DIR 1

typedef struct dk_answer {
    dk_answer_kind kind;
    uint32_t sequence;
    uint64_t payload_bytes;
    char text[DK_ANSWER_TEXT_BYTES]; /* printable once decoded */
    uint8_t features;
} dk_answer;

void dk_request_encode(const dk_request *request, uint8_t bytes[DK_REQUEST_BYTES]);
void dk_answer_encode(const dk_answer *answer, uint8_t bytes[DK_ANSWER_BYTES]);

/* Both check the range of every field that the kind uses, and fail with DK_ERR_WORKER. */
DK_MUST_USE dk_status dk_request_decode(const uint8_t bytes[DK_REQUEST_BYTES], dk_request *request);
DK_MUST_USE dk_status dk_answer_decode(const uint8_t bytes[DK_ANSWER_BYTES], dk_answer *answer);

typedef struct dk_product_sizes {
    size_t inputs, outputs; /* bytes of all the items */
    size_t request, reply;
} dk_product_sizes;

/* The sizes of a forward or gradient request on `conv`; DK_ERR_INPUT if they are out of range. */
DK_MUST_USE dk_status dk_request_sizes(const dk_request *request, const dk_conv *conv,
                                       dk_product_sizes *sizes);

#endif
