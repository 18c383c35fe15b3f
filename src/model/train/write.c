/* Writes a trainable model as an ONNX file. */
#include <string.h>

#include "base/memory.h"
#include "model/train/source.h"

#define MOST_FILE_BYTES (((size_t)1 << 31) - 1)

static dk_status keep_text(dk_arena *arena, const char *text, char **kept) {
    *kept = (char *)text;
    return dk_unshare(arena, kept, strlen(text) + 1, 0);
}

dk_status dk_trainable_annotate(dk_trainable *trainable, const char *key, const char *value) {
    dk_arena *arena = &trainable->source->editable.arena;
    Onnx__ModelProto *proto = trainable->source->editable.proto;
    Onnx__StringStringEntryProto *entry = NULL;
    DK_TRY(dk_arena_take(arena, 1, sizeof *entry, &entry));
    onnx__string_string_entry_proto__init(entry);
    DK_TRY(keep_text(arena, key, &entry->key));
    DK_TRY(keep_text(arena, dk_onnx_text(value), &entry->value));
    DK_TRY(dk_unshare(arena, &proto->metadata_props, proto->n_metadata_props * sizeof(void *),
                      sizeof(void *)));
    size_t kept = 0;
    for (size_t i = 0; i < proto->n_metadata_props; i++)
        if (strcmp(dk_onnx_text(proto->metadata_props[i]->key), key) != 0)
            proto->metadata_props[kept++] = proto->metadata_props[i];
    if (value)
        proto->metadata_props[kept++] = entry;
    proto->n_metadata_props = kept;
    return DK_OK;
}

typedef struct sink {
    ProtobufCBuffer buffer;
    dk_output *output;
    dk_status status;
} sink;

static void append(ProtobufCBuffer *buffer, size_t length, const uint8_t *bytes) {
    sink *to = (sink *)buffer;
    if (to->status == DK_OK && length > 0)
        to->status = dk_output_write(to->output, bytes, length);
}

/* The floats that a parameter needs if the file cannot take it straight from its values. */
static size_t copy_floats(const dk_trainable *trainable, size_t index) {
    const dk_parameter *parameter = &trainable->parameters[index];
    const dk_parameter_source *home = &trainable->source->homes[index];
    if (!home->tensor ||
        (dk_walk_is_dense(&home->walk) && !home->repeats && parameter->adapter == DK_NO_PARAMETER))
        return 0;
    return parameter->count * (home->repeats + 1);
}

/* `merged` has room for any adapted parameter, and `spare` for all copies. */
static void send_home(const dk_trainable *trainable, float *merged, float *spare) {
    for (size_t i = 0; i < trainable->parameter_count; i++) {
        const dk_parameter *parameter = &trainable->parameters[i];
        const dk_parameter_source *home = &trainable->source->homes[i];
        const size_t floats = copy_floats(trainable, i);
        if (!floats) {
            if (home->tensor)
                dk_tensor_point_at(home->tensor, parameter->values, parameter->count);
            continue;
        }
        const float *values = parameter->values;
        if (parameter->adapter != DK_NO_PARAMETER) {
            const dk_adapter adapter = dk_trainable_adapter(trainable, parameter);
            dk_adapter_merge(&adapter, values, merged);
            values = merged;
        }
        const dk_walk ours = dk_walk_dense(&home->walk.shape);
        const dk_walk back = dk_walk_in_order(&ours, dk_walk_storage_order(&home->walk));
        for (size_t at = 0; at < floats; at += parameter->count)
            dk_walk_copy(&back, values, sizeof *spare, spare + at);
        dk_tensor_point_at(home->tensor, spare, floats);
        spare += floats;
    }
}

dk_status dk_trainable_write(dk_trainable *trainable, dk_output *output) {
    size_t copies = 0, largest = 1;
    for (size_t i = 0; i < trainable->parameter_count; i++) {
        copies += copy_floats(trainable, i);
        if (trainable->parameters[i].adapter != DK_NO_PARAMETER)
            largest = DK_MAX(largest, trainable->parameters[i].count);
    }
    float *spare = dk_alloc(largest + copies, sizeof *spare);
    if (!spare)
        return dk_fail_memory();
    send_home(trainable, spare, spare + largest);
    const Onnx__ModelProto *proto = trainable->source->editable.proto;
    sink to = {{append}, output, DK_OK};
    if (onnx__model_proto__get_packed_size(proto) > MOST_FILE_BYTES)
        to.status = dk_fail(DK_ERR_INPUT, "the model's metadata takes it past 2 GiB");
    else
        (void)onnx__model_proto__pack_to_buffer(proto, &to.buffer);
    dk_free_secret(spare, (largest + copies) * sizeof *spare);
    return to.status;
}
