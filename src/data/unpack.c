#include "data/unpack.h"

#include <unistd.h>

#include "base/memory.h"

/* Deflate reaches 1,032 to 1 on zeros, and far less on any real data. */
#define MAX_EXPANSION 250
#define ALWAYS_ALLOWED_BYTES ((size_t)32 << 20)
#define MIB ((size_t)1 << 20)

dk_status dk_unpack_check(size_t size, size_t packed) {
    if (size > ALWAYS_ALLOWED_BYTES && size / MAX_EXPANSION > packed)
        return dk_fail(DK_ERR_INPUT,
                       "%zu bytes claim to unpack to %zu, over %d times as many; if that is true, "
                       "save the data uncompressed",
                       packed, size, MAX_EXPANSION);
    const size_t memory = (size_t)sysconf(_SC_PHYS_PAGES) * (size_t)sysconf(_SC_PAGESIZE);
    if (size > memory / 4 * 3)
        return dk_fail(DK_ERR_INPUT,
                       "%zu MiB of data are too much to hold in this machine's %zu MiB; folders of "
                       "photos can be of any size",
                       size / MIB, memory / MIB);
    return DK_OK;
}

dk_status dk_unpack_check_limit(size_t size, size_t limit, const char *cure) {
    if (!limit || size <= limit)
        return DK_OK;
    return dk_fail(DK_ERR_SYSTEM,
                   "reading it takes %zu MiB, more than --trusted-memory allows; raise that, or %s",
                   dk_divide_up(size, MIB), cure);
}

dk_status dk_unpack_alloc(size_t size, uint8_t **bytes) {
    *bytes = dk_alloc(size, 1);
    if (*bytes)
        return DK_OK;
    return dk_fail(DK_ERR_SYSTEM,
                   "reading it takes %zu MiB, which this process cannot get; give smaller data, or "
                   "allow more memory",
                   dk_divide_up(size, MIB));
}
