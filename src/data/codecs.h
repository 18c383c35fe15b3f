/* The decoders behind photo.h. They give the pixels as stored and their orientation, and may
 * leave an image to free when they fail. */
#ifndef DK_DATA_CODECS_H
#define DK_DATA_CODECS_H

#include "data/image.h"
#include "data/unpack.h"

#define DK_EXIF_PREFIX "Exif\0"
#define DK_EXIF_PREFIX_BYTES sizeof DK_EXIF_PREFIX

#define DK_NO_ORIENTATION (-1)

typedef struct dk_decoding {
    dk_image *image;
    size_t limit; /* of memory, or 0 */
    int orientation;
} dk_decoding;

DK_MUST_USE static inline dk_status dk_decoding_admit(const dk_decoding *decoding, size_t bytes) {
    return dk_unpack_check_limit(bytes, decoding->limit, "scale the photo down");
}

DK_MUST_USE dk_status dk_jpeg_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding);
DK_MUST_USE dk_status dk_png_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding);
DK_MUST_USE dk_status dk_webp_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding);
DK_MUST_USE dk_status dk_tiff_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding);

/* Each leaves `orientation` alone if the data names none. `tiff` is EXIF, prefixed or not. */
DK_MUST_USE dk_status dk_exif_orientation(const uint8_t *tiff, size_t size, int *orientation);
/* EXIF as ImageMagick puts it in a PNG: three lines of heading, then hexadecimal digits. */
DK_MUST_USE dk_status dk_hex_exif_orientation(const char *text, size_t size, int *orientation);
void dk_xmp_orientation(const char *xmp, size_t size, int *orientation);

#endif
