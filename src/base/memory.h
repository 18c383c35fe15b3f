/* Allocation. Every function returns NULL when memory runs out or the size overflows. */
#ifndef DK_BASE_MEMORY_H
#define DK_BASE_MEMORY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#define DK_ALIGNMENT 64

#define DK_COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define DK_MIN(a, b) ((a) < (b) ? (a) : (b))
#define DK_MAX(a, b) ((a) > (b) ? (a) : (b))

static inline size_t dk_divide_up(size_t value, size_t step) {
    return (value + step - 1) / step;
}

static inline size_t dk_round_up(size_t value, size_t step) {
    return dk_divide_up(value, step) * step;
}

static inline bool dk_starts_a_line(const void *address) {
    return (uintptr_t)address % DK_ALIGNMENT == 0;
}

/* For an address that is only ever fetched into the cache, and need not exist. */
static inline const void *dk_address_at(const void *from, ptrdiff_t bytes) {
    /* NOLINTNEXTLINE(performance-no-int-to-ptr) */
    return (const void *)((uintptr_t)from + (uintptr_t)bytes);
}

/* A larger tensor is best written past the cache: it would be gone before it is read. */
#define DK_STREAMED_FLOATS ((size_t)3 << 18)

/* Makes stores that went past the cache visible to other cores before any later store. */
static inline void dk_end_streaming(void) {
#ifdef __x86_64__
    __builtin_ia32_sfence();
#endif
}

/* Uninitialised, aligned for any vector, and on huge pages when large. Release with free(). */
void *dk_alloc(size_t count, size_t size);

/* The same, but in whole huge pages from half of one up: for what is read again and again. */
void *dk_alloc_huge(size_t bytes);

/* Overwrites `bytes` of a secret, then frees it. */
void dk_free_secret(void *secret, size_t bytes);

/* Grows the array whose pointer is at `array_address` to hold `needed` items, zeroing new ones. */
bool dk_reserve(void *array_address, size_t *capacity, size_t needed, size_t item_size);

void dk_free_at(void *pointer_address);

/* Frees a pointer variable when it leaves scope. clang-tidy does not follow the clean-up
 * attribute, so it must be given memory from dk_alloc or dk_reserve, not straight from malloc. */
#define DK_AUTO_FREE __attribute__((cleanup(dk_free_at)))

#endif
