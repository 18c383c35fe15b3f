/* Unpacks the file with protobuf-c, which by itself bounds neither memory nor recursion. */
#include <string.h>

#include "model/model.h"

#define BASE_MEMORY ((size_t)256 << 20)
#define MEMORY_PER_FILE_BYTE 9 /* a one-byte varint unpacks to eight */
#define MAX_STACK_BYTES ((uintptr_t)96 << 10)

typedef struct unpacking {
    dk_arena *arena;
    uintptr_t first_frame;
    dk_status status;
} unpacking;

/* Each nested message starts with an allocation, so refusing it is what stops the recursion. */
static void *allocate(void *user, size_t size) {
    unpacking *state = user;
    void *block = NULL;
    if (state->status != DK_OK)
        return NULL;
    if (state->first_frame - (uintptr_t)__builtin_frame_address(0) > MAX_STACK_BYTES)
        state->status = dk_fail(DK_ERR_INPUT, "its messages are nested too deeply for a model");
    else
        state->status = dk_arena_take(state->arena, size, 1, &block);
    return block;
}

static void leave_to_arena(void *user, void *block) {
    (void)user;
    (void)block;
}

static bool starts_with(const uint8_t *bytes, size_t size, const char *text) {
    return size >= strlen(text) && memcmp(bytes, text, strlen(text)) == 0;
}

static const char *diagnose(const uint8_t *bytes, size_t size) {
    if (size == 0)
        return "the file is empty";
    if (starts_with(bytes, size, "version https://git-lfs"))
        return "this is a Git LFS pointer, not the model; run git lfs pull";
    if (starts_with(bytes, size, "PK\3\4"))
        return "this is a zip archive, such as a PyTorch checkpoint; export it to ONNX";
    return "this is not an ONNX model, or it is truncated or damaged; copy or export it again";
}

__attribute__((noinline)) dk_status dk_model_unpack(dk_model *model,
                                                    const ProtobufCMessageDescriptor *kind,
                                                    const uint8_t *bytes, size_t size,
                                                    void *message) {
    unpacking state = {&model->arena, (uintptr_t)__builtin_frame_address(0), DK_OK};
    ProtobufCAllocator allocator = {allocate, leave_to_arena, &state};
    void *unpacked = protobuf_c_message_unpack(kind, &allocator, size, bytes);
    memcpy(message, &unpacked, sizeof unpacked);
    return state.status;
}

dk_status dk_model_parse(dk_model *model, const uint8_t *bytes, size_t size) {
    model->arena.limit = BASE_MEMORY + MEMORY_PER_FILE_BYTE * size;
    DK_TRY(dk_model_unpack(model, &onnx__model_proto__descriptor, bytes, size, &model->proto));
    if (!model->proto || !model->proto->graph)
        return dk_fail(DK_ERR_INPUT, "%s", diagnose(bytes, size));
    return DK_OK;
}
