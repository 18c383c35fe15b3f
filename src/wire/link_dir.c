/* The handshake of a link folder.
 *
 * The trusted side makes darknight-NAME.request and darknight-NAME.reply, where NAME is 16 random
 * bytes in lower-case hex. It writes those bytes at the start of the request file, and sends them
 * as the first half of an attach request's digest. The worker maps both files, removes their names,
 * checks the bytes and writes them at the start of the reply file, where the trusted side checks
 * them. From then on, the payloads of products lie at the start of the files. If the worker answers
 * "missing", the link goes on over TLS. */
#include "wire/link_dir.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"
#include "wire/message.h"

typedef struct file_path {
    char text[PATH_MAX + 64];
} file_path;

static file_path path_of(const dk_link_files *files, bool is_request) {
    file_path path = {""};
    dk_text_append(path.text, sizeof path.text, "%s/darknight-", files->folder);
    for (size_t i = 0; i < sizeof files->name; i++)
        dk_text_append(path.text, sizeof path.text, "%02x", files->name[i]);
    dk_text_append(path.text, sizeof path.text, is_request ? ".request" : ".reply");
    return path;
}

static dk_status cannot_create(const dk_link_files *files) {
    return dk_fail_errno(DK_ERR_SYSTEM, "--link-dir: cannot make a file in %s", files->folder);
}

static dk_status create_region(const dk_link_files *files, bool is_request, bool for_group,
                               size_t bytes, dk_region *region) {
    const mode_t mode = !for_group ? 0600 : is_request ? 0640 : 0660;
    const int flags = O_RDWR | O_CREAT | O_EXCL | O_NOFOLLOW | O_CLOEXEC;
    const int fd = open(path_of(files, is_request).text, flags, mode);
    if (fd < 0)
        return cannot_create(files);
    (void)fchmod(fd, mode); /* in spite of the umask; Gramine lacks this */
    bytes = DK_MAX(bytes, sizeof files->name);
    const dk_status status = ftruncate(fd, (off_t)bytes) == 0
                                 ? dk_region_map(fd, bytes, is_request, region)
                                 : cannot_create(files);
    close(fd);
    DK_TRY(status);
    return dk_guard_new(region->at, region->bytes, &region->guard);
}

dk_status dk_link_files_create(const char *folder, dk_link_capacity capacity,
                               dk_link_files *files) {
    *files = DK_NO_LINK_FILES;
    files->folder = folder;
    if (getentropy(files->name, sizeof files->name) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "the operating system gives no random name");
    struct stat info;
    if (stat(folder, &info) != 0)
        return cannot_create(files);
    const bool for_group = info.st_mode & S_ISGID;
    DK_TRY(create_region(files, true, for_group, capacity.request_bytes, &files->request));
    DK_TRY(create_region(files, false, for_group, capacity.reply_bytes, &files->reply));
    memcpy(files->request.at, files->name, sizeof files->name);
    atomic_signal_fence(memory_order_seq_cst);
    errno = ENOSPC;
    return dk_guard_is_lost(files->request.guard) ? cannot_create(files) : DK_OK;
}

bool dk_link_files_answered(const dk_link_files *files) {
    return memcmp(files->reply.at, files->name, sizeof files->name) == 0;
}

void dk_link_files_remove(const dk_link_files *files) {
    (void)unlink(path_of(files, true).text);
    (void)unlink(path_of(files, false).text);
}

static dk_status open_region(const dk_link_files *files, bool is_request, int *fd,
                             dk_region *region) {
    const int flags = (is_request ? O_RDONLY : O_RDWR) | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
    struct stat info;
    *fd = open(path_of(files, is_request).text, flags);
    if (*fd < 0 && errno == ENOENT)
        return dk_fail(DK_ERR_WORKER, "its --link-dir, %s, is another folder", files->folder);
    if (*fd < 0 || fstat(*fd, &info) != 0)
        return dk_fail_errno(DK_ERR_WORKER, "it cannot open the link's files in %s", files->folder);
    /* With a second name, it could be any file that this worker may write. */
    if (!S_ISREG(info.st_mode) || info.st_nlink != 1 || info.st_size < DK_LINK_NAME_BYTES ||
        (uint64_t)info.st_size > DK_MAX_PAYLOAD_BYTES)
        return dk_fail(DK_ERR_WORKER, "what it found in %s is not a link's file", files->folder);
    return dk_region_map(*fd, (size_t)info.st_size, !is_request, region);
}

dk_status dk_link_files_open(const char *folder, const uint8_t *name, dk_link_files *files) {
    *files = DK_NO_LINK_FILES;
    files->folder = folder;
    memcpy(files->name, name, sizeof files->name);
    DK_TRY(open_region(files, true, &files->request_fd, &files->request));
    DK_TRY(open_region(files, false, &files->reply_fd, &files->reply));
    dk_link_files_remove(files);
    uint8_t found[DK_LINK_NAME_BYTES];
    if (pread(files->request_fd, found, sizeof found, 0) != sizeof found ||
        memcmp(found, name, sizeof found) != 0)
        return dk_fail(DK_ERR_WORKER, "files in %s are not memory that both sides share", folder);
    if (pwrite(files->reply_fd, name, sizeof found, 0) != sizeof found)
        return dk_fail_errno(DK_ERR_WORKER, "it cannot write in %s", folder);
    return DK_OK;
}

static bool holds(int fd, size_t bytes) {
    struct stat info;
    return fstat(fd, &info) == 0 && (size_t)info.st_size >= bytes;
}

dk_status dk_link_files_reserve(dk_link_files *files, dk_link_capacity needed) {
    if (!holds(files->request_fd, needed.request_bytes) ||
        !holds(files->reply_fd, needed.reply_bytes))
        return dk_fail(DK_ERR_WORKER, "the link's files in %s were truncated", files->folder);
    if (needed.reply_bytes > files->reserved &&
        TEMP_FAILURE_RETRY(fallocate(files->reply_fd, 0, 0, (off_t)needed.reply_bytes)) != 0 &&
        errno != EOPNOTSUPP)
        return dk_fail_errno(DK_ERR_WORKER, "--link-dir %s cannot hold a reply of %zu bytes",
                             files->folder, needed.reply_bytes);
    files->reserved = DK_MAX(files->reserved, needed.reply_bytes);
    return DK_OK;
}

void dk_link_files_close(dk_link_files *files) {
    dk_region_unmap(&files->request);
    dk_region_unmap(&files->reply);
    if (files->request_fd >= 0)
        close(files->request_fd);
    if (files->reply_fd >= 0)
        close(files->reply_fd);
    *files = DK_NO_LINK_FILES;
}
