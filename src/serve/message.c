#include "serve/message.h"

#include <math.h>
#include <string.h>

#include "base/float32_loss.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"

/* Jansson's nodes, with the allocator's overhead and the slack of a growing array. */
#define BYTES_PER_NUMBER 64
#define BYTES_PER_NODE 256
#define BYTES_PER_PRINTED_NUMBER 24
#define BINARY_SIZE "binary_data_size"
#define reject(...) dk_fail(DK_ERR_INPUT, __VA_ARGS__)

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "binary tensors are little-endian");

void dk_body_release(dk_body *body) {
    if (body->bytes)
        dk_free_secret(body->bytes, body->size);
    *body = (dk_body){0};
}

dk_status dk_body_split(dk_body *body, const char *json_length) {
    int64_t length = (int64_t)body->size;
    if (json_length && dk_parse_integer(json_length, 1, length, &length) != DK_OK)
        return reject(DK_JSON_LENGTH_HEADER " must be the length of the JSON that starts the body");
    body->json_size = (size_t)length;
    return DK_OK;
}

dk_status dk_body_make(json_t *json, const void *tail, size_t tail_size, dk_body *body) {
    /* Nine digits give a float back exactly. */
    char *text = json ? json_dumps(json, JSON_COMPACT | JSON_REAL_PRECISION(9)) : NULL;
    json_decref(json);
    const size_t length = text ? strlen(text) : 0;
    char *bytes = text && tail ? realloc(text, length + tail_size) : text;
    if (!bytes) {
        free(text);
        return dk_fail_memory();
    }
    if (tail)
        memcpy(bytes + length, tail, tail_size);
    *body = (dk_body){bytes, length + (tail ? tail_size : 0), length};
    return DK_OK;
}

size_t dk_body_parse_cost(const dk_body *body) {
    size_t cost = body->size + 2 * body->json_size;
    for (size_t i = 0; i < body->json_size; i++) {
        const char c = body->bytes[i];
        cost += c == ',' ? BYTES_PER_NUMBER : c == '[' || c == '{' || c == '"' ? BYTES_PER_NODE : 0;
    }
    return cost;
}

static dk_status load_json(const dk_body *body, json_t **root) {
    json_error_t error;
    *root =
        json_loadb(body->bytes ? body->bytes : "", body->json_size, JSON_REJECT_DUPLICATES, &error);
    if (!*root && json_error_code(&error) == json_error_out_of_memory)
        return dk_fail_memory();
    if (!*root)
        return reject(
            "the JSON is malformed near byte %d; binary tensors, which alone can hold NaN "
            "and infinity, need the header " DK_JSON_LENGTH_HEADER,
            error.position);
    return DK_OK;
}

static json_t *parameter(const json_t *owner, const char *name) {
    return json_object_get(json_object_get(owner, "parameters"), name);
}

static dk_status check_tensor(json_t *tensor, const dk_tensor_spec *spec, size_t *count) {
    dk_tensor_spec given;
    int64_t batch = 0;
    DK_TRY(dk_tensor_read(tensor, &given, &batch));
    if (strcmp(given.name, spec->name) != 0)
        return reject("the tensor must be named '%.200s'", spec->name);
    if (batch < 0 || !dk_shape_equal(&given.sample, &spec->sample))
        return reject("the shape of '%.200s' must be the number of samples, then %s", spec->name,
                      dk_shape_format(&spec->sample).text);
    if ((uint64_t)batch > DK_MAX_ELEMENTS)
        return reject("the batch is past the limit of 2^31 samples");
    *count = (size_t)batch;
    return DK_OK;
}

static dk_status check_binary_size(const json_t *tensor, const dk_body *body, size_t bytes) {
    const json_t *size = parameter(tensor, BINARY_SIZE);
    if (!json_is_integer(size) || (size_t)json_integer_value(size) != bytes ||
        body->size - body->json_size != bytes)
        return reject("the shape takes %zu bytes, so " BINARY_SIZE " and the bytes after the JSON "
                      "must come to that",
                      bytes);
    return DK_OK;
}

/* Data is flat, or nested as its shape is. With no `into`, this only checks. */
static bool read_numbers(const json_t *data, const int64_t *dims, int rank, size_t elements,
                         double *into) {
    const size_t length = json_array_size(data);
    const bool nested = rank > 1 && json_is_array(json_array_get(data, 0));
    if (!json_is_array(data) || length != (nested ? (size_t)dims[0] : elements))
        return false;
    for (size_t i = 0; i < length; i++) {
        const json_t *item = json_array_get(data, i);
        const size_t part = elements / length;
        if (nested ? !read_numbers(item, dims + 1, rank - 1, part, into ? into + i * part : NULL)
                   : !json_is_number(item))
            return false;
        if (!nested && into)
            into[i] = json_number_value(item);
    }
    return true;
}

/* JSON numbers are doubles, which may hold more than the floats that they become. */
static dk_status convert_numbers(const json_t *data, const int64_t *dims, int rank, size_t elements,
                                 dk_query *query) {
    double *numbers = dk_alloc(elements, sizeof *numbers);
    if (!numbers)
        return dk_fail_memory();
    (void)read_numbers(data, dims, rank, elements, numbers);
    const dk_number_table table = {numbers, dk_encoding_of(DK_TYPE_FLOAT64), query->count,
                                   elements / DK_MAX(query->count, 1), false};
    dk_encoded_to_floats(table.encoding, numbers, elements, query->input);
    if (dk_float32_check_table(&table) != DK_OK)
        query->warning = json_string(dk_last_error());
    dk_free_secret(numbers, elements * sizeof *numbers);
    return DK_OK;
}

static dk_status read_input(json_t *tensor, const dk_tensor_spec *spec, const dk_body *body,
                            dk_query *query) {
    DK_TRY(check_tensor(tensor, spec, &query->count));
    const size_t elements = query->count * dk_shape_elements(&spec->sample);
    int64_t dims[DK_MAX_RANK + 1] = {(int64_t)query->count};
    memcpy(dims + 1, spec->sample.dims, sizeof spec->sample.dims);
    const int rank = spec->sample.rank + 1;
    const json_t *data = json_object_get(tensor, "data");
    if (elements > DK_MAX_ELEMENTS)
        return reject("the input is past the limit of 2^31 elements");
    if (!data == !parameter(tensor, BINARY_SIZE))
        return reject("an input needs either data or the parameter " BINARY_SIZE);
    if (!data)
        DK_TRY(check_binary_size(tensor, body, elements * sizeof(float)));
    else if (body->size != body->json_size || !read_numbers(data, dims, rank, elements, NULL))
        return reject("the data must be just %zu numbers, flat or nested as the shape is",
                      elements);

    query->input = dk_alloc(elements + 1, sizeof(float));
    if (!query->input)
        return dk_fail_memory();
    query->input_bytes = elements * sizeof(float);
    if (data)
        return convert_numbers(data, dims, rank, elements, query);
    memcpy(query->input, body->bytes + body->json_size, query->input_bytes);
    return DK_OK;
}

static dk_status read_wishes(const json_t *root, const dk_tensor_spec *spec, dk_query *query) {
    const json_t *outputs = json_object_get(root, "outputs");
    const json_t *output = json_array_get(outputs, 0);
    const char *name = json_string_value(json_object_get(output, "name"));
    if ((outputs && !json_is_null(outputs) && !json_is_array(outputs)) ||
        json_array_size(outputs) > 1 || (output && (!name || strcmp(name, spec->name) != 0)))
        return reject("the only output is '%.200s'", spec->name);
    if (parameter(output, "classification") || parameter(output, "shared_memory_region"))
        return reject("the classification and shared memory extensions are not supported");
    const json_t *binary = parameter(output, "binary_data");
    query->binary_output = json_is_true(binary ? binary : parameter(root, "binary_data_output"));
    return DK_OK;
}

dk_status dk_query_parse(const dk_signature *signature, const dk_body *body, dk_query *query) {
    *query = (dk_query){0};
    json_auto_t *root = NULL;
    DK_TRY(load_json(body, &root));
    json_t *id = json_object_get(root, "id");
    if (id && !json_is_null(id) && !json_is_string(id))
        return reject("the id must be a string");
    query->id = json_is_string(id) ? json_incref(id) : NULL;
    const json_t *inputs = json_object_get(root, "inputs");
    if (json_array_size(inputs) != 1)
        return reject("inputs must list just '%.200s'", signature->input.name);
    DK_TRY(read_wishes(root, &signature->output, query));
    return read_input(json_array_get(inputs, 0), &signature->input, body, query);
}

void dk_query_release(dk_query *query) {
    json_decref(query->id);
    json_decref(query->warning);
    if (query->input)
        dk_free_secret(query->input, query->input_bytes);
    *query = (dk_query){0};
}

size_t dk_answer_cost(const dk_signature *signature, const dk_query *query) {
    const size_t per_element =
        query->binary_output ? 2 * sizeof(float) : BYTES_PER_NUMBER + 2 * BYTES_PER_PRINTED_NUMBER;
    const size_t elements = query->count * dk_shape_elements(&signature->output.sample);
    return DK_MIN(elements, SIZE_MAX / 2 / per_element) * per_element;
}

static json_t *with_member(json_t *owner, const char *key, json_t *value) {
    if (json_object_set_new(owner, key, value) == 0)
        return owner;
    json_decref(owner);
    return NULL;
}

static json_t *describe_binary(const dk_tensor_spec *spec, size_t count) {
    return with_member(dk_tensor_describe(spec, (int64_t)count), "parameters",
                       json_pack("{sI}", BINARY_SIZE, (json_int_t)count * spec->sample_bytes));
}

static json_t *describe_with_data(const dk_tensor_spec *spec, size_t count, const float *values) {
    json_t *data = json_array();
    const size_t elements = count * dk_shape_elements(&spec->sample);
    for (size_t i = 0; i < elements; i++) {
        if (json_array_append_new(data, isfinite(values[i]) ? json_real(values[i]) : json_null())) {
            json_decref(data);
            return NULL;
        }
    }
    return with_member(dk_tensor_describe(spec, (int64_t)count), "data", data);
}

dk_status dk_answer_make(const dk_signature *signature, const dk_query *query, const float *output,
                         dk_body *body) {
    const dk_tensor_spec *spec = &signature->output;
    json_t *tensor = query->binary_output ? describe_binary(spec, query->count)
                                          : describe_with_data(spec, query->count, output);
    json_t *root = json_pack("{ss ss sO* s[o]}", "model_name", signature->name, "model_version",
                             DK_MODEL_VERSION, "id", query->id, "outputs", tensor);
    const size_t elements = query->count * dk_shape_elements(&spec->sample);
    if (query->warning)
        root = with_member(root, "parameters", json_pack("{sO}", "warning", query->warning));
    else if (dk_first_not_finite(DK_TYPE_FLOAT32, output, elements) < elements)
        root = with_member(root, "parameters",
                           json_pack("{ss}", "warning",
                                     "the output holds NaN or infinity; " DK_NOT_FINITE_ADVICE));
    return dk_body_make(root, query->binary_output ? output : NULL,
                        query->count * spec->sample_bytes, body);
}

dk_status dk_query_make(const dk_signature *signature, const float *input, size_t count,
                        dk_body *body) {
    json_t *root = json_pack("{s[o] s{sb}}", "inputs", describe_binary(&signature->input, count),
                             "parameters", "binary_data_output", true);
    return dk_body_make(root, input, count * signature->input.sample_bytes, body);
}

dk_status dk_answer_parse(const dk_signature *signature, const dk_body *body, size_t count,
                          const void **output) {
    json_auto_t *root = NULL;
    DK_TRY(load_json(body, &root));
    json_t *tensor = json_array_get(json_object_get(root, "outputs"), 0);
    size_t answered = 0;
    DK_TRY(check_tensor(tensor, &signature->output, &answered));
    if (answered != count)
        return reject("it has %zu samples instead of %zu", answered, count);
    *output = body->bytes + body->json_size;
    return check_binary_size(tensor, body, count * signature->output.sample_bytes);
}
