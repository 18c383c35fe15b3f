#include <string.h>

#include "base/memory.h"
#include "data/codecs.h"
#include "data/image_libraries.h"

/* What a JPEG segment holds, and all that libexif looks at. */
#define MAX_EXIF_BYTES ((size_t)0xFFFF)

dk_status dk_exif_orientation(const uint8_t *tiff, size_t size, int *orientation) {
    DK_TRY(dk_images_load());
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
