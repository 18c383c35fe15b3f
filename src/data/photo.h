/* Photo files as upright pixels, the same as Pillow's exif_transpose and convert("RGB")
 * give, except that a grey JPEG keeps its one channel and 16-bit grey is scaled, not clipped. */
#ifndef DK_DATA_PHOTO_H
#define DK_DATA_PHOTO_H

#include "data/image.h"

/* `limit` is the most memory that decoding may take, or 0. Neither leaves anything to free when it
 * fails. */
DK_MUST_USE dk_status dk_photo_decode(const uint8_t *bytes, size_t size, size_t limit,
                                      dk_image *photo);
DK_MUST_USE dk_status dk_photo_load(const char *path, size_t limit, dk_image *photo);

#endif
