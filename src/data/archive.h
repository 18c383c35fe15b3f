/* The members of an .npz file, which is a zip archive of .npy files. */
#ifndef DK_DATA_ARCHIVE_H
#define DK_DATA_ARCHIVE_H

#include "base/file.h"
#include "data/archive_libraries.h"
#include "data/npy.h"

DK_MUST_USE dk_status dk_archive_refuse(zip_error_t *error);
/* The mapping must outlive the archive, which zip_discard frees. */
DK_MUST_USE dk_status dk_archive_open(const dk_mapped_file *file, zip_t **archive);
typedef struct dk_member_names {
    char text[DK_ERROR_BYTES / 2];
} dk_member_names;

/* The first few, for an error. */
dk_member_names dk_archive_names(zip_t *archive);
/* Free `bytes` whatever the result. */
DK_MUST_USE dk_status dk_archive_load(zip_t *archive, size_t archive_size, zip_int64_t index,
                                      uint8_t **bytes, dk_npy *npy);

#endif
