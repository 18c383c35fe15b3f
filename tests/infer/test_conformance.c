/* ONNX's own test cases, through the public API. Under `exact`, a product's weights and other
 * parameters are first made initializers, so that it is offloaded. */
#include <glob.h>
#include <math.h>
#include <stdio.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "model/lower/operators.h"
#include "support/unit.h"

#define CASES DK_ONNX_CASES "/[nps]*/test_*"
#define MOST_TENSORS 16
#define LAST_COMPLETE_OPSET 17

typedef enum outcome { PASSED, REFUSED, FAILED, NOT_RUN, OUTCOMES } outcome;

typedef struct test_case {
    const char *folder;
    Onnx__ModelProto *proto;
    Onnx__TensorProto *inputs[MOST_TENSORS], *outputs[MOST_TENSORS];
    size_t input_count, output_count;
} test_case;

/* NULL if there is no such file, or no such message in it. */
static void *unpack(const ProtobufCMessageDescriptor *kind, const char *folder, const char *name) {
    char path[512] = "";
    dk_text_append(path, sizeof path, "%s/%s", folder, name);
    dk_mapped_file file;
    if (dk_file_map(path, SIZE_MAX, &file) != DK_OK)
        return NULL;
    void *message = protobuf_c_message_unpack(kind, NULL, file.size, file.data);
    dk_file_unmap(&file);
    return message;
}

/* Later releases keep some tensors as lists of numbers, with a word for each small one. */
static void make_raw(Onnx__TensorProto *proto) {
    const size_t bytes = dk_type_describe(proto->data_type).bytes;
    const size_t count = proto->n_float_data + proto->n_int32_data;
    const char *words = proto->n_float_data ? (char *)proto->float_data : (char *)proto->int32_data;
    if (proto->has_raw_data || !count || !bytes || bytes > sizeof(int32_t))
        return;
    proto->has_raw_data = true;
    proto->raw_data = (ProtobufCBinaryData){count * bytes, dk_alloc(count, bytes)};
    require(proto->raw_data.data);
    for (size_t i = 0; i < count; i++)
        memcpy(proto->raw_data.data + i * bytes, words + i * sizeof(int32_t), bytes);
}

static size_t unpack_tensors(const char *folder, const char *kind, Onnx__TensorProto **tensors) {
    for (size_t count = 0; count < MOST_TENSORS; count++) {
        char name[64] = "";
        dk_text_append(name, sizeof name, "test_data_set_0/%s_%zu.pb", kind, count);
        tensors[count] = unpack(&onnx__tensor_proto__descriptor, folder, name);
        if (!tensors[count])
            return count;
        make_raw(tensors[count]);
    }
    return MOST_TENSORS;
}

static dk_named_tensor view(const char *name, const Onnx__TensorProto *proto) {
    dk_named_tensor tensor = {
        name, (dk_type)proto->data_type, {(int)proto->n_dims, {0}}, proto->raw_data.data};
    for (size_t axis = 0; axis < DK_MIN(proto->n_dims, DK_MAX_RANK); axis++)
        tensor.shape.dims[axis] = proto->dims[axis];
    return tensor;
}

/* ONNX's own tolerances. Rounding for `exact` adds an error relative to the largest output. */
static bool agree(const dk_named_tensor *got, const dk_named_tensor *wanted, bool exact) {
    if (got->type != wanted->type || !dk_shape_equal(&got->shape, &wanted->shape))
        return false;
    const size_t count = dk_shape_elements(&got->shape);
    const bool real = dk_type_describe(got->type).real;
    double largest = 0;
    for (size_t i = 0; i < count; i++)
        largest = fmax(largest, fabs(dk_element_at(wanted->type, wanted->data, i)));
    const double floor = exact ? 3e-4 * largest : 1e-7 + 2e-7 * fmin(largest, 10);
    for (size_t i = 0; i < count; i++) {
        const double a = dk_element_at(got->type, got->data, i);
        const double b = dk_element_at(wanted->type, wanted->data, i);
        if (a != b && !(isnan(a) && isnan(b)) && !(real && fabs(a - b) <= floor + 1e-3 * fabs(b)))
            return false;
    }
    return true;
}

static dk_status run_model(const test_case *c, const dk_model *model, bool exact, outcome *result) {
    dk_options *options = NULL;
    assert_ok(dk_options_new(&options));
    const char *const settings[][2] = {
        {"scheme", exact ? "exact" : "trusted"},
        {"worker-program", DK_BIN_DIR "/darknight-worker"},
        {"offload", "all"},
        {"k", "1"},
        /* One worker computes the same, and starts in half the time. */
        {"workers", "1"},
        {"accept-leak", "true"}};
    for (size_t i = 0; i < (exact ? DK_COUNT(settings) : 1); i++)
        assert_ok(dk_options_set(options, settings[i][0], settings[i][1]));
    size_t count = 0;
    const dk_port *ports = dk_model_inputs(model, &count);
    dk_named_tensor inputs[MOST_TENSORS], *outputs = NULL;
    count = DK_MIN(count, c->input_count);
    for (size_t i = 0; i < count; i++)
        inputs[i] = view(ports[i].name, c->inputs[i]);
    dk_session *session = NULL;
    dk_status status = dk_session_open_tensors(model, options, inputs, count, &session);
    if (status == DK_OK)
        status = dk_session_run_tensors(session, inputs, count, &outputs);
    (void)dk_model_outputs(model, &count);
    *result = status == DK_OK && count == c->output_count ? PASSED : FAILED;
    for (size_t i = 0; *result == PASSED && i < count; i++) {
        const dk_named_tensor wanted = view("", c->outputs[i]);
        *result = agree(&outputs[i], &wanted, exact) ? PASSED : FAILED;
        dk_set_error("output %zu is wrong", i);
    }
    char *report = NULL;
    if (*result == PASSED && exact) {
        assert_ok(dk_session_report(session, &report));
        *result = strstr(report, "\"bytes_to_workers\": 0,") ? NOT_RUN : PASSED;
    }
    dk_text_free(report);
    dk_tensors_free(outputs);
    dk_session_close(session);
    dk_options_free(options);
    return status;
}

/* Whether it has only listed operators and float32 data. Dropout that draws from NumPy's generator
 * and sums of nothing are exceptions, and later operator sets have features that are refused. */
static bool must_pass(const test_case *c) {
    const Onnx__GraphProto *graph = c->proto->graph;
    for (size_t i = 0; i < c->proto->n_opset_import; i++)
        if (c->proto->opset_import[i]->version > LAST_COMPLETE_OPSET)
            return false;
    for (size_t i = 0; i < graph->n_node; i++)
        if (!dk_operator_find(graph->node[i]))
            return false;
    for (size_t i = 0; i < graph->n_output; i++)
        if (!dk_type_describe(dk_onnx_port(graph->output[i]).type).bytes)
            return false;
    const bool random = strstr(c->folder, "training_dropout") && !strstr(c->folder, "zero_ratio");
    return !random && !strstr(c->folder, "_empty_set") &&
           (!graph->n_input || dk_onnx_port(graph->input[0]).type == DK_TYPE_FLOAT32);
}

static outcome run_case(const test_case *c, bool exact) {
    Onnx__ModelProto proto = *c->proto;
    Onnx__GraphProto graph = *proto.graph;
    Onnx__TensorProto named[MOST_TENSORS], *initializers[MOST_TENSORS];
    proto.graph = &graph;
    if (exact && graph.n_initializer == 0) {
        graph.initializer = initializers;
        for (size_t i = 1; i < c->input_count; i++) {
            named[i] = *c->inputs[i];
            named[i].name = graph.input[i]->name;
            initializers[graph.n_initializer++] = &named[i];
        }
    }
    DK_AUTO_FREE uint8_t *bytes = dk_alloc(onnx__model_proto__get_packed_size(&proto), 1);
    require(bytes);
    dk_model *model = NULL;
    outcome result = FAILED;
    dk_status status = dk_model_from_bytes(bytes, onnx__model_proto__pack(&proto, bytes), &model);
    if (status == DK_OK)
        status = run_model(c, model, exact, &result);
    dk_model_close(model);
    if (status == DK_ERR_INPUT && !must_pass(c))
        result = REFUSED;
    if (result == FAILED || (result == REFUSED && getenv("DK_SHOW_REFUSALS")))
        print_message("%s %s: %s\n", result == FAILED ? "FAILED" : "refused",
                      strrchr(c->folder, '/') + 1, dk_last_error());
    return result;
}

/* ONNX Runtime and PyTorch give other results for these. Later releases corrected the first. */
static bool is_disputed(const char *folder) {
    return (strstr(folder, "resize_downsample_scales_") && strstr(folder, "_align_corners")) ||
           strstr(folder,
                  "averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True");
}

static bool has_product(const Onnx__GraphProto *graph) {
    for (size_t i = 0; i < graph->n_node; i++) {
        const char *type = graph->node[i]->op_type;
        if (strcmp(type, "Conv") == 0 || strcmp(type, "ConvTranspose") == 0 ||
            strcmp(type, "Gemm") == 0 || strcmp(type, "MatMul") == 0)
            return true;
    }
    return false;
}

static void run_all(bool exact, size_t least) {
    glob_t found;
    require(glob(CASES, 0, NULL, &found) == 0);
    size_t counts[OUTCOMES] = {0};
    for (size_t i = 0; i < found.gl_pathc; i++) {
        test_case c = {.folder = found.gl_pathv[i]};
        c.proto = unpack(&onnx__model_proto__descriptor, c.folder, "model.onnx");
        require(c.proto);
        if (exact ? has_product(c.proto->graph) : !is_disputed(c.folder)) {
            c.input_count = unpack_tensors(c.folder, "input", c.inputs);
            c.output_count = unpack_tensors(c.folder, "output", c.outputs);
            counts[run_case(&c, exact)]++;
        }
        while (c.input_count > 0)
            onnx__tensor_proto__free_unpacked(c.inputs[--c.input_count], NULL);
        while (c.output_count > 0)
            onnx__tensor_proto__free_unpacked(c.outputs[--c.output_count], NULL);
        onnx__model_proto__free_unpacked(c.proto, NULL);
    }
    globfree(&found);
    print_message("%s: %zu passed, %zu refused, %zu failed\n", exact ? "exact" : "trusted",
                  counts[PASSED], counts[REFUSED], counts[FAILED]);
    require(counts[FAILED] == 0 && counts[PASSED] >= least);
}

static void every_case_passes_or_is_refused(void **state) {
    (void)state;
    run_all(false, 760);
}

static void products_pass_when_offloaded(void **state) {
    (void)state;
    run_all(true, 55);
}

static void append_family(const dk_operator_family *family, char *table, size_t room) {
    dk_text_append(table, room, "| %s |", family->title);
    for (const dk_operator *row = family->operators; row->name; row++) {
        const bool integers = dk_integer_rule_of(row) != DK_INTEGERS_REFUSED;
        dk_text_append(table, room, " %s%s%s", row->name, integers ? "°" : "",
                       row[1].name ? "," : " |\n");
    }
}

static void the_manual_lists_the_operators(void **state) {
    (void)state;
    char table[8192] = "| Kind | Operators |\n|---|---|\n";
    for (const dk_operator_family *family = dk_operator_families; family->title; family++)
        append_family(family, table, sizeof table);
    dk_text_append(table, sizeof table, "\n");
    dk_mapped_file manual;
    assert_ok(dk_file_map(DK_SOURCE_DIR "/docs/models.md", SIZE_MAX, &manual));
    const bool current = memmem(manual.data, manual.size, table, strlen(table));
    dk_file_unmap(&manual);
    if (!current)
        printf("docs/models.md should have this table:\n%s", table);
    require(current);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_case_passes_or_is_refused),
        cmocka_unit_test(the_manual_lists_the_operators),
        cmocka_unit_test(products_pass_when_offloaded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
