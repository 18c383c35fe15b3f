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

/* `spare` has room for every parameter that is stored in another order. */
static void send_home(const dk_trainable *trainable, float *spare) {
    for (size_t i = 0; i < trainable->parameter_count; i++) {
        const dk_parameter *parameter = &trainable->parameters[i];
        const dk_parameter_source *home = &trainable->source->homes[i];
        if (dk_walk_is_dense(&home->walk)) {
            dk_tensor_point_at(home->tensor, parameter->values, parameter->count);
            continue;
        }
        const dk_walk ours = dk_walk_dense(&home->walk.shape);
        const dk_walk back = dk_walk_in_order(&ours, dk_walk_storage_order(&home->walk));
        dk_walk_copy(&back, parameter->values, sizeof *spare, spare);
        dk_tensor_point_at(home->tensor, spare, parameter->count);
        spare += parameter->count;
    }
}

dk_status dk_trainable_write(dk_trainable *trainable, dk_output *output) {
    size_t reordered = 1;
    for (size_t i = 0; i < trainable->parameter_count; i++)
        if (!dk_walk_is_dense(&trainable->source->homes[i].walk))
            reordered += trainable->parameters[i].count;
    float *spare = dk_alloc(reordered, sizeof *spare);
    if (!spare)
        return dk_fail_memory();
    send_home(trainable, spare);
    const Onnx__ModelProto *proto = trainable->source->editable.proto;
    sink to = {{append}, output, DK_OK};
    if (onnx__model_proto__get_packed_size(proto) > MOST_FILE_BYTES)
        to.status = dk_fail(DK_ERR_INPUT, "the model's metadata takes it past 2 GiB");
    else
        (void)onnx__model_proto__pack_to_buffer(proto, &to.buffer);
    dk_free_secret(spare, reordered * sizeof *spare);
    return to.status;
}
