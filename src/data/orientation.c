/* Where a photo says which way is up: EXIF, or else XMP. */
#include <ctype.h>
#include <string.h>

#include "base/memory.h"
#include "data/codecs.h"
#include "data/image_libraries.h"

/* What a JPEG segment holds, and all that libexif looks at. */
#define MAX_EXIF_BYTES ((size_t)0xFFFF)

dk_status dk_exif_orientation(const uint8_t *tiff, size_t size, int *orientation) {
    DK_TRY(dk_images_load());
    if (size >= DK_EXIF_PREFIX_BYTES && memcmp(tiff, DK_EXIF_PREFIX, DK_EXIF_PREFIX_BYTES) == 0) {
        tiff += DK_EXIF_PREFIX_BYTES;
        size -= DK_EXIF_PREFIX_BYTES;
    }
    size = DK_MIN(size, MAX_EXIF_BYTES);
    DK_AUTO_FREE uint8_t *prefixed = dk_alloc(DK_EXIF_PREFIX_BYTES + size, 1);
    ExifData *exif = prefixed ? dk_images->exif_data_new() : NULL;
    if (!exif)
        return dk_fail_memory();
    memcpy(prefixed, DK_EXIF_PREFIX, DK_EXIF_PREFIX_BYTES);
    memcpy(prefixed + DK_EXIF_PREFIX_BYTES, tiff, size);
    dk_images->exif_data_unset_option(exif, EXIF_DATA_OPTION_FOLLOW_SPECIFICATION);
    dk_images->exif_data_load_data(exif, prefixed, (unsigned)(DK_EXIF_PREFIX_BYTES + size));

    const ExifEntry *entry =
        dk_images->exif_content_get_entry(exif->ifd[EXIF_IFD_0], EXIF_TAG_ORIENTATION);
    const ExifByteOrder order = dk_images->exif_data_get_byte_order(exif);
    if (entry && entry->format == EXIF_FORMAT_SHORT && entry->size >= 2)
        *orientation = dk_images->exif_get_short(entry->data, order);
    else if (entry && entry->format == EXIF_FORMAT_LONG && entry->size >= 4)
        *orientation = dk_images->exif_get_slong(entry->data, order);
    dk_images->exif_data_unref(exif);
    return DK_OK;
}

static unsigned hex_digit(char digit) {
    return (unsigned)(digit <= '9' ? digit - '0' : (digit | 0x20) - 'a' + 10);
}

dk_status dk_hex_exif_orientation(const char *text, size_t size, int *orientation) {
    DK_AUTO_FREE uint8_t *bytes = dk_alloc(MAX_EXIF_BYTES, 1);
    if (!bytes)
        return dk_fail_memory();
    size_t lines = 0, digits = 0;
    unsigned last = 0;
    for (size_t i = 0; i < size && digits / 2 < MAX_EXIF_BYTES; i++) {
        lines += text[i] == '\n';
        if (lines < 3 || !isxdigit((unsigned char)text[i]))
            continue;
        last = last << 4 | hex_digit(text[i]);
        bytes[digits++ / 2] = (uint8_t)last;
    }
    return dk_exif_orientation(bytes, digits / 2, orientation);
}

/* As in Pillow: the first tiff:Orientation="N or tiff:Orientation>N. */
void dk_xmp_orientation(const char *xmp, size_t size, int *orientation) {
    static const char name[] = "tiff:Orientation";
    const char *const end = xmp + size;
    for (const char *at = xmp; (at = memmem(at, (size_t)(end - at), name, sizeof name - 1));) {
        at += sizeof name - 1;
        const ptrdiff_t skip = end - at > 1 && at[0] == '>'                   ? 1
                               : end - at > 2 && at[0] == '=' && at[1] == '"' ? 2
                                                                              : 0;
        if (skip && isdigit((unsigned char)at[skip])) {
            *orientation = at[skip] - '0';
            return;
        }
    }
}
