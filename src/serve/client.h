/* A model on a server that was checked before anything was sent to it. */
#ifndef DK_SERVE_CLIENT_H
#define DK_SERVE_CLIENT_H

#include "serve/attest.h"
#include "serve/signature.h"

typedef struct dk_client_config {
    const char *url;
    const char *pin; /* it takes this, or a measurement, or both */
    dk_expectations expected;
    const char *token_path, *certificate_path; /* may be NULL */
} dk_client_config;

/* Asks for evidence, and gives its statement if that passes. Sends only a nonce. */
DK_MUST_USE dk_status dk_client_attest(const dk_client_config *config, json_t **statement);

typedef struct dk_client dk_client;

/* Attests, then connects to the statement's key. Close the client whatever the result. */
DK_MUST_USE dk_status dk_client_open(const dk_client_config *config, dk_client **client);
void dk_client_close(dk_client *client);

typedef struct dk_sample_spec {
    const char *name;
    dk_type type;
    dk_shape sample;
    size_t floats;
} dk_sample_spec;

/* The served model's only input, and its first output. */
typedef struct dk_sample_signature {
    dk_sample_spec input, output;
} dk_sample_signature;

const dk_sample_signature *dk_client_signature(const dk_client *client);
/* As dk_model_metadata, for keys that start with "darknight.". */
const char *dk_client_metadata(const dk_client *client, const char *key);

/* As dk_session_stream, on the caller's thread. */
DK_MUST_USE dk_status dk_client_stream(dk_client *client, dk_read_fn *read, dk_write_fn *write,
                                       void *user);

#endif
