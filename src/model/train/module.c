/* Exporters name a matrix "onnx::MatMul_288" or "val_54", but say elsewhere whose it was. */
#include <string.h>

#include "model/train/editable.h"

#define FIELD_OF_METADATA 9
#define SCOPES_KEY "pkg.torch.onnx.name_scopes"

typedef struct span {
    const char *at;
    size_t length;
} span;

/* Bytes that end with a list such as "['', 'encoder', 'encoder.query', 'linear']". */
static span find_scopes(const Onnx__NodeProto *node) {
    for (size_t i = 0; i < node->base.n_unknown_fields; i++) {
        const ProtobufCMessageUnknownField *field = &node->base.unknown_fields[i];
        if (field->tag == FIELD_OF_METADATA &&
            memmem(field->data, field->len, SCOPES_KEY, strlen(SCOPES_KEY)))
            return (span){(const char *)field->data, field->len};
    }
    /* Where the system's schema is newer, the field is a known one. */
    const ProtobufCFieldDescriptor *known =
        protobuf_c_message_descriptor_get_field(node->base.descriptor, FIELD_OF_METADATA);
    size_t count = 0;
    Onnx__StringStringEntryProto **entries = NULL;
    if (known) {
        memcpy(&count, (const char *)node + known->quantifier_offset, sizeof count);
        memcpy(&entries, (const char *)node + known->offset, sizeof entries);
    }
    for (size_t i = 0; i < count; i++)
        if (strcmp(dk_onnx_text(entries[i]->key), SCOPES_KEY) == 0 && entries[i]->value)
            return (span){entries[i]->value, strlen(entries[i]->value)};
    return (span){0};
}

static span last_but_one(span list) {
    const char *quotes[4] = {0};
    size_t found = 0;
    for (size_t i = list.length; found < 4 && i-- > 0;)
        if (list.at[i] == '\'')
            quotes[found++] = list.at + i;
    return found < 4 ? (span){0} : (span){quotes[3] + 1, (size_t)(quotes[2] - quotes[3] - 1)};
}

/* TorchScript's exporter names a node "/encoder/query/MatMul". */
static span folder_of(const char *name) {
    const char *end = strrchr(name, '/');
    return *name == '/' && end > name ? (span){name + 1, (size_t)(end - name - 1)} : (span){0};
}

dk_status dk_node_module(dk_arena *arena, const Onnx__NodeProto *node, const char **module) {
    span path = last_but_one(find_scopes(node));
    if (!path.length)
        path = folder_of(dk_onnx_text(node->name));
    *module = NULL;
    if (!path.length)
        return DK_OK;
    char *text = NULL;
    DK_TRY(dk_arena_take_zeros(arena, path.length + 1, 1, &text));
    memcpy(text, path.at, path.length);
    for (char *slash = strchr(text, '/'); slash; slash = strchr(slash, '/'))
        *slash = '.';
    *module = text;
    return DK_OK;
}
