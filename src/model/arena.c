#include "model/arena.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"

#define TEXT_BYTES 256

dk_status dk_arena_take(dk_arena *arena, size_t count, size_t size, void *address) {
    size_t bytes = 0;
    if (__builtin_mul_overflow(count, size, &bytes) || bytes > arena->limit ||
        arena->bytes + bytes + DK_ALIGNMENT > arena->limit)
        return dk_fail(DK_ERR_INPUT,
                       "the model needs more than the %zu MiB of memory allowed for one of its "
                       "size",
                       arena->limit >> 20);
    if (!dk_reserve(&arena->blocks, &arena->capacity, arena->count + 1, sizeof *arena->blocks))
        return dk_fail_memory();
    void *block = dk_alloc(DK_MAX(bytes, 1), 1);
    if (!block)
        return dk_fail_memory();
    arena->blocks[arena->count++] = (dk_block){block, bytes};
    arena->bytes += bytes + DK_ALIGNMENT;
    memcpy(address, &block, sizeof block);
    return DK_OK;
}

dk_status dk_arena_take_zeros(dk_arena *arena, size_t count, size_t size, void *address) {
    DK_TRY(dk_arena_take(arena, count, size, address));
    memset(arena->blocks[arena->count - 1].data, 0, count * size);
    return DK_OK;
}

dk_status dk_arena_text(dk_arena *arena, const char **text, const char *format, ...) {
    char line[TEXT_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    dk_text_make_printable(line);
    char *kept = NULL;
    DK_TRY(dk_arena_take(arena, strlen(line) + 1, 1, &kept));
    *text = memcpy(kept, line, strlen(line) + 1);
    return DK_OK;
}

void dk_arena_give_back(dk_arena *arena, size_t block) {
    free(arena->blocks[block].data);
    arena->bytes -= arena->blocks[block].bytes + DK_ALIGNMENT;
    arena->blocks[block] = arena->blocks[--arena->count];
}

void dk_arena_free(dk_arena *arena) {
    for (size_t i = 0; i < arena->count; i++)
        free(arena->blocks[i].data);
    free(arena->blocks);
    *arena = (dk_arena){0};
}
