#include "serve/message.h"

#include <math.h>
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"

/* Jansson's nodes, with the allocator's overhead and the slack of a growing array. */
#define BYTES_PER_NUMBER 64
#define BYTES_PER_NODE 256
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
    if (json_length && dk_parse_integer(json_length, 0, length, &length) != DK_OK)
        return reject(DK_JSON_LENGTH_HEADER " must be the length of the JSON that starts the body");
    body->json_size = (size_t)length;
    return DK_OK;
}

dk_status dk_body_make(json_t *json, size_t tail_size, dk_body *body) {
    /* Nine digits give a float back exactly. */
    char *text = json ? json_dumps(json, JSON_COMPACT | JSON_REAL_PRECISION(9)) : NULL;
    json_decref(json);
    const size_t length = text ? strlen(text) : 0;
    char *bytes = text && tail_size ? realloc(text, length + tail_size) : text;
    if (!bytes) {
        free(text);
        return dk_fail_memory();
    }
    *body = (dk_body){bytes, length + tail_size, length};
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

/* ---- Requests ---- */

/* `count` if there is none. */
static size_t find_port(const dk_port *ports, size_t count, const char *name) {
    size_t at = 0;
    while (at < count && !(name && strcmp(ports[at].name, name) == 0))
        at++;
    return at;
}

static dk_status reject_listing(const char *rule, const dk_port *ports, size_t count) {
    char names[DK_ERROR_BYTES / 2] = "";
    for (size_t i = 0; i < count; i++)
        dk_text_append(names, sizeof names, "%s'%.100s'", i ? ", " : "", ports[i].name);
    return reject("%s %s", rule, names);
}

static dk_status check_tensor(const dk_named_tensor *given, const dk_port *port) {
    if (given->type != port->type)
        return reject("the datatype of '%.200s' must be %s", port->name,
                      dk_datatype_name(port->type));
    bool fits = given->shape.rank == port->shape.rank;
    for (int axis = 0; fits && axis < port->shape.rank; axis++) {
        const int64_t length = given->shape.dims[axis], fixed = port->shape.dims[axis];
        fits = fixed < 0 ? length >= 0 : length == fixed;
    }
    const dk_shape sample = dk_batch_sample(&port->shape);
    const bool batched = port->shape.rank > 1 && port->shape.dims[0] < 0;
    if (!fits)
        return reject("the shape of '%.200s' must be %s%s", port->name,
                      batched ? "the number of samples, then " : "",
                      dk_shape_format(batched ? &sample : &port->shape).text);
    return dk_shape_is_valid(&given->shape)
               ? DK_OK
               : reject("'%.200s' is past the limit of 2^31 elements", port->name);
}

/* Finds a tensor's bytes at `*offset`, and moves that past them. */
static dk_status find_binary(const json_t *json, const dk_body *body, size_t *offset,
                             dk_named_tensor *tensor) {
    const json_t *size = parameter(json, BINARY_SIZE);
    const size_t bytes = dk_tensor_bytes(tensor);
    if (!json_is_integer(size) || (size_t)json_integer_value(size) != bytes ||
        body->size - *offset < bytes)
        return reject("the shape of '%.200s' takes %zu bytes, so " BINARY_SIZE
                      " and its bytes after the JSON must come to that",
                      tensor->name, bytes);
    tensor->data = body->bytes + *offset;
    *offset += bytes;
    return DK_OK;
}

static dk_status check_all_read(const dk_body *body, size_t offset) {
    return offset == body->size ? DK_OK
                                : reject("the binary tensors take just %zu bytes after the JSON",
                                         offset - body->json_size);
}

static bool read_element(const json_t *item, dk_type type, void *into, size_t index) {
    const double real = json_number_value(item);
    if (type == DK_TYPE_FLOAT64) {
        ((double *)into)[index] = real;
        return json_is_number(item);
    }
    if (json_is_boolean(item))
        return type == DK_TYPE_BOOL &&
               dk_element_set_integer(type, into, index, json_is_true(item));
    if (json_is_integer(item))
        return dk_element_set_integer(type, into, index, json_integer_value(item));
    return json_is_real(item) && real == floor(real) && fabs(real) < 0x1p53 &&
           dk_element_set_integer(type, into, index, (int64_t)real);
}

/* Data is flat, or nested as its shape is. With no `into`, this only checks. */
static bool read_elements(const json_t *data, const int64_t *dims, int rank, size_t elements,
                          dk_type type, char *into) {
    const size_t length = json_array_size(data), bytes = dk_type_describe(type).bytes;
    const bool nested = rank > 1 && json_is_array(json_array_get(data, 0));
    if (!json_is_array(data) || length != (nested ? (size_t)dims[0] : elements))
        return false;
    for (size_t i = 0; i < length; i++) {
        const json_t *item = json_array_get(data, i);
        const size_t part = elements / length;
        double spare = 0;
        void *to = into ? into + i * part * bytes : NULL;
        if (nested ? !read_elements(item, dims + 1, rank - 1, part, type, to)
                   : !read_element(item, type, to ? to : &spare, 0))
            return false;
    }
    return true;
}

static bool read_data(const json_t *data, const dk_shape *shape, dk_type type, void *into) {
    return read_elements(data, shape->dims, shape->rank, dk_shape_elements(shape), type, into);
}

static void check_precision(const dk_named_tensor *doubles, dk_query *query) {
    if (!query->warning && dk_tensor_check_float32(doubles) != DK_OK)
        query->warning = json_string(dk_last_error());
}

/* JSON numbers are doubles, which may hold more than the floats that they become. */
static dk_status narrow_data(const json_t *data, const dk_named_tensor *input, dk_query *query) {
    const size_t elements = dk_shape_elements(&input->shape);
    double *numbers = dk_alloc(elements + 1, sizeof *numbers);
    if (!numbers)
        return dk_fail_memory();
    (void)read_data(data, &input->shape, DK_TYPE_FLOAT64, numbers);
    for (size_t i = 0; i < elements; i++)
        dk_element_set_real(input->type, (void *)input->data, i, (float)numbers[i]);
    check_precision(&(dk_named_tensor){input->name, DK_TYPE_FLOAT64, input->shape, numbers}, query);
    dk_free_secret(numbers, elements * sizeof *numbers);
    return DK_OK;
}

/* Copies the data of `given`, unless `data` has it in JSON. */
static dk_status take_input(const dk_named_tensor *given, const json_t *data,
                            dk_named_tensor *input, dk_query *query) {
    const size_t bytes = dk_tensor_bytes(given);
    void *own = dk_alloc(bytes + 1, 1);
    if (!own)
        return dk_fail_memory();
    *input = (dk_named_tensor){given->name, given->type, given->shape, own};
    query->input_bytes += bytes;
    if (data && dk_type_describe(input->type).real && input->type != DK_TYPE_FLOAT64)
        return narrow_data(data, input, query);
    if (data)
        (void)read_data(data, &input->shape, input->type, own);
    else if (bytes)
        memcpy(own, given->data, bytes);
    if (input->type == DK_TYPE_FLOAT64)
        check_precision(input, query);
    return DK_OK;
}

static dk_status read_input(json_t *json, const dk_body *body, size_t *offset, dk_query *query) {
    const dk_signature *signature = query->signature;
    dk_named_tensor given;
    DK_TRY(dk_tensor_read(json, &given));
    const size_t at = find_port(signature->inputs, signature->input_count, given.name);
    if (at == signature->input_count || query->inputs[at].data)
        return reject_listing("there must be one input each named", signature->inputs,
                              signature->input_count);
    given.name = signature->inputs[at].name;
    DK_TRY(check_tensor(&given, &signature->inputs[at]));
    const json_t *data = json_object_get(json, "data");
    const dk_type_facts facts = dk_type_describe(given.type);
    if (!data == !parameter(json, BINARY_SIZE))
        return reject("an input needs either data or the parameter " BINARY_SIZE);
    if (!data)
        DK_TRY(find_binary(json, body, offset, &given));
    else if (!read_data(data, &given.shape, facts.real ? DK_TYPE_FLOAT64 : given.type, NULL))
        return reject("the data of '%.200s' must be just %zu numbers of the type %s, flat or "
                      "nested as the shape is",
                      given.name, dk_shape_elements(&given.shape), dk_datatype_name(given.type));
    return take_input(&given, data, &query->inputs[at], query);
}

static void want(dk_query *query, size_t index, bool binary) {
    query->wanted[query->wanted_count++] = (dk_wanted_output){index, binary};
    query->any_binary |= binary;
}

static void want_all(dk_query *query, bool binary) {
    for (size_t i = 0; i < query->signature->output_count; i++)
        want(query, i, binary);
}

static dk_status read_wanted_outputs(const json_t *root, dk_query *query) {
    const dk_signature *signature = query->signature;
    const json_t *outputs = json_object_get(root, "outputs");
    const bool all_binary = json_is_true(parameter(root, "binary_data_output"));
    if (outputs && !json_is_null(outputs) && !json_is_array(outputs))
        return reject("outputs must be a list");
    for (size_t i = 0; i < json_array_size(outputs); i++) {
        const json_t *output = json_array_get(outputs, i);
        const size_t at = find_port(signature->outputs, signature->output_count,
                                    json_string_value(json_object_get(output, "name")));
        bool bad = at == signature->output_count;
        for (size_t j = 0; j < query->wanted_count; j++)
            bad |= query->wanted[j].index == at;
        if (bad)
            return reject_listing("the only outputs, each to be named at most once, are",
                                  signature->outputs, signature->output_count);
        if (parameter(output, "classification") || parameter(output, "shared_memory_region"))
            return reject("the classification and shared memory extensions are not supported");
        const json_t *binary = parameter(output, "binary_data");
        want(query, at, binary ? json_is_true(binary) : all_binary);
    }
    query->wants_all_in_binary = all_binary && !outputs;
    if (!query->wanted_count)
        want_all(query, all_binary);
    return DK_OK;
}

/* The body's size gives one free length. As in Triton, a free batch beside it is 1. */
static dk_status read_raw(const dk_body *body, dk_query *query) {
    const dk_port *port = query->signature->inputs;
    dk_named_tensor given = {port->name, port->type, port->shape, body->bytes};
    int free_axis = -1, free_lengths = 0;
    for (int axis = 0; axis < given.shape.rank; axis++) {
        if (given.shape.dims[axis] >= 0)
            continue;
        given.shape.dims[free_axis = axis] = 1;
        free_lengths += axis > 0;
    }
    if (query->signature->input_count != 1 || free_lengths > 1)
        return reject("a raw binary request needs a model of one input, with at most one free "
                      "length besides the batch; describe the inputs in JSON");
    const size_t unit = dk_tensor_bytes(&given);
    if (free_axis < 0 ? body->size != unit : body->size % unit != 0)
        return reject("a raw binary request must be %s%zu bytes",
                      free_axis < 0 ? "" : "a multiple of ", unit);
    if (free_axis >= 0)
        given.shape.dims[free_axis] = (int64_t)(body->size / unit);
    DK_TRY(check_tensor(&given, port));
    want_all(query, true);
    return take_input(&given, NULL, query->inputs, query);
}

static dk_status begin_query(const dk_signature *signature, dk_query *query) {
    *query = (dk_query){.signature = signature,
                        .inputs = calloc(signature->input_count, sizeof *query->inputs),
                        .outputs = calloc(signature->output_count, sizeof *query->outputs),
                        .wanted = calloc(signature->output_count, sizeof *query->wanted)};
    if (!query->inputs || !query->outputs || !query->wanted)
        return dk_fail_memory();
    for (size_t i = 0; i < signature->output_count; i++) {
        const dk_port *port = &signature->outputs[i];
        query->outputs[i] = (dk_named_tensor){port->name, port->type, port->shape, NULL};
    }
    return DK_OK;
}

dk_status dk_query_parse(const dk_signature *signature, const dk_body *body, dk_query *query) {
    DK_TRY(begin_query(signature, query));
    if (body->size && !body->json_size)
        return read_raw(body, query);
    json_auto_t *root = NULL;
    DK_TRY(load_json(body, &root));
    json_t *id = json_object_get(root, "id");
    if (id && !json_is_null(id) && !json_is_string(id))
        return reject("the id must be a string");
    query->id = json_is_string(id) ? json_incref(id) : NULL;
    const json_t *inputs = json_object_get(root, "inputs");
    if (json_array_size(inputs) != signature->input_count)
        return reject_listing("inputs must list just", signature->inputs, signature->input_count);
    DK_TRY(read_wanted_outputs(root, query));
    size_t offset = body->json_size;
    for (size_t i = 0; i < signature->input_count; i++)
        DK_TRY(read_input(json_array_get(inputs, i), body, &offset, query));
    return check_all_read(body, offset);
}

static void release_tensors(dk_named_tensor *tensors, size_t count) {
    for (size_t i = 0; tensors && i < count; i++)
        if (tensors[i].data)
            dk_free_secret((void *)tensors[i].data, dk_tensor_bytes(&tensors[i]));
    free(tensors);
}

void dk_query_release(dk_query *query) {
    if (!query->signature)
        return;
    json_decref(query->id);
    json_decref(query->warning);
    release_tensors(query->inputs, query->signature->input_count);
    release_tensors(query->outputs, query->signature->output_count);
    free(query->wanted);
    *query = (dk_query){0};
}

/* ---- Answers ---- */

static dk_named_tensor *wanted_output(const dk_query *query, size_t place) {
    return &query->outputs[query->wanted[place].index];
}

size_t dk_answer_cost(const dk_query *query) {
    size_t cost = 0;
    for (size_t i = 0; i < query->wanted_count; i++) {
        const dk_named_tensor *output = wanted_output(query, i);
        if (!dk_shape_is_valid(&output->shape))
            return SIZE_MAX / 2;
        cost += query->wanted[i].binary ? 2 * dk_tensor_bytes(output)
                                        : DK_JSON_ANSWER_BYTES * dk_shape_elements(&output->shape);
    }
    return cost;
}

dk_status dk_query_allocate_outputs(dk_query *query) {
    for (size_t i = 0; i < query->wanted_count; i++) {
        dk_named_tensor *output = wanted_output(query, i);
        if (!(output->data = dk_alloc(dk_tensor_bytes(output) + 1, 1)))
            return dk_fail_memory();
    }
    return DK_OK;
}

static json_t *with_member(json_t *owner, const char *key, json_t *value) {
    if (json_object_set_new(owner, key, value) == 0)
        return owner;
    json_decref(owner);
    return NULL;
}

static json_t *describe_binary(const dk_named_tensor *tensor) {
    return with_member(dk_tensor_describe(tensor->name, tensor->type, &tensor->shape), "parameters",
                       json_pack("{sI}", BINARY_SIZE, (json_int_t)dk_tensor_bytes(tensor)));
}

static json_t *describe_element(const dk_named_tensor *tensor, size_t index) {
    int64_t integer = 0;
    if (!dk_type_describe(tensor->type).real &&
        dk_element_as_integer(tensor->type, tensor->data, index, &integer))
        return tensor->type == DK_TYPE_BOOL ? json_boolean(integer) : json_integer(integer);
    const double real = dk_element_at(tensor->type, tensor->data, index);
    return isfinite(real) ? json_real(real) : json_null();
}

static json_t *describe_with_data(const dk_named_tensor *tensor) {
    json_auto_t *data = json_array();
    const size_t elements = dk_shape_elements(&tensor->shape);
    for (size_t i = 0; i < elements; i++)
        if (json_array_append_new(data, describe_element(tensor, i)) != 0)
            return NULL;
    return with_member(dk_tensor_describe(tensor->name, tensor->type, &tensor->shape), "data",
                       json_incref(data));
}

dk_status dk_answer_make(const dk_query *query, dk_body *body) {
    json_auto_t *outputs = json_array();
    size_t tail_size = 0;
    bool finite = true;
    for (size_t i = 0; i < query->wanted_count; i++) {
        const dk_named_tensor *output = wanted_output(query, i);
        const size_t elements = dk_shape_elements(&output->shape);
        const bool binary = query->wanted[i].binary;
        if (json_array_append_new(outputs, (binary ? describe_binary : describe_with_data)(output)))
            return dk_fail_memory();
        tail_size += binary ? dk_tensor_bytes(output) : 0;
        finite &= dk_first_not_finite(output->type, output->data, elements) == elements;
    }
    json_t *root =
        json_pack("{ss ss sO* sO}", "model_name", query->signature->name, "model_version",
                  DK_MODEL_VERSION, "id", query->id, "outputs", outputs);
    if (query->warning)
        root = with_member(root, "parameters", json_pack("{sO}", "warning", query->warning));
    else if (!finite)
        root = with_member(root, "parameters",
                           json_pack("{ss}", "warning",
                                     "the output holds NaN or infinity; " DK_NOT_FINITE_ADVICE));
    DK_TRY(dk_body_make(root, tail_size, body));
    char *tail = body->bytes + body->json_size;
    for (size_t i = 0; i < query->wanted_count; i++) {
        const dk_named_tensor *output = wanted_output(query, i);
        if (query->wanted[i].binary)
            tail = mempcpy(tail, output->data, dk_tensor_bytes(output));
    }
    return DK_OK;
}

/* ---- The client ---- */

dk_status dk_query_make(const dk_named_tensor *input, const char *output, dk_body *body) {
    json_t *root = json_pack("{s[o] s[{ss}] s{sb}}", "inputs", describe_binary(input), "outputs",
                             "name", output, "parameters", "binary_data_output", true);
    DK_TRY(dk_body_make(root, dk_tensor_bytes(input), body));
    memcpy(body->bytes + body->json_size, input->data, dk_tensor_bytes(input));
    return DK_OK;
}

dk_status dk_answer_parse(const dk_body *body, dk_named_tensor *output) {
    json_auto_t *root = NULL;
    DK_TRY(load_json(body, &root));
    json_t *json = json_array_get(json_object_get(root, "outputs"), 0);
    dk_named_tensor given;
    DK_TRY(dk_tensor_read(json, &given));
    if (strcmp(given.name, output->name) != 0)
        return reject("the tensor must be named '%.200s'", output->name);
    DK_TRY(check_tensor(
        &given, &(dk_port){.name = output->name, .type = output->type, .shape = output->shape}));
    size_t offset = body->json_size;
    DK_TRY(find_binary(json, body, &offset, output));
    return check_all_read(body, offset);
}
