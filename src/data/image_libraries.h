/* libjpeg, libspng and libexif, loaded for the first photo or picture. */
#ifndef DK_DATA_IMAGE_LIBRARIES_H
#define DK_DATA_IMAGE_LIBRARIES_H

#include <stdio.h>

#include <jpeglib.h>
#include <libexif/exif-data.h>
#include <spng.h>

#include "base/libraries.h"

// clang-format off
#define DK_IMAGES_FUNCTIONS(X) \
    X(exif_content_get_entry) X(exif_data_get_byte_order) X(exif_data_load_data) \
    X(exif_data_new) X(exif_data_unref) X(exif_data_unset_option) X(exif_get_short) \
    X(exif_get_slong) X(jpeg_CreateDecompress) X(jpeg_destroy_decompress) X(jpeg_mem_src) \
    X(jpeg_read_header) X(jpeg_read_scanlines) X(jpeg_save_markers) X(jpeg_start_decompress) \
    X(jpeg_std_error) X(spng_ctx_free) X(spng_ctx_new) X(spng_decode_chunks) \
    X(spng_decode_image) X(spng_encode_image) X(spng_get_exif) X(spng_get_ihdr) \
    X(spng_get_png_buffer) X(spng_set_chunk_limits) X(spng_set_ihdr) X(spng_set_option) \
    X(spng_set_png_stream) X(spng_strerror) X(spng_get_text) X(jpeg_has_multiple_scans)
// clang-format on

DK_DECLARE_LIBRARIES(images, DK_IMAGES_FUNCTIONS);

#endif
