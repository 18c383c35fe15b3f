/* Pixels in memory: 8 bits a channel, grey or RGB, row by row. */
#ifndef DK_DATA_IMAGE_H
#define DK_DATA_IMAGE_H

#include <stdbool.h>

#include "base/status.h"

#define DK_MAX_PIXELS ((size_t)1 << 28)
#define DK_MAX_SIDE 65535

typedef struct dk_image_size {
    int height, width;
} dk_image_size;

typedef struct dk_image {
    dk_image_size size;
    int channels;
    uint8_t *pixels;
} dk_image;

/* Both refuse an image past the limits above. The pixels are uninitialised. */
DK_MUST_USE dk_status dk_image_check_size(size_t height, size_t width);
DK_MUST_USE dk_status dk_image_new(size_t height, size_t width, int channels, dk_image *image);
void dk_image_free(dk_image *image);

static inline size_t dk_image_pixel_count(const dk_image *image) {
    return (size_t)image->size.height * (size_t)image->size.width;
}

static inline size_t dk_image_row_bytes(const dk_image *image) {
    return (size_t)image->size.width * (size_t)image->channels;
}

static inline uint8_t *dk_image_row(const dk_image *image, int y) {
    return image->pixels + (size_t)y * dk_image_row_bytes(image);
}

/* To ITU-R BT.601 luma, in place. */
void dk_image_make_grey(dk_image *image);

static inline bool dk_orientation_turns(int orientation) {
    return orientation >= 2 && orientation <= 8;
}

/* Undoes an EXIF orientation. */
DK_MUST_USE dk_status dk_image_turn_upright(dk_image *image, int orientation);

#endif
