/* What a file is, judged by its first bytes. */
#ifndef DK_DATA_FORMAT_H
#define DK_DATA_FORMAT_H

#include <stdbool.h>

#include "base/status.h"

typedef enum dk_format_kind {
    DK_FORMAT_OTHER,
    DK_FORMAT_JPEG,
    DK_FORMAT_PNG,
    DK_FORMAT_WEBP,
    DK_FORMAT_TIFF,
    DK_FORMAT_NPY,
    DK_FORMAT_ZIP,
    DK_FORMAT_GZIP,
    DK_FORMAT_IDX,
    DK_FORMAT_PICKLE,
    DK_FORMAT_TEXT,
    DK_FORMAT_WORKBOOK,
    DK_FORMAT_FOREIGN_IMAGE /* one that we cannot decode */
} dk_format_kind;

typedef struct dk_format {
    dk_format_kind kind;
    const char *name;
} dk_format;

dk_format dk_format_of_bytes(const uint8_t *bytes, size_t size);
DK_MUST_USE dk_status dk_format_of_file(const char *path, dk_format *format);

bool dk_format_is_photo(dk_format format);
/* Fails, with a cure but without the file's name, unless it is one. */
DK_MUST_USE dk_status dk_format_require_photo(dk_format format);

#endif
