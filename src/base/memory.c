#include "base/memory.h"

#include <stdint.h>
#include <string.h>
#include <sys/mman.h>

#define HUGE_PAGE ((size_t)2 << 20)

void *dk_alloc(size_t count, size_t size) {
    size_t bytes = 0;
    if (__builtin_mul_overflow(count, size, &bytes) || bytes > PTRDIFF_MAX / 2)
        return NULL;
    const bool huge = bytes >= 2 * HUGE_PAGE;
    void *memory = NULL;
    if (posix_memalign(&memory, huge ? HUGE_PAGE : DK_ALIGNMENT, bytes ? bytes : 1) != 0)
        return NULL;
    if (huge)
        (void)madvise(memory, bytes / HUGE_PAGE * HUGE_PAGE, MADV_HUGEPAGE);
    return memory;
}

void *dk_alloc_huge(size_t bytes) {
    return bytes < HUGE_PAGE / 2 ? dk_alloc(bytes, 1)
                                 : dk_alloc(DK_MAX(1 + (bytes - 1) / HUGE_PAGE, 2), HUGE_PAGE);
}

void dk_free_secret(void *secret, size_t bytes) {
    if (secret)
        explicit_bzero(secret, bytes);
    free(secret);
}

bool dk_reserve(void *array_address, size_t *capacity, size_t needed, size_t item_size) {
    if (needed <= *capacity)
        return true;
    const size_t grown = DK_MAX(needed, *capacity + *capacity / 2 + 4);
    char *array = NULL;
    memcpy(&array, array_address, sizeof array);
    array = reallocarray(array, grown, item_size);
    if (!array)
        return false;
    memset(array + *capacity * item_size, 0, (grown - *capacity) * item_size);
    memcpy(array_address, &array, sizeof array);
    *capacity = grown;
    return true;
}

void dk_free_at(void *pointer_address) {
    void *pointer = NULL;
    memcpy(&pointer, pointer_address, sizeof pointer);
    free(pointer);
}
