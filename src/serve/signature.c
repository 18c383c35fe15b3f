#include "serve/signature.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "model/model.h"

#define METADATA_PREFIX "darknight."

static const char *const datatypes[] = {
    [DK_TYPE_BOOL] = "BOOL",     [DK_TYPE_UINT8] = "UINT8",   [DK_TYPE_UINT16] = "UINT16",
    [DK_TYPE_UINT32] = "UINT32", [DK_TYPE_UINT64] = "UINT64", [DK_TYPE_INT8] = "INT8",
    [DK_TYPE_INT16] = "INT16",   [DK_TYPE_INT32] = "INT32",   [DK_TYPE_INT64] = "INT64",
    [DK_TYPE_FLOAT16] = "FP16",  [DK_TYPE_FLOAT32] = "FP32",  [DK_TYPE_FLOAT64] = "FP64"};

const char *dk_datatype_name(dk_type type) {
    return datatypes[type];
}

json_t *dk_tensor_describe(const char *name, dk_type type, const dk_shape *shape) {
    json_t *lengths = json_array();
    for (int axis = 0; axis < shape->rank; axis++)
        json_array_append_new(lengths, json_integer(shape->dims[axis]));
    return json_pack("{ss ss so}", "name", name, "datatype", datatypes[type], "shape", lengths);
}

dk_status dk_tensor_read(json_t *json, dk_named_tensor *tensor) {
    json_t *shape = NULL;
    const char *datatype = NULL;
    *tensor = (dk_named_tensor){0};
    if (json_unpack(json, "{ss ss so}", "name", &tensor->name, "datatype", &datatype, "shape",
                    &shape) != 0)
        return dk_fail(DK_ERR_INPUT, "a tensor needs a name, a datatype and a shape");
    for (size_t type = 0; type < DK_COUNT(datatypes); type++)
        if (datatypes[type] && strcmp(datatypes[type], datatype) == 0)
            tensor->type = (dk_type)type;
    bool good = json_is_array(shape) && json_array_size(shape) <= DK_MAX_RANK;
    for (size_t axis = 0; good && axis < json_array_size(shape); axis++) {
        const json_t *length = json_array_get(shape, axis);
        good = json_is_integer(length);
        tensor->shape.dims[tensor->shape.rank++] = json_integer_value(length);
    }
    return good ? DK_OK
                : dk_fail(DK_ERR_INPUT, "a shape is a list of at most %d lengths", DK_MAX_RANK);
}

size_t dk_tensor_bytes(const dk_named_tensor *tensor) {
    return dk_shape_elements(&tensor->shape) * dk_type_describe(tensor->type).bytes;
}

dk_shape dk_batch_shape(int64_t count, const dk_shape *sample) {
    dk_shape batch = {1, {count}};
    for (int axis = 0; axis < sample->rank; axis++) {
        if (batch.rank < DK_MAX_RANK)
            batch.dims[batch.rank++] = sample->dims[axis];
        else
            batch.dims[DK_MAX_RANK - 1] *= sample->dims[axis];
    }
    return batch;
}

dk_shape dk_batch_sample(const dk_shape *batch) {
    dk_shape sample = {0};
    for (int axis = 1; axis < batch->rank; axis++)
        sample.dims[sample.rank++] = batch->dims[axis];
    return sample;
}

dk_status dk_signature_init(dk_signature *signature, const dk_model *model, size_t input_count,
                            size_t output_count) {
    dk_port *ports = dk_alloc(input_count + output_count, sizeof *ports);
    if (!ports)
        return dk_fail_memory();
    *signature = (dk_signature){.inputs = ports,
                                .outputs = ports + input_count,
                                .input_count = input_count,
                                .output_count = output_count};
    memcpy(signature->inputs, dk_model_inputs(model, NULL), input_count * sizeof *ports);
    memcpy(signature->outputs, dk_model_outputs(model, NULL), output_count * sizeof *ports);
    return DK_OK;
}

/* Labels and preprocessing, for clients that do not hold the model. */
static dk_status add_parameters(const dk_model *model, json_t *parameters) {
    for (size_t i = 0; i < model->proto->n_metadata_props; i++) {
        const char *key = dk_onnx_text(model->proto->metadata_props[i]->key);
        if (strncmp(key, METADATA_PREFIX, strlen(METADATA_PREFIX)) == 0 &&
            json_object_set_new(parameters, key, json_string(dk_model_metadata(model, key))) != 0)
            return dk_fail(DK_ERR_INPUT, "the model's metadata %.100s is not UTF-8", key);
    }
    return DK_OK;
}

static json_t *describe_ports(const dk_port *ports, size_t count) {
    json_auto_t *list = json_array();
    for (const dk_port *port = ports; port < ports + count; port++)
        if (json_array_append_new(list, dk_tensor_describe(port->name, port->type, &port->shape)))
            return NULL;
    return json_incref(list);
}

dk_status dk_signature_publish(dk_signature *signature, const char *name, const dk_model *model) {
    signature->name = name;
    signature->metadata = json_pack(
        "{ss s[s] ss so so s{}}", "name", name, "versions", DK_MODEL_VERSION, "platform",
        "onnx_onnxv1", "inputs", describe_ports(signature->inputs, signature->input_count),
        "outputs", describe_ports(signature->outputs, signature->output_count), "parameters");
    if (!signature->metadata)
        return dk_fail(DK_ERR_INPUT, "the names of the model's inputs and outputs are not UTF-8");
    return add_parameters(model, json_object_get(signature->metadata, "parameters"));
}

void dk_signature_release(dk_signature *signature) {
    json_decref(signature->metadata);
    free(signature->inputs);
    *signature = (dk_signature){0};
}
