/* Leaves a model's large weights in its mapped files, for trusted sides with little memory.
 *
 * protobuf-c copies every field that it unpacks. So it is given the file without the large
 * initializers' data, and they are then pointed at the mapping. */
#include <string.h>

#include "base/cursor.h"
#include "base/memory.h"
#include "model/model.h"

#define LENGTH_BYTES 5

enum { VARINT = 0, FIXED64 = 1, DELIMITED = 2, FIXED32 = 5 };

/* ModelProto.graph, GraphProto.initializer, TensorProto.raw_data */
static const uint64_t path_to_data[] = {7, 5, 9};

typedef struct cutter {
    dk_writer rest;
    ProtobufCBinaryData *cuts; /* one for each initializer */
    size_t count, capacity;
} cutter;

static uint64_t read_varint(dk_reader *reader) {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        const uint64_t byte = dk_read_uint(reader, 1);
        value |= (byte & 0x7F) << shift;
        if (byte < 0x80)
            return value;
    }
    reader->overrun = true;
    return 0;
}

/* Returns a delimited field's content, or else nothing. */
static dk_reader skip_value(dk_reader *reader, uint64_t type) {
    dk_reader content = {0};
    if (type == VARINT) {
        read_varint(reader);
    } else if (type == FIXED32 || type == FIXED64) {
        dk_read_bytes(reader, type == FIXED32 ? 4 : 8);
    } else {
        content.left = read_varint(reader);
        content.at = dk_read_bytes(reader, content.left);
        reader->overrun |= type != DELIMITED;
    }
    return content;
}

/* NOLINTNEXTLINE(misc-no-recursion): three levels deep */
static bool copy_message(cutter *c, dk_reader message, size_t depth) {
    while (message.left > 0) {
        const uint8_t *field = message.at;
        const uint64_t tag = read_varint(&message);
        const size_t tag_bytes = (size_t)(message.at - field);
        const dk_reader content = skip_value(&message, tag & 7);
        if (message.overrun)
            return false;
        const bool on_path = tag == (path_to_data[depth] << 3 | DELIMITED);
        const bool is_data = on_path && depth == 2;
        const bool cut = is_data && content.left >= DK_LEAST_MAPPED_BYTES;
        if (is_data)
            c->cuts[c->count - 1] =
                (ProtobufCBinaryData){cut ? content.left : 0, (uint8_t *)content.at};
        if (!on_path || is_data) {
            dk_write_bytes(&c->rest, field, cut ? 0 : (size_t)(message.at - field));
            continue;
        }
        if (depth == 1 && !dk_reserve(&c->cuts, &c->capacity, ++c->count, sizeof *c->cuts))
            return false;
        dk_write_bytes(&c->rest, field, tag_bytes);
        uint8_t *length = c->rest.at;
        dk_write_uint(&c->rest, 0, LENGTH_BYTES);
        if (c->rest.overrun || !copy_message(c, content, depth + 1))
            return false;
        const size_t written = (size_t)(c->rest.at - length) - LENGTH_BYTES;
        for (size_t i = 0; i < LENGTH_BYTES; i++)
            length[i] = (uint8_t)((written >> 7 * i & 0x7F) | (i + 1 < LENGTH_BYTES ? 0x80 : 0));
    }
    return !c->rest.overrun;
}

dk_status dk_model_parse_lean(dk_model *model, const uint8_t *bytes, size_t size) {
    /* Only the pages that are written take memory. */
    const size_t room = size + size / 8 + 64;
    DK_AUTO_FREE uint8_t *rest = dk_alloc(room, 1);
    if (!rest)
        return dk_fail_memory();
    cutter c = {.rest = {rest, room, false}};
    const bool was_cut = copy_message(&c, (dk_reader){bytes, size, false}, 0);
    DK_AUTO_FREE ProtobufCBinaryData *cuts = c.cuts;
    /* Let protobuf-c parse, and report on, a file that looks damaged. */
    if (!was_cut)
        return dk_model_parse(model, bytes, size);
    DK_TRY(dk_model_parse(model, rest, room - c.rest.left));
    model->arena.limit += size;
    const Onnx__GraphProto *graph = model->proto->graph;
    for (size_t i = 0; i < DK_MIN(c.count, graph->n_initializer); i++)
        if (cuts[i].len) {
            graph->initializer[i]->raw_data = cuts[i];
            graph->initializer[i]->has_raw_data = true;
        }
    return DK_OK;
}

dk_status dk_model_keep_file(dk_model *model, dk_mapped_file *file) {
    if (!dk_reserve(&model->files, &model->file_capacity, model->file_count + 1, sizeof *file))
        return dk_fail_memory();
    model->files[model->file_count++] = *file;
    *file = (dk_mapped_file){0};
    return DK_OK;
}

bool dk_model_maps(const dk_model *model, const void *data) {
    for (size_t i = 0; i < model->file_count; i++)
        if ((uintptr_t)data - (uintptr_t)model->files[i].data < model->files[i].size)
            return true;
    return false;
}

/* A stack of matrices is not offloaded, and its kernel reads it directly. */
static bool takes_weights(const dk_resolved_node *call, size_t input,
                          const Onnx__TensorProto *tensor) {
    const char *type = dk_onnx_text(call->node->op_type);
    return input == 1 && (strcmp(type, "Conv") == 0 || strcmp(type, "Gemm") == 0 ||
                          (strcmp(type, "MatMul") == 0 && tensor->n_dims <= 2));
}

static dk_status fetch(dk_model *model, Onnx__TensorProto *tensor) {
    if (!tensor || !dk_model_maps(model, tensor->raw_data.data))
        return DK_OK;
    uint8_t *copy = NULL;
    DK_TRY(dk_arena_take(&model->arena, tensor->raw_data.len, 1, &copy));
    tensor->raw_data.data = memcpy(copy, tensor->raw_data.data, tensor->raw_data.len);
    return DK_OK;
}

dk_status dk_model_fetch_operands(dk_model *model) {
    for (const dk_resolved_node *call = model->calls; call < model->calls + model->all_call_count;
         call++) {
        for (size_t i = 0; i < call->node->n_attribute; i++)
            DK_TRY(fetch(model, call->node->attribute[i]->t));
        for (size_t i = 0; i < call->node->n_input; i++) {
            Onnx__TensorProto *tensor = call->inputs[i] == DK_NO_SYMBOL
                                            ? NULL
                                            : model->symbols[call->inputs[i]].initializer;
            const bool stays = tensor && takes_weights(call, i, tensor) &&
                               tensor->data_type == ONNX__TENSOR_PROTO__DATA_TYPE__FLOAT;
            if (!stays)
                DK_TRY(fetch(model, tensor));
        }
    }
    return DK_OK;
}
