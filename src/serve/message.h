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

/* `json_length` is the value of DK_JSON_LENGTH_HEADER, or NULL. With "0" the body is raw: the bytes
 * of a model's only input. */
DK_MUST_USE dk_status dk_body_split(dk_body *body, const char *json_length);

/* Frees `json`, which may be NULL after a failure. The caller fills the `tail_size` bytes after it.
 */
DK_MUST_USE dk_status dk_body_make(json_t *json, size_t tail_size, dk_body *body);

/* The most memory that parsing a body takes. */
size_t dk_body_parse_cost(const dk_body *body);

typedef struct dk_wanted_output {
    size_t index; /* in the signature */
    bool binary;
} dk_wanted_output;

/* The tensors are in the signature's order, and their data is the query's. */
typedef struct dk_query {
    const dk_signature *signature;
    json_t *id, *warning; /* may be NULL */
    dk_named_tensor *inputs;
    dk_named_tensor *outputs; /* the batcher shapes them; only wanted ones get data */
    dk_wanted_output *wanted; /* in the answer's order */
    size_t wanted_count, input_bytes;
    bool any_binary;
    bool wants_all_in_binary; /* by binary_data_output alone */
} dk_query;

/* Fails with DK_ERR_INPUT for what the client got wrong. Release the query whatever the result. */
DK_MUST_USE dk_status dk_query_parse(const dk_signature *signature, const dk_body *body,
                                     dk_query *query);
void dk_query_release(dk_query *query);

/* What an element of a JSON answer takes while that is made: a node, and its text twice. */
#define DK_JSON_ANSWER_BYTES 112

/* These need the outputs' shapes. The cost is the most memory that they and the answer take. */
size_t dk_answer_cost(const dk_query *query);
DK_MUST_USE dk_status dk_query_allocate_outputs(dk_query *query);
DK_MUST_USE dk_status dk_answer_make(const dk_query *query, dk_body *body);

/* A client's side of the same, always binary. The output's data comes to point into `body`. */
DK_MUST_USE dk_status dk_query_make(const dk_named_tensor *input, const char *output,
                                    dk_body *body);
DK_MUST_USE dk_status dk_answer_parse(const dk_body *body, dk_named_tensor *output);

#endif
