/* Reads tensors that are stored beside the model, and from nowhere else. */
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "model/model.h"

#define MAX_EXTERNAL_BYTES ((size_t)16 << 30)

typedef struct loader {
    dk_model *model;
    size_t bytes;
} loader;

static const char *find_entry(const Onnx__TensorProto *tensor, const char *key) {
    for (size_t i = 0; i < tensor->n_external_data; i++)
        if (strcmp(dk_onnx_text(tensor->external_data[i]->key), key) == 0)
            return dk_onnx_text(tensor->external_data[i]->value);
    return NULL;
}

static dk_status read_size_entry(const Onnx__TensorProto *tensor, const char *key, size_t *size) {
    const char *text = find_entry(tensor, key);
    int64_t value = 0;
    if (!text)
        return DK_OK;
    if (dk_parse_integer(text, 0, INT64_MAX, &value) != DK_OK)
        return dk_fail_in(DK_ERR_INPUT, "its %s", key);
    *size = (size_t)value;
    return DK_OK;
}

static bool is_inside(const char *real_path, const char *folder) {
    char real_folder[PATH_MAX];
    if (!realpath(folder, real_folder))
        return false;
    const size_t length = strlen(real_folder);
    return strncmp(real_path, real_folder, length) == 0 &&
           (real_path[length] == '/' || length == 1);
}

static bool climbs(const char *location) {
    for (const char *part = location; *part; part += strspn(part, "/")) {
        const size_t length = strcspn(part, "/");
        if (length == 2 && strncmp(part, "..", 2) == 0)
            return true;
        part += length;
    }
    return false;
}

static dk_status refuse_location(const char *location) {
    return dk_fail(DK_ERR_INPUT,
                   "'%.200s' is outside the model's folder; save the model with its data beside it",
                   location);
}

/* When the model is a link, its data may be beside the link or beside the file itself. Download
 * caches link both into one folder of blobs. */
static dk_status locate(const char *model_path, const char *location, char real[PATH_MAX]) {
    if (*location == '/' || climbs(location))
        return refuse_location(location);
    char given[PATH_MAX], resolved[PATH_MAX], path[PATH_MAX];
    (void)snprintf(given, sizeof given, "%s", model_path);
    if (!realpath(model_path, resolved))
        return dk_fail_errno(DK_ERR_INPUT, "cannot find the model's folder");
    const char *const folders[] = {dirname(given), dirname(resolved)};
    for (size_t i = 0; i < DK_COUNT(folders); i++) {
        if (snprintf(path, sizeof path, "%s/%s", folders[i], location) >= (int)sizeof path)
            return dk_fail(DK_ERR_INPUT, "the file name '%.200s' is too long", location);
        if (realpath(path, real))
            return is_inside(real, folders[0]) || is_inside(real, folders[1])
                       ? DK_OK
                       : refuse_location(location);
    }
    return dk_fail_errno(DK_ERR_INPUT, "cannot open '%.200s', which belongs beside the model",
                         location);
}

static dk_status take_range(loader *state, const char *location, dk_mapped_file *file,
                            Onnx__TensorProto *tensor) {
    size_t offset = 0;
    DK_TRY(read_size_entry(tensor, "offset", &offset));
    size_t length = file->size - DK_MIN(offset, file->size);
    DK_TRY(read_size_entry(tensor, "length", &length));
    if (offset > file->size || length > file->size - offset)
        return dk_fail(DK_ERR_INPUT,
                       "'%.200s' is truncated: it has %zu bytes of at least %zu; copy it again",
                       location, file->size, offset + length);
    if (length > MAX_EXTERNAL_BYTES - state->bytes)
        return dk_fail(DK_ERR_INPUT, "the model's data is past the limit of %zu GiB",
                       MAX_EXTERNAL_BYTES >> 30);
    state->bytes += length;
    state->model->arena.limit += length;
    if (state->model->lean && length >= DK_LEAST_MAPPED_BYTES) {
        tensor->raw_data.data = (uint8_t *)file->data + offset;
        DK_TRY(dk_model_keep_file(state->model, file));
    } else {
        DK_TRY(dk_arena_take(&state->model->arena, length, 1, &tensor->raw_data.data));
        memcpy(tensor->raw_data.data, file->data + offset, length);
    }
    tensor->raw_data.len = length;
    tensor->has_raw_data = true;
    tensor->has_data_location = false;
    tensor->data_location = ONNX__TENSOR_PROTO__DATA_LOCATION__DEFAULT;
    tensor->n_external_data = 0;
    return DK_OK;
}

static dk_status read_tensor(loader *state, Onnx__TensorProto *tensor) {
    const char *location = find_entry(tensor, "location");
    if (!location || !*location)
        return dk_fail(DK_ERR_INPUT, "no file is named");
    if (!state->model->path)
        return dk_fail(DK_ERR_INPUT, "a model in memory has no folder; open it from its file");
    char path[PATH_MAX];
    DK_TRY(locate(state->model->path, location, path));
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, MAX_EXTERNAL_BYTES, &file));
    const dk_status status = take_range(state, location, &file, tensor);
    dk_file_unmap(&file);
    return status;
}

static dk_status load_tensor(loader *state, Onnx__TensorProto *tensor) {
    if (!tensor || tensor->data_location != ONNX__TENSOR_PROTO__DATA_LOCATION__EXTERNAL)
        return DK_OK;
    const dk_status status = read_tensor(state, tensor);
    return status == DK_OK
               ? DK_OK
               : dk_fail_in(status, "the external data of '%.100s'", dk_onnx_text(tensor->name));
}

static dk_status load_graph(loader *state, const Onnx__GraphProto *graph) {
    for (size_t i = 0; i < graph->n_initializer; i++)
        DK_TRY(load_tensor(state, graph->initializer[i]));
    for (size_t i = 0; i < graph->n_node; i++)
        for (size_t j = 0; j < graph->node[i]->n_attribute; j++)
            DK_TRY(load_tensor(state, graph->node[i]->attribute[j]->t));
    return DK_OK;
}

dk_status dk_model_load_external_data(dk_model *model) {
    loader state = {model, 0};
    for (int scope = 0; scope < model->scope_count; scope++)
        DK_TRY(load_graph(&state, model->scopes[scope].graph));
    return DK_OK;
}
