#include "data/photo.h"

#include "base/file.h"
#include "data/codecs.h"
#include "data/format.h"

static dk_status (*const decoders[])(const uint8_t *, size_t, dk_decoding *) = {
    [DK_FORMAT_JPEG] = dk_jpeg_decode,
    [DK_FORMAT_PNG] = dk_png_decode,
    [DK_FORMAT_WEBP] = dk_webp_decode,
    [DK_FORMAT_TIFF] = dk_tiff_decode,
};

dk_status dk_photo_decode(const uint8_t *bytes, size_t size, size_t limit, dk_image *photo) {
    *photo = (dk_image){0};
    const dk_format format = dk_format_of_bytes(bytes, size);
    DK_TRY(dk_format_require_photo(format));
    dk_decoding decoding = {photo, limit, DK_NO_ORIENTATION};
    dk_status status = decoders[format.kind](bytes, size, &decoding);
    /* Turning makes a copy. */
    if (status == DK_OK && dk_orientation_turns(decoding.orientation))
        status =
            dk_decoding_admit(&decoding, 2 * dk_image_pixel_count(photo) * (size_t)photo->channels);
    if (status == DK_OK)
        status = dk_image_turn_upright(photo, decoding.orientation);
    if (status != DK_OK)
        dk_image_free(photo);
    return status;
}

dk_status dk_photo_load(const char *path, size_t limit, dk_image *photo) {
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, SIZE_MAX, &file));
    const dk_status status = dk_photo_decode(file.data, file.size, limit, photo);
    dk_file_unmap(&file);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}
