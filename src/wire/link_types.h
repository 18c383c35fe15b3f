/* What both ends of a link, and its messages, have in common. */
#ifndef DK_WIRE_LINK_TYPES_H
#define DK_WIRE_LINK_TYPES_H

#include "base/conv.h"

typedef struct dk_link dk_link;

/* The most bytes of one request's shares and of its reply. Memory is taken only as it is used. */
typedef struct dk_link_capacity {
    size_t request_bytes, reply_bytes;
} dk_link_capacity;

typedef struct dk_address {
    char host[256]; /* lower case; an IPv6 address without its brackets */
    char port[6];
} dk_address;

#define DK_DIGEST_BYTES 32
#define DK_MAX_LAYERS 65536

typedef struct dk_layer_offer {
    uint32_t handle; /* below DK_MAX_LAYERS; private to the link, and replaced if used again */
    dk_conv conv;
    dk_numbers numbers;
    /* The worker's cache key. A remote worker insists on dk_layer_digest's. A local one has one
     * client, so any name that is unique to these weights spares both sides the hashing. */
    uint8_t digest[DK_DIGEST_BYTES];
} dk_layer_offer;

/* Sets the digest: SHA-256 of the geometry, the kind of numbers and the weights. */
DK_MUST_USE dk_status dk_layer_digest(dk_layer_offer *offer, const void *weights);

#define DK_MAX_SLOTS 65536

#endif
