#include <jansson.h>
#include <math.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "cli/doctor.h"
#include "model/model.h"

#define SCHEME "lattice"
#define SAMPLES 4
#define CHANNELS 8
#define SIDE 12
#define INPUTS (SAMPLES * CHANNELS * SIDE * SIDE)
#define OUTPUTS (SAMPLES * 64)
/* Of the largest output. Rounding costs a tenth of it, and a wrong product is of its own size. */
#define TOLERANCE 0.01
#define OPSET 13

typedef struct network_layer {
    const char *type, *output, *weights;
    size_t rank;
    int64_t dims[4];
    int terms;
} network_layer;

static const network_layer layers[] = {
    {"Conv", "a", "w1", 4, {32, CHANNELS, 3, 3}, CHANNELS * 3 * 3},
    {.type = "Relu", .output = "b"},
    {"Conv", "c", "w2", 4, {16, 32, 3, 3}, 32 * 3 * 3},
    {.type = "Flatten", .output = "d"},
    {"MatMul", "y", "w3", 2, {16 * 8 * 8, OUTPUTS / SAMPLES}, 16 * 8 * 8},
};

enum { LAYERS = DK_COUNT(layers), WEIGHTS = 32 * CHANNELS * 9 + 16 * 32 * 9 + 1024 * 64 };

static void fill(float *values, size_t count, float size) {
    uint64_t state = count;
    for (size_t i = 0; i < count; i++) {
        state = state * 6364136223846793005U + 1442695040888963407U;
        values[i] = size * ((float)(state >> 40) * 0x1p-23F - 1);
    }
}

static dk_status open_graph(Onnx__GraphProto *graph, dk_model **model) {
    Onnx__TypeProto__Tensor floats = ONNX__TYPE_PROTO__TENSOR__INIT;
    Onnx__TypeProto type = ONNX__TYPE_PROTO__INIT;
    Onnx__ValueInfoProto input = ONNX__VALUE_INFO_PROTO__INIT;
    Onnx__OperatorSetIdProto opset = ONNX__OPERATOR_SET_ID_PROTO__INIT;
    Onnx__ModelProto proto = ONNX__MODEL_PROTO__INIT;
    floats.has_elem_type = opset.has_version = true;
    floats.elem_type = ONNX__TENSOR_PROTO__DATA_TYPE__FLOAT;
    type.value_case = ONNX__TYPE_PROTO__VALUE_TENSOR_TYPE;
    type.tensor_type = &floats;
    input.type = &type;
    Onnx__ValueInfoProto output = input;
    input.name = "x";
    output.name = "y";
    opset.version = OPSET;
    Onnx__GraphProto whole = *graph;
    whole.n_input = whole.n_output = proto.n_opset_import = 1;
    whole.input = (Onnx__ValueInfoProto *[]){&input};
    whole.output = (Onnx__ValueInfoProto *[]){&output};
    proto.opset_import = (Onnx__OperatorSetIdProto *[]){&opset};
    proto.graph = &whole;
    DK_AUTO_FREE uint8_t *bytes = dk_alloc(onnx__model_proto__get_packed_size(&proto), 1);
    if (!bytes)
        return dk_fail_memory();
    return dk_model_from_bytes(bytes, onnx__model_proto__pack(&proto, bytes), model);
}

static dk_status open_network(dk_model **model) {
    DK_AUTO_FREE float *weights = dk_alloc(WEIGHTS, sizeof *weights);
    if (!weights)
        return dk_fail_memory();
    Onnx__NodeProto nodes[LAYERS], *node_list[LAYERS];
    Onnx__TensorProto tensors[LAYERS], *tensor_list[LAYERS];
    const char *operands[LAYERS][2];
    Onnx__GraphProto graph = ONNX__GRAPH_PROTO__INIT;
    graph.node = node_list;
    graph.initializer = tensor_list;
    float *next = weights;
    for (size_t i = 0; i < LAYERS; i++) {
        const network_layer *layer = &layers[i];
        Onnx__NodeProto *node = node_list[graph.n_node++] = &nodes[i];
        onnx__node_proto__init(node);
        operands[i][0] = i ? layers[i - 1].output : "x";
        operands[i][1] = layer->weights;
        node->op_type = (char *)layer->type;
        node->input = (char **)operands[i];
        node->n_input = layer->weights ? 2 : 1;
        node->output = (char **)&layer->output;
        node->n_output = 1;
        if (!layer->weights)
            continue;
        Onnx__TensorProto *tensor = tensor_list[graph.n_initializer++] = &tensors[i];
        onnx__tensor_proto__init(tensor);
        tensor->name = (char *)layer->weights;
        tensor->has_data_type = true;
        tensor->data_type = ONNX__TENSOR_PROTO__DATA_TYPE__FLOAT;
        tensor->dims = (int64_t *)layer->dims;
        tensor->n_dims = layer->rank;
        tensor->float_data = next;
        tensor->n_float_data = 1;
        for (size_t axis = 0; axis < layer->rank; axis++)
            tensor->n_float_data *= (size_t)layer->dims[axis];
        fill(next, tensor->n_float_data, sqrtf(3 / (float)layer->terms));
        next += tensor->n_float_data;
    }
    return open_graph(&graph, model);
}

typedef struct run {
    float output[OUTPUTS];
    json_t *report;
    char notices[2048];
} run;

static void keep_notice(void *user, const char *line) {
    run *into = user;
    dk_text_append(into->notices, sizeof into->notices, "    note: %s\n", line);
}

/* `settings` is names and values, and ends with NULL. */
static dk_status infer(const dk_model *model, const char *const *settings, run *into) {
    const dk_shape sample = {3, {CHANNELS, SIDE, SIDE}};
    float input[INPUTS];
    fill(input, INPUTS, 1);
    dk_options *options = NULL;
    dk_session *session = NULL;
    char *report = NULL;
    DK_TRY(dk_options_new(&options));
    dk_options_on_notice(options, keep_notice, into);
    dk_status status = DK_OK;
    for (; status == DK_OK && *settings; settings += 2)
        status = dk_options_set(options, settings[0], settings[1]);
    if (status == DK_OK)
        status = dk_session_open(model, options, &sample, &session);
    if (status == DK_OK)
        status = dk_session_run(session, input, SAMPLES, into->output);
    if (status == DK_OK)
        status = dk_session_report(session, &report);
    into->report = report ? json_loads(report, 0, NULL) : NULL;
    dk_text_free(report);
    dk_session_close(session);
    dk_options_free(options);
    return status;
}

/* A right answer proves nothing of the device if the trusted side had to compute it. */
static dk_status judge(const run *expected, const run *offloaded, double seconds) {
    const json_t *report = offloaded->report;
    if (json_array_size(json_object_get(report, "faults")) > 0)
        return dk_fail(DK_ERR_WORKER, "its worker had to be replaced");
    if (!json_is_true(json_object_get(report, "private")) ||
        json_number_value(json_object_get(report, "offloaded_flop_share")) < 0.99 ||
        json_number_value(json_object_get(report, "recomputed_share")) > 0.5)
        return dk_fail(DK_ERR_WORKER, "the device did not do the work in private");
    double largest = 0, error = 0;
    for (size_t i = 0; i < OUTPUTS; i++) {
        const double difference = fabs((double)offloaded->output[i] - expected->output[i]);
        largest = fmax(largest, fabsf(expected->output[i]));
        error = isnan(difference) ? INFINITY : fmax(error, difference);
    }
    if (!(error < TOLERANCE * largest))
        return dk_fail(DK_ERR_INTEGRITY, "its result is off by %.2g in %.2g", error, largest);
    printf("    private inference: passed in %.1f s, within %.0e of the trusted result\n", seconds,
           error / largest);
    return DK_OK;
}

dk_status dk_doctor_try_inference(const char *device) {
    const char *const alone[] = {"scheme", "trusted", NULL};
    const char *const shared[] = {"scheme",    SCHEME,    "workers", "1",       "device",
                                  device,      "offload", "all",     "timeout", "60",
                                  "one-owner", "true",    NULL};
    dk_model *model = NULL;
    run expected = {0}, offloaded = {0};
    const double began = dk_wall_seconds();
    dk_status status = open_network(&model);
    if (status == DK_OK)
        status = infer(model, alone, &expected);
    if (status == DK_OK)
        status = infer(model, shared, &offloaded);
    if (status == DK_OK)
        status = judge(&expected, &offloaded, dk_wall_seconds() - began);
    (void)fputs(offloaded.notices, stdout);
    json_decref(expected.report);
    json_decref(offloaded.report);
    dk_model_close(model);
    return status;
}
