/* The limits on data that is unpacked into memory. Reasons do not name the file. */
#ifndef DK_DATA_UNPACK_H
#define DK_DATA_UNPACK_H

#include "base/status.h"

/* Refuses a decompression bomb, and more than this machine holds. `size` is all that a file of
 * `packed` bytes will take in memory. */
DK_MUST_USE dk_status dk_unpack_check(size_t size, size_t packed);
/* Refuses `size` bytes past --trusted-memory, which is 0 if there is no limit. */
DK_MUST_USE dk_status dk_unpack_check_limit(size_t size, size_t limit, const char *cure);
/* Uninitialised. A failure says how much was needed. */
DK_MUST_USE dk_status dk_unpack_alloc(size_t size, uint8_t **bytes);

#endif
