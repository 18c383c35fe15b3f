/* HTTP's gzip and deflate, on zlib. The server's libraries must be loaded. */
#ifndef DK_SERVE_COMPRESSION_H
#define DK_SERVE_COMPRESSION_H

#include "serve/message.h"

typedef enum dk_coding { DK_CODING_NONE, DK_CODING_GZIP, DK_CODING_DEFLATE } dk_coding;

/* NULL for none. */
const char *dk_coding_name(dk_coding coding);
/* These take a Content-Encoding and an Accept-Encoding, or NULL. */
bool dk_coding_parse(const char *header, dk_coding *coding);
dk_coding dk_coding_choose(const char *header);

/* Keeps nothing, and stops counting soon after `most`. */
DK_MUST_USE dk_status dk_inflated_size(const dk_body *body, size_t most, size_t *size);
DK_MUST_USE dk_status dk_body_inflate(dk_body *body, size_t size);

/* The memory that compressing takes. A failure leaves the body as it was. */
size_t dk_deflate_cost(size_t size);
DK_MUST_USE dk_status dk_body_deflate(dk_body *body, dk_coding coding);

#endif
