#include "model/model.h"

#include <string.h>

#include "base/memory.h"
#include "model/weight_store.h"

bool dk_onnx_is_standard_domain(const char *domain) {
    return !domain || !*domain || strcmp(domain, "ai.onnx") == 0;
}

bool dk_onnx_is_real_type(int64_t data_type) {
    return data_type == ONNX__TENSOR_PROTO__DATA_TYPE__FLOAT ||
           data_type == ONNX__TENSOR_PROTO__DATA_TYPE__FLOAT16 ||
           data_type == ONNX__TENSOR_PROTO__DATA_TYPE__BFLOAT16 ||
           data_type == ONNX__TENSOR_PROTO__DATA_TYPE__DOUBLE;
}

Onnx__AttributeProto *dk_onnx_attribute(const Onnx__NodeProto *node, const char *name) {
    for (size_t i = 0; i < node->n_attribute; i++)
        if (strcmp(dk_onnx_text(node->attribute[i]->name), name) == 0)
            return node->attribute[i];
    return NULL;
}

const char *dk_onnx_node_name(const Onnx__NodeProto *node) {
    return *dk_onnx_text(node->name) || !node->n_output ? dk_onnx_text(node->name)
                                                        : node->output[0];
}

dk_status dk_model_give_up_later_outputs(dk_model *model, dk_status status) {
    if (status == DK_OK || status == DK_ERR_SYSTEM)
        return status;
    const size_t bytes = strlen(dk_last_error()) + 1;
    char *reason = NULL;
    DK_TRY(dk_arena_take(&model->arena, bytes, 1, &reason));
    model->later_outputs_refusal = memcpy(reason, dk_last_error(), bytes);
    model->all_call_count = model->call_count;
    return DK_OK;
}

size_t dk_model_bytes(const dk_model *model) {
    size_t largest_file = 0; /* one file may be mapped once for each of its tensors */
    for (size_t i = 0; i < model->file_count; i++)
        largest_file = DK_MAX(largest_file, model->files[i].size);
    return model->arena.bytes + largest_file;
}

const dk_weight_store *dk_model_store_at(const dk_model *model, const void *data) {
    const dk_weight_store *store = model->stores;
    while (store && store->place != data)
        store = store->next;
    return store;
}

dk_shape dk_model_sample_shape(const dk_model *model) {
    return model->sample;
}

const char *dk_model_metadata(const dk_model *model, const char *key) {
    for (size_t i = 0; i < model->proto->n_metadata_props; i++) {
        const Onnx__StringStringEntryProto *entry = model->proto->metadata_props[i];
        if (strcmp(dk_onnx_text(entry->key), key) == 0)
            return dk_onnx_text(entry->value);
    }
    return NULL;
}
