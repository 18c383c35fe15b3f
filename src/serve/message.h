/* The inference messages of the Open Inference Protocol, with its binary tensor extension.
 * No error here quotes a message: it may be logged by whoever relays it. */
#ifndef DK_SERVE_MESSAGE_H
#define DK_SERVE_MESSAGE_H

#include <stdbool.h>

#include "serve/signature.h"

#define DK_JSON_LENGTH_HEADER "Inference-Header-Content-Length"

/* JSON, then the bytes of any binary tensors. */
typedef struct dk_body {
    char *bytes;
    size_t size, json_size;
} dk_body;

/* Wipes and frees the bytes. */
void dk_body_release(dk_body *body);

/* `json_length` is the value of DK_JSON_LENGTH_HEADER, or NULL. */
DK_MUST_USE dk_status dk_body_split(dk_body *body, const char *json_length);

/* Frees `json`, which may be NULL after a failure. `tail` may be NULL. */
DK_MUST_USE dk_status dk_body_make(json_t *json, const void *tail, size_t tail_size, dk_body *body);

/* The most memory that parsing a body takes. */
size_t dk_body_parse_cost(const dk_body *body);

typedef struct dk_query {
    json_t *id, *warning; /* may be NULL */
    size_t count, input_bytes;
    float *input;
    bool binary_output;
} dk_query;

/* Fails with DK_ERR_INPUT for what the client got wrong. Release the query whatever the result. */
DK_MUST_USE dk_status dk_query_parse(const dk_signature *signature, const dk_body *body,
                                     dk_query *query);
void dk_query_release(dk_query *query);

/* The most memory that the output and the answer to a query take. */
size_t dk_answer_cost(const dk_signature *signature, const dk_query *query);
DK_MUST_USE dk_status dk_answer_make(const dk_signature *signature, const dk_query *query,
                                     const float *output, dk_body *body);

/* A client's side of the same, always binary. The output points into `body`. */
DK_MUST_USE dk_status dk_query_make(const dk_signature *signature, const float *input, size_t count,
                                    dk_body *body);
DK_MUST_USE dk_status dk_answer_parse(const dk_signature *signature, const dk_body *body,
                                      size_t count, const void **output);

#endif
