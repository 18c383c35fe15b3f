/* The members of an .npz file, which is a zip archive of .npy files. Members are only ever read
 * into memory, so their names never reach the file system. */
#ifndef DK_DATA_ARCHIVE_H
#define DK_DATA_ARCHIVE_H

#include "data/archive_libraries.h"
#include "data/npy.h"

typedef struct dk_archive {
    zip_t *zip;
    size_t file_size;
    size_t limit;    /* --trusted-memory, or 0 */
    size_t reserved; /* memory that its members take, so far */
} dk_archive;

/* Close `archive` whatever the result. No reason of a failure names the file. */
DK_MUST_USE dk_status dk_archive_open(const char *path, size_t limit, dk_archive *archive);
void dk_archive_close(dk_archive *archive);

typedef struct dk_member_names {
    char text[DK_ERROR_BYTES / 2];
} dk_member_names;

/* The first few, for an error. */
dk_member_names dk_archive_names(const dk_archive *archive);

/* Counts more memory against the archive's limits. */
DK_MUST_USE dk_status dk_archive_reserve(dk_archive *archive, size_t bytes);
/* Reserves a member's memory and reads its header. `npy->data` stays NULL. */
DK_MUST_USE dk_status dk_archive_describe(dk_archive *archive, zip_int64_t index, dk_npy *npy);
/* Unpacks a described member into `*data`, in row-major order and this machine's byte order, and
 * updates `npy` to match. Free `*data` whatever the result. */
DK_MUST_USE dk_status dk_archive_load(const dk_archive *archive, zip_int64_t index, dk_npy *npy,
                                      uint8_t **data);

#endif
