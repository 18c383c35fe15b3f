#include "serve/client.h"

#include <math.h>
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "offload/options.h"
#include "serve/https.h"

#define MAX_JSON_BYTES ((size_t)16 << 20)
#define REQUEST_BYTES ((size_t)8 << 20)
#define MOST_SAMPLES_IN_REQUEST 256
#define HTTP_BAD_REQUEST 400
#define HTTP_TOO_LARGE 413
#define NOT_FOR_SAMPLES                                                                            \
    "--server takes a model of one FP32 input and samples of one shape; for this one use a "       \
    "client of the protocol, such as tritonclient"

struct dk_client {
    dk_https *https;
    json_t *metadata;
    dk_sample_signature signature;
    char infer_path[512];
    size_t batch; /* samples in a request */
};

static dk_status get_json(dk_https *https, const char *path, json_t **json) {
    dk_body answer;
    const dk_status status = dk_https_ask(https, path, NULL, MAX_JSON_BYTES, &answer);
    *json = status == DK_OK && answer.size ? json_loadb(answer.bytes, answer.size, 0, NULL) : NULL;
    dk_body_release(&answer);
    DK_TRY(status);
    return *json ? DK_OK : dk_fail(DK_ERR_INPUT, "the server's answer to %s is not JSON", path);
}

static dk_status fetch_evidence(const dk_client_config *config, const dk_hex32 *nonce,
                                json_t **evidence) {
    dk_pin pin;
    if (config->pin && dk_pin_parse(config->pin, &pin) != DK_OK)
        return dk_fail_in(DK_ERR_USAGE, "--pin");
    char path[128] = "";
    dk_text_append(path, sizeof path, "/v2/attestation?nonce=%s", nonce->text);
    dk_https *https = NULL;
    DK_TRY(dk_https_open(&(dk_https_config){.url = config->url, .pin = config->pin ? &pin : NULL},
                         &https));
    const dk_status status = get_json(https, path, evidence);
    dk_https_close(https);
    return status;
}

dk_status dk_client_attest(const dk_client_config *config, json_t **statement) {
    dk_hex32 nonce;
    json_auto_t *evidence = NULL;
    DK_TRY(dk_nonce_make(&nonce));
    DK_TRY(fetch_evidence(config, &nonce, &evidence));
    const bool has_quote = json_is_string(json_object_get(evidence, "quote"));
    if (!config->pin && !config->expected.measurement)
        return dk_fail(DK_ERR_PRIVACY, "%s",
                       has_quote ? "the server offers a quote; give --measurement and --collateral "
                                   "to check it, or its key to --pin"
                                 : "the server has no TEE, so it cannot attest; if you trust its "
                                   "operator, ask them for its key and give that to --pin");
    DK_TRY(dk_evidence_check(evidence, &nonce, &config->expected, statement));
    if (!config->expected.measurement)
        dk_notify(config->expected.options,
                  "NOT ATTESTED: the server %s; its operator can read the data",
                  has_quote ? "holds the pinned key, but its quote was not checked"
                            : "holds the pinned key, and has no TEE");
    return DK_OK;
}

static dk_status connect_to_key(dk_client *client, const dk_client_config *config,
                                const json_t *statement, const char *token) {
    const char *key = json_string_value(json_object_get(statement, "tls_key"));
    dk_pin pin;
    if (dk_pin_parse(key, &pin) != DK_OK || (config->pin && strcmp(config->pin, pin.text) != 0))
        return dk_fail(DK_ERR_PRIVACY,
                       "the server's statement names no key, or not the pinned one");
    return dk_https_open(&(dk_https_config){config->url, &pin, token, config->certificate_path},
                         &client->https);
}

static dk_status read_spec(const json_t *metadata, const char *key, dk_sample_spec *spec) {
    dk_named_tensor tensor;
    if (dk_tensor_read(json_array_get(json_object_get(metadata, key), 0), &tensor) != DK_OK)
        return dk_fail_in(DK_ERR_INPUT, "the server's %s", key);
    *spec = (dk_sample_spec){tensor.name, tensor.type, dk_batch_sample(&tensor.shape), 0};
    if (!tensor.type || !tensor.shape.rank || tensor.shape.dims[0] >= 0 ||
        !dk_shape_is_valid(&spec->sample))
        return dk_fail(DK_ERR_INPUT, NOT_FOR_SAMPLES);
    spec->floats = dk_shape_elements(&spec->sample);
    return DK_OK;
}

static dk_status learn_signature(dk_client *client, const json_t *statement) {
    const char *name =
        json_string_value(json_object_get(json_object_get(statement, "model"), "name"));
    dk_sample_signature *signature = &client->signature;
    dk_text_append(client->infer_path, sizeof client->infer_path, "/v2/models/%.200s",
                   name ? name : "");
    DK_TRY(get_json(client->https, client->infer_path, &client->metadata));
    dk_text_append(client->infer_path, sizeof client->infer_path, "/infer");
    DK_TRY(read_spec(client->metadata, "inputs", &signature->input));
    DK_TRY(read_spec(client->metadata, "outputs", &signature->output));
    if (json_array_size(json_object_get(client->metadata, "inputs")) != 1 ||
        signature->input.type != DK_TYPE_FLOAT32)
        return dk_fail(DK_ERR_INPUT, NOT_FOR_SAMPLES);
    const size_t bytes = (signature->input.floats + signature->output.floats) * sizeof(float);
    client->batch = DK_MIN(1 + REQUEST_BYTES / (bytes + 1), MOST_SAMPLES_IN_REQUEST);
    /* Whole virtual batches cost the server least. */
    const size_t k =
        (size_t)json_integer_value(json_object_get(json_object_get(statement, "privacy"), "k"));
    client->batch -= k && k < client->batch ? client->batch % k : 0;
    return DK_OK;
}

dk_status dk_client_open(const dk_client_config *config, dk_client **client) {
    if (!(*client = calloc(1, sizeof **client)))
        return dk_fail_memory();
    char *token = NULL;
    if (config->token_path)
        DK_TRY(dk_token_load(config->token_path, &token));
    json_auto_t *statement = NULL;
    dk_status status = dk_client_attest(config, &statement);
    if (status == DK_OK)
        status = connect_to_key(*client, config, statement, token);
    dk_secret_text_free(token);
    DK_TRY(status);
    return learn_signature(*client, statement);
}

void dk_client_close(dk_client *client) {
    if (!client)
        return;
    dk_https_close(client->https);
    json_decref(client->metadata);
    free(client);
}

const dk_sample_signature *dk_client_signature(const dk_client *client) {
    return &client->signature;
}

const char *dk_client_metadata(const dk_client *client, const char *key) {
    const json_t *parameters = json_object_get(client->metadata, "parameters");
    return json_string_value(json_object_get(parameters, key));
}

static dk_named_tensor batch_of(const dk_sample_spec *spec, size_t count, const void *data) {
    return (dk_named_tensor){spec->name, spec->type, dk_batch_shape((int64_t)count, &spec->sample),
                             data};
}

static dk_status ask(dk_client *client, const float *input, size_t count, float *output) {
    const dk_named_tensor given = batch_of(&client->signature.input, count, input);
    dk_named_tensor found = batch_of(&client->signature.output, count, NULL);
    dk_body request, answer;
    DK_TRY(dk_query_make(&given, found.name, &request));
    dk_status status = dk_https_ask(client->https, client->infer_path, &request,
                                    dk_tensor_bytes(&found) + MAX_JSON_BYTES, &answer);
    if (status == DK_OK && dk_answer_parse(&answer, &found) != DK_OK)
        status = dk_fail_in(DK_ERR_INPUT, "the server's answer is damaged");
    if (status == DK_OK)
        dk_encoded_to_floats(dk_encoding_of(found.type), found.data,
                             dk_shape_elements(&found.shape), output);
    dk_body_release(&request);
    dk_body_release(&answer);
    return status;
}

/* Halves its requests until the server takes them. After a request with a bad value it goes on,
 * so that the server's workers cannot tell where in the data that lies. */
static dk_status send_samples(dk_client *client, const float *input, size_t count, float *output,
                              dk_failure *refusal) {
    const size_t output_floats = client->signature.output.floats;
    for (size_t done = 0; done < count;) {
        const size_t part = DK_MIN(client->batch, count - done);
        const dk_status status = ask(client, input + done * client->signature.input.floats, part,
                                     output + done * output_floats);
        if (status == DK_OK) {
            done += part;
        } else if (part > 1 && dk_https_code(client->https) == HTTP_TOO_LARGE) {
            client->batch = part / 2;
        } else if (dk_https_code(client->https) == HTTP_BAD_REQUEST) {
            if (refusal->status == DK_OK)
                dk_failure_keep(refusal, status);
            for (size_t i = 0; i < part * output_floats; i++)
                output[done * output_floats + i] = NAN;
            done += part;
        } else {
            return status;
        }
    }
    return DK_OK;
}

dk_status dk_client_stream(dk_client *client, dk_read_fn *read, dk_write_fn *write, void *user) {
    DK_AUTO_FREE float *input =
        dk_alloc(client->batch, client->signature.input.floats * sizeof(float) + 1);
    DK_AUTO_FREE float *output =
        dk_alloc(client->batch, client->signature.output.floats * sizeof(float) + 1);
    if (!input || !output)
        return dk_fail_memory();
    for (dk_failure refusal = {0};;) {
        size_t count = 0;
        DK_TRY(read(user, input, client->batch, &count));
        if (count == 0)
            return refusal.status == DK_OK ? DK_OK : dk_failure_raise(&refusal);
        DK_TRY(send_samples(client, input, count, output, &refusal));
        DK_TRY(write(user, output, count));
    }
}
