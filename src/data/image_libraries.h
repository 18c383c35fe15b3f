/* libjpeg, libpng and libexif, loaded for the first photo or picture. */
#ifndef DK_DATA_IMAGE_LIBRARIES_H
#define DK_DATA_IMAGE_LIBRARIES_H

#include <stdio.h>

#include <jpeglib.h>
#include <libexif/exif-data.h>
#include <png.h>

#include "base/libraries.h"

// clang-format off
#define DK_IMAGES_FUNCTIONS(X) \
    X(exif_content_get_entry) X(exif_data_get_byte_order) X(exif_data_load_data) \
    X(exif_data_new) X(exif_data_unref) X(exif_data_unset_option) X(exif_get_short) \
    X(exif_get_slong) X(jpeg_CreateDecompress) X(jpeg_destroy_decompress) X(jpeg_mem_src) \
    X(jpeg_read_header) X(jpeg_read_scanlines) X(jpeg_save_markers) X(jpeg_start_decompress) \
    X(jpeg_std_error) X(jpeg_has_multiple_scans) X(png_create_info_struct) \
    X(png_create_read_struct_2) X(png_destroy_read_struct) X(png_get_eXIf_1) \
    X(png_get_error_ptr) X(png_get_image_height) X(png_get_image_width) X(png_get_mem_ptr) \
    X(png_get_rowbytes) X(png_get_text) X(png_image_write_to_memory) X(png_read_end) \
    X(png_read_info) X(png_read_row) X(png_read_update_info) X(png_set_chunk_malloc_max) \
    X(png_set_expand) X(png_set_gray_to_rgb) X(png_set_interlace_handling) \
    X(png_set_keep_unknown_chunks) X(png_set_read_fn) X(png_set_strip_16) \
    X(png_set_strip_alpha) X(png_set_user_limits)
// clang-format on

DK_DECLARE_LIBRARIES(images, DK_IMAGES_FUNCTIONS);

#endif
