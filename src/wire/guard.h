/* Survives SIGBUS in a mapped file that another party can truncate, or whose file system is full.
 * The handler puts private zeros in place of the whole mapping, and marks it as lost.
 *
 * The first guard installs the handler, which passes any other SIGBUS to the one before it. Guarded
 * memory must not be touched with signals blocked, as they are in oneDNN's products. */
#ifndef DK_WIRE_GUARD_H
#define DK_WIRE_GUARD_H

#include <stdbool.h>

#include "base/status.h"

typedef struct dk_guard dk_guard;

DK_MUST_USE dk_status dk_guard_new(void *at, size_t bytes, dk_guard **guard);
/* Call before unmapping. Both take NULL. */
void dk_guard_free(dk_guard *guard);
bool dk_guard_is_lost(const dk_guard *guard);

#endif
