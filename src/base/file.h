/* Whole-file input, and output that appears complete or not at all. Errors name the file. */
#ifndef DK_BASE_FILE_H
#define DK_BASE_FILE_H

#include <limits.h>
#include <stdio.h>

#include "base/status.h"

typedef struct dk_mapped_file {
    const uint8_t *data;
    size_t size;
} dk_mapped_file;

/* Maps a regular file of at most `limit` bytes, read-only. */
DK_MUST_USE dk_status dk_file_map(const char *path, size_t limit, dk_mapped_file *file);
void dk_file_unmap(dk_mapped_file *file);

/* Unlike realpath, this also follows a link to a file that does not exist yet. */
DK_MUST_USE dk_status dk_follow_links(const char *path, char target[PATH_MAX]);

/* Creates a folder and its missing parents, for their owner only. */
DK_MUST_USE dk_status dk_make_folders(const char *path);

/* A file that has no name until it is committed, so even SIGKILL leaves nothing behind. A path
 * that names a device, a pipe or a standard stream is written at the commit. */
typedef struct dk_output dk_output;

/* `mode` applies to a new file, less the umask; a replaced file keeps its own. */
DK_MUST_USE dk_status dk_output_open(const char *path, unsigned mode, dk_output **output);
DK_MUST_USE dk_status dk_output_write(dk_output *output, const void *bytes, size_t count);
DK_MUST_USE dk_status dk_output_write_at(dk_output *output, size_t offset, const void *bytes,
                                         size_t count);
/* Brings all to disk, so that of several outputs none is committed unless all fit. */
DK_MUST_USE dk_status dk_output_flush(dk_output *output);
DK_MUST_USE dk_status dk_output_commit(dk_output *output);
/* Discards what was not committed. */
void dk_output_close(dk_output *output);

/* Opens, writes, commits and closes. */
DK_MUST_USE dk_status dk_file_save(const char *path, unsigned mode, const void *bytes,
                                   size_t count);

#endif
