/* libzip and zlib, loaded for the first .npz or IDX file. */
#ifndef DK_DATA_ARCHIVE_LIBRARIES_H
#define DK_DATA_ARCHIVE_LIBRARIES_H

#include <zip.h>
#include <zlib.h>

#include "base/libraries.h"

// clang-format off
#define DK_ARCHIVES_FUNCTIONS(X) \
    X(gzclose) X(gzdirect) X(gzerror) X(gzfread) X(gzopen) X(zip_close) X(zip_discard) \
    X(zip_error_code_zip) X(zip_error_fini) X(zip_error_init_with_code) X(zip_error_strerror) \
    X(zip_fclose) X(zip_file_add) X(zip_file_get_error) X(zip_fopen_index) X(zip_fread) \
    X(zip_get_error) X(zip_get_name) X(zip_get_num_entries) X(zip_name_locate) X(zip_open) \
    X(zip_open_from_source) X(zip_set_file_compression) X(zip_source_buffer_create) \
    X(zip_source_buffer_fragment) X(zip_source_close) X(zip_source_free) X(zip_source_keep) \
    X(zip_source_open) X(zip_source_read) X(zip_stat_index) X(zip_strerror)
// clang-format on

DK_DECLARE_LIBRARIES(archives, DK_ARCHIVES_FUNCTIONS);

#endif
