/* Memory that is freed all at once, and that a hostile model cannot grow without bound. */
#ifndef DK_MODEL_ARENA_H
#define DK_MODEL_ARENA_H

#include "base/status.h"

typedef struct dk_block {
    void *data;
    size_t bytes;
} dk_block;

typedef struct dk_arena {
    dk_block *blocks;
    size_t count, capacity;
    size_t bytes, limit;
} dk_arena;

/* Points the pointer at `address` to uninitialised, aligned memory. Past the limit this fails with
 * DK_ERR_INPUT. */
DK_MUST_USE dk_status dk_arena_take(dk_arena *arena, size_t count, size_t size, void *address);
DK_MUST_USE dk_status dk_arena_take_zeros(dk_arena *arena, size_t count, size_t size,
                                          void *address);
/* Formats a short, printable text. */
DK_MUST_USE dk_status dk_arena_text(dk_arena *arena, const char **text, const char *format, ...)
    DK_PRINTF(3);
/* Frees one block early. The last one takes its place. */
void dk_arena_give_back(dk_arena *arena, size_t block);
void dk_arena_free(dk_arena *arena);

#endif
