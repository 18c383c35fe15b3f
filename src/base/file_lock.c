/* A commit replaces a file, so the lock is on its folder: on one byte, chosen by the file's name.
 * A folder takes only shared locks, so a taker locks first and then looks for another holder. */
#include "base/file_lock.h"

#include <fcntl.h>
#include <libgen.h>
#include <stdbool.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"

#define ATTEMPTS 4

/* FNV-1a, cut to a valid offset. */
static off_t byte_of(const char *name) {
    uint64_t hash = 0xCBF29CE484222325;
    for (; *name; name++)
        hash = (hash ^ (uint8_t)*name) * 0x100000001B3;
    return (off_t)(hash >> 2);
}

static void unlock(int folder) {
    (void)fcntl(folder, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK});
}

static bool try_lock(int folder, off_t byte) {
    struct flock ours = {.l_type = F_RDLCK, .l_start = byte, .l_len = 1};
    struct flock other = {.l_type = F_WRLCK, .l_start = byte, .l_len = 1};
    if (fcntl(folder, F_OFD_SETLK, &ours) != 0 || fcntl(folder, F_OFD_GETLK, &other) != 0 ||
        other.l_type == F_UNLCK)
        return true;
    unlock(folder);
    return false;
}

dk_status dk_file_lock_take(const char *path, dk_file_lock *lock) {
    *lock = (dk_file_lock){0};
    struct stat info;
    if (stat(path, &info) == 0 && !S_ISREG(info.st_mode))
        return DK_OK;
    char target[PATH_MAX];
    DK_TRY(dk_follow_links(path, target));
    const char *slash = strrchr(target, '/');
    const off_t byte = byte_of(slash ? slash + 1 : target);
    /* Writing the file reports a folder that is missing. */
    const int folder = open(dirname(target), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return DK_OK;
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        if (try_lock(folder, byte)) {
            *lock = (dk_file_lock){getpid(), folder};
            return DK_OK;
        }
        /* Two takers that start together see each other; a random wait lets one win. */
        uint16_t microseconds = 0;
        (void)!getrandom(&microseconds, sizeof microseconds, 0);
        usleep(microseconds / 4);
    }
    close(folder);
    return dk_fail(DK_ERR_INPUT,
                   "another run is writing %s; wait for it to end, or write to another file", path);
}

void dk_file_lock_release(dk_file_lock *lock) {
    if (!lock->owner)
        return;
    /* A forked child shares the lock: it must neither keep it nor end it. */
    if (lock->owner == getpid())
        unlock(lock->folder);
    close(lock->folder);
    *lock = (dk_file_lock){0};
}
