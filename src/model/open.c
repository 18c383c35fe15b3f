/* Opens a model, stage by stage. */
#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "model/model.h"
#include "model/ports.h"
#include "model/walk.h"

#define MAX_FILE_BYTES (((size_t)1 << 31) - 1) /* protobuf's own limit */

static int64_t standard_opset(Onnx__OperatorSetIdProto *const *imports, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (dk_onnx_is_standard_domain(imports[i]->domain))
            return imports[i]->version;
    return 0;
}

static dk_status find_opset(dk_model *model) {
    const Onnx__ModelProto *proto = model->proto;
    model->opset = standard_opset(proto->opset_import, proto->n_opset_import);
    for (size_t i = 0; model->opset == 0 && i < proto->n_functions; i++)
        model->opset =
            standard_opset(proto->functions[i]->opset_import, proto->functions[i]->n_opset_import);
    /* Operators of other domains are refused later, by name. */
    bool all_foreign = proto->n_opset_import > 0 && proto->n_functions == 0;
    for (size_t i = 0; i < proto->graph->n_node; i++)
        all_foreign &= !dk_onnx_is_standard_domain(proto->graph->node[i]->domain);
    if (model->opset <= 0 && !all_foreign)
        return dk_fail(DK_ERR_INPUT, "the model names no ONNX opset, so it may be truncated; copy "
                                     "or export it again");
    return DK_OK;
}

static dk_status find_sample(dk_model *model) {
    model->input = model->output;
    model->batch = -1;
    model->sample.rank = -1;
    const dk_port *port = NULL;
    for (size_t i = model->inputs.count; i-- > 0;)
        if (model->symbols[model->inputs.symbols[i]].needed_by & DK_FIRST_OUTPUT) {
            model->input = model->inputs.symbols[i];
            port = &model->inputs.list[i];
        }
    if (!port || port->shape.rank < 1)
        return DK_OK;
    model->batch = port->shape.dims[0];
    model->sample = dk_shape_without(&port->shape, 1);
    dk_shape least = model->sample;
    for (int axis = 0; axis < least.rank; axis++)
        least.dims[axis] = DK_MAX(least.dims[axis], 1);
    if (!dk_shape_is_valid(&least))
        return dk_fail(DK_ERR_INPUT, "the input '%.100s' is past the limit of 2^31 elements",
                       port->name);
    return DK_OK;
}

dk_status dk_model_require_samples(const dk_model *model) {
    if (!model->symbols[model->input].input)
        return dk_fail(DK_ERR_INPUT, "the model's first output depends on no input");
    if (!dk_model_takes_samples(model))
        return dk_fail(
            DK_ERR_INPUT,
            "this takes a model of one floating-point input, but '%.100s' is not one, or "
            "not the only one; such a model runs only in inference on named tensors",
            model->symbols[model->input].name);
    return DK_OK;
}

dk_status dk_model_analyse(dk_model *model) {
    DK_TRY(find_opset(model));
    DK_TRY(dk_model_inline_functions(model));
    DK_TRY(dk_model_schedule(model));
    DK_TRY(dk_model_read_ports(model));
    DK_TRY(dk_model_check_operators(model));
    return find_sample(model);
}

static dk_status load(dk_model *model, const char *path, const uint8_t *bytes, size_t size) {
    DK_TRY((model->lean ? dk_model_parse_lean : dk_model_parse)(model, bytes, size));
    if (path) {
        char *copy = NULL;
        DK_TRY(dk_arena_take(&model->arena, strlen(path) + 1, 1, &copy));
        model->path = memcpy(copy, path, strlen(path) + 1);
    }
    DK_TRY(dk_model_analyse(model));
    DK_TRY(dk_model_load_external_data(model));
    return model->lean ? dk_model_fetch_operands(model) : DK_OK;
}

/* A lean model takes `file` over. */
static dk_status create(const char *path, dk_mapped_file *file, bool lean, dk_model **model) {
    *model = calloc(1, sizeof **model);
    if (!*model)
        return dk_fail_memory();
    const dk_mapped_file content = *file;
    (*model)->lean = lean;
    dk_status status = lean ? dk_model_keep_file(*model, file) : DK_OK;
    if (status == DK_OK)
        status = load(*model, path, content.data, content.size);
    if (status != DK_OK) {
        dk_model_close(*model);
        *model = NULL;
    }
    return status;
}

dk_status dk_model_from_bytes(const uint8_t *bytes, size_t size, dk_model **model) {
    return create(NULL, &(dk_mapped_file){bytes, size}, false, model);
}

static dk_status open_file(const char *path, bool lean, dk_model **model) {
    if (!path || !model)
        return dk_fail(DK_ERR_USAGE, "opening a model takes a path and a place for the model");
    *model = NULL;
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, MAX_FILE_BYTES, &file));
    const dk_status status = create(path, &file, lean, model);
    dk_file_unmap(&file);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}

dk_status dk_model_open(const char *path, dk_model **model) {
    return open_file(path, false, model);
}

dk_status dk_model_open_lean(const char *path, dk_model **model) {
    return open_file(path, true, model);
}

void dk_model_close(dk_model *model) {
    if (!model)
        return;
    for (size_t i = 0; i < model->file_count; i++)
        dk_file_unmap(&model->files[i]);
    free(model->files);
    dk_arena_free(&model->arena);
    free(model);
}
