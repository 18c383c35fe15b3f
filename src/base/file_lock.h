/* An advisory lock on a file's name, which need not exist. It leaves nothing on disk, and ends with
 * the process, even on SIGKILL. */
#ifndef DK_BASE_FILE_LOCK_H
#define DK_BASE_FILE_LOCK_H

#include <sys/types.h>

#include "base/status.h"

/* All zero when it is not held. */
typedef struct dk_file_lock {
    pid_t owner;
    int folder;
} dk_file_lock;

/* Fails if another holds the lock. Does nothing for a device or pipe, or on a file system that has
 * no locks on folders. */
DK_MUST_USE dk_status dk_file_lock_take(const char *path, dk_file_lock *lock);
void dk_file_lock_release(dk_file_lock *lock);

#endif
