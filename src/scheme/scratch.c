#include "scheme/scratch.h"

#include <string.h>

#include "base/memory.h"

void *dk_scratch_get(dk_scratch *scratch, size_t bytes) {
    bytes += DK_ALIGNMENT;
    if (bytes > scratch->bytes) {
        dk_scratch_release(scratch);
        scratch->memory = dk_alloc(1, bytes);
        scratch->bytes = scratch->memory ? bytes : 0;
        if (scratch->memory)
            memset(scratch->memory, 0, bytes);
    }
    return scratch->memory;
}

void dk_scratch_release(dk_scratch *scratch) {
    dk_free_secret(scratch->memory, scratch->bytes);
    *scratch = (dk_scratch){0};
}
