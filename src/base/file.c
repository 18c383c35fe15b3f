#include "base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/output_filter.h"

#define MAX_LINKS 41 /* one more than Linux follows */

static dk_status map_descriptor(int fd, const char *path, size_t limit, dk_mapped_file *file) {
    struct stat info;
    if (fstat(fd, &info) != 0)
        return dk_fail_errno(DK_ERR_INPUT, "cannot read %s", path);
    if (!S_ISREG(info.st_mode))
        return dk_fail(DK_ERR_INPUT, "%s is %s; give a regular file", path,
                       S_ISDIR(info.st_mode) ? "a folder" : "a pipe or device");
    const size_t size = (size_t)info.st_size;
    if (size > limit)
        return dk_fail(DK_ERR_INPUT, "%s has %zu bytes, past the limit of %zu", path, size, limit);
    const void *data = size ? mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0) : "";
    if (data == MAP_FAILED)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot map %s", path);
    *file = (dk_mapped_file){data, size};
    return DK_OK;
}

dk_status dk_file_map(const char *path, size_t limit, dk_mapped_file *file) {
    *file = (dk_mapped_file){0};
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return dk_fail_errno(DK_ERR_INPUT, "cannot open %s", path);
    const dk_status status = map_descriptor(fd, path, limit, file);
    close(fd);
    return status;
}

void dk_file_unmap(dk_mapped_file *file) {
    if (file->size)
        munmap((void *)file->data, file->size);
    *file = (dk_mapped_file){0};
}

dk_status dk_make_folders(const char *path) {
    char prefix[PATH_MAX];
    const size_t length = strlen(path);
    if (length == 0 || length >= sizeof prefix)
        return dk_fail(DK_ERR_INPUT, "the folder name '%.200s' is empty or too long", path);
    for (size_t end = 1; end <= length; end++) {
        if (path[end] != '/' && path[end] != '\0')
            continue;
        memcpy(prefix, path, end);
        prefix[end] = '\0';
        if (mkdir(prefix, 0700) != 0 && errno != EEXIST)
            return dk_fail_errno(DK_ERR_SYSTEM, "cannot create the folder %s", prefix);
    }
    struct stat info;
    if (stat(path, &info) != 0 || !S_ISDIR(info.st_mode))
        return dk_fail(DK_ERR_INPUT, "%s exists and is not a folder", path);
    return DK_OK;
}

struct dk_output {
    int fd;
    size_t size;
    bool to_stream;        /* the target is a device, a pipe or a standard stream */
    int standard_fd;       /* standard output or error, if the target is that; else -1 */
    bool named;            /* `draft` exists and is ours to remove */
    char path[PATH_MAX];   /* as given, for messages */
    char target[PATH_MAX]; /* with links followed */
    char draft[PATH_MAX + 48];
    dk_output_filter filter;
};

static dk_status cannot_write(const dk_output *output) {
    return dk_fail_errno(DK_ERR_SYSTEM, "cannot write %s", output->path);
}

/* Replacing the file that /dev/stdout is redirected to would lose all else that is printed. */
static int find_standard_fd(const struct stat *file) {
    for (int fd = STDOUT_FILENO; fd <= STDERR_FILENO; fd++) {
        struct stat info;
        if (fstat(fd, &info) == 0 && info.st_dev == file->st_dev && info.st_ino == file->st_ino)
            return fd;
    }
    return -1;
}

dk_status dk_follow_links(const char *path, char target[PATH_MAX]) {
    (void)snprintf(target, PATH_MAX, "%s", path);
    for (int links = 0; links < MAX_LINKS; links++) {
        char next[PATH_MAX] = "";
        if (readlink(target, next, sizeof next - 1) < 0)
            return DK_OK;
        const char *slash = strrchr(target, '/');
        const size_t kept = slash && next[0] != '/' ? (size_t)(slash + 1 - target) : 0;
        if (kept + strlen(next) >= PATH_MAX)
            break;
        memcpy(target + kept, next, strlen(next) + 1);
    }
    return dk_fail(DK_ERR_INPUT, "the chain of links from %s is too long", path);
}

static dk_status open_draft(dk_output *output, unsigned mode) {
    struct stat existing;
    const bool exists = stat(output->path, &existing) == 0;
    if (!exists && errno != ENOENT)
        return cannot_write(output);
    if (exists ? S_ISDIR(existing.st_mode) : output->path[strlen(output->path) - 1] == '/')
        return dk_fail(DK_ERR_INPUT, "%s is a folder; give a file name", output->path);
    output->standard_fd = exists ? find_standard_fd(&existing) : -1;
    if (exists && output->standard_fd < 0 && access(output->path, W_OK) != 0)
        return cannot_write(output);
    /* A file with no name, reached through /dev/fd, cannot be replaced either. */
    output->to_stream =
        exists && (!S_ISREG(existing.st_mode) || !existing.st_nlink || output->standard_fd >= 0);
    if (output->to_stream) {
        output->fd = memfd_create("output", MFD_CLOEXEC);
        if (output->fd < 0 && errno == ENOSYS)
            return dk_fail(DK_ERR_SYSTEM,
                           "this system cannot hold back output for %s; give a regular file",
                           output->path);
        return output->fd < 0 ? cannot_write(output) : DK_OK;
    }
    DK_TRY(dk_follow_links(output->path, output->target));

    char copy[PATH_MAX];
    memcpy(copy, output->target, sizeof copy);
    const char *folder = dirname(copy);
    /* Not the process ID: an enclave's is always 1, and a killed run may have left its draft. */
    unsigned long long name = 0;
    if (getrandom(&name, sizeof name, 0) != sizeof name)
        return cannot_write(output);
    (void)snprintf(output->draft, sizeof output->draft, "%s/.darknight-%016llx.part", folder, name);
    /* Naming a nameless file takes /proc, and not every file system has such files. */
    if (access("/proc/self/fd", X_OK) == 0)
        output->fd = open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, mode);
    if (output->fd < 0) {
        output->fd = open(output->draft, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, mode);
        output->named = output->fd >= 0;
    }
    if (output->fd < 0)
        return cannot_write(output);
    if (exists)
        (void)fchmod(output->fd, existing.st_mode & 0777);
    return DK_OK;
}

dk_status dk_output_open(const char *path, unsigned mode, dk_output **output) {
    *output = NULL;
    if (!*path || strlen(path) >= PATH_MAX)
        return dk_fail(DK_ERR_INPUT, "the file name '%.200s' is empty or too long", path);
    dk_output *opened = calloc(1, sizeof *opened);
    if (!opened)
        return dk_fail_memory();
    opened->fd = -1;
    memcpy(opened->path, path, strlen(path) + 1);
    const dk_status status = open_draft(opened, mode);
    if (status == DK_OK)
        *output = opened;
    else
        dk_output_close(opened);
    return status;
}

dk_status dk_output_write_at(dk_output *output, size_t offset, const void *bytes, size_t count) {
    for (size_t done = 0; done < count;) {
        const ssize_t wrote =
            pwrite(output->fd, (const char *)bytes + done, count - done, (off_t)(offset + done));
        if (wrote < 0 && errno != EINTR)
            return cannot_write(output);
        done += wrote > 0 ? (size_t)wrote : 0;
    }
    if (offset + count > output->size)
        output->size = offset + count;
    return DK_OK;
}

void dk_output_set_filter(dk_output *output, dk_output_filter filter) {
    output->filter = filter;
}

dk_status dk_output_write(dk_output *output, const void *bytes, size_t count) {
    if (output->filter.state)
        return output->filter.write(output->filter.state, bytes, count);
    return dk_output_write_at(output, output->size, bytes, count);
}

dk_status dk_output_flush(dk_output *output) {
    if (output->filter.state)
        DK_TRY(output->filter.finish(output->filter.state));
    return fsync(output->fd) == 0 || errno == EINVAL ? DK_OK : cannot_write(output);
}

static FILE *open_stream(const dk_output *output) {
    if (output->standard_fd < 0)
        return fopen(output->path, "we");
    (void)fflush(output->standard_fd == STDOUT_FILENO ? stdout : stderr);
    const int fd = fcntl(output->standard_fd, F_DUPFD_CLOEXEC, 0);
    FILE *stream = fd < 0 ? NULL : fdopen(fd, "w");
    if (!stream && fd >= 0)
        close(fd);
    return stream;
}

static dk_status copy_to_stream(dk_output *output) {
    FILE *stream = open_stream(output);
    if (!stream)
        return cannot_write(output);
    char block[1 << 14];
    bool good = true;
    for (size_t done = 0; good && done < output->size;) {
        const ssize_t got = pread(output->fd, block, sizeof block, (off_t)done);
        good = got > 0 && fwrite(block, 1, (size_t)got, stream) == (size_t)got;
        done += (size_t)got;
    }
    return fclose(stream) == 0 && good ? DK_OK : cannot_write(output);
}

dk_status dk_output_commit(dk_output *output) {
    DK_TRY(dk_output_flush(output));
    if (output->to_stream)
        return copy_to_stream(output);
    if (!output->named) {
        char self[40];
        (void)snprintf(self, sizeof self, "/proc/self/fd/%d", output->fd);
        if (linkat(AT_FDCWD, self, AT_FDCWD, output->draft, AT_SYMLINK_FOLLOW) != 0)
            return cannot_write(output);
        output->named = true;
    }
    if (rename(output->draft, output->target) != 0)
        return cannot_write(output);
    output->named = false;
    return DK_OK;
}

void dk_output_close(dk_output *output) {
    if (!output)
        return;
    if (output->named)
        unlink(output->draft);
    if (output->fd >= 0)
        close(output->fd);
    if (output->filter.state)
        output->filter.free(output->filter.state);
    free(output);
}

dk_status dk_file_save(const char *path, unsigned mode, const void *bytes, size_t count) {
    dk_output *output = NULL;
    DK_TRY(dk_output_open(path, mode, &output));
    dk_status status = dk_output_write(output, bytes, count);
    if (status == DK_OK)
        status = dk_output_commit(output);
    dk_output_close(output);
    return status;
}
