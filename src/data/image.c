#include "data/image.h"

#include <string.h>

#include "base/memory.h"
#include "data/unpack.h"

/* Columns turned at a time, so that the source rows they come from stay in cache. */
#define STRIP 64

dk_status dk_image_check_size(size_t height, size_t width) {
    if (height > DK_MAX_SIDE || width > DK_MAX_SIDE || height * width > DK_MAX_PIXELS)
        return dk_fail(DK_ERR_INPUT,
                       "the image is %zu wide and %zu high, past the limit of %zu pixels or %d a "
                       "side; scale it down",
                       width, height, DK_MAX_PIXELS, DK_MAX_SIDE);
    return DK_OK;
}

dk_status dk_image_new(size_t height, size_t width, int channels, dk_image *image) {
    *image = (dk_image){0};
    DK_TRY(dk_image_check_size(height, width));
    uint8_t *pixels = NULL;
    DK_TRY(dk_unpack_alloc(height * width * (size_t)channels, &pixels));
    *image = (dk_image){{(int)height, (int)width}, channels, pixels};
    return DK_OK;
}

void dk_image_free(dk_image *image) {
    free(image->pixels);
    *image = (dk_image){0};
}

void dk_image_make_grey(dk_image *image) {
    if (image->channels == 1)
        return;
    const size_t count = dk_image_pixel_count(image);
    uint8_t *pixels = image->pixels;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *rgb = pixels + 3 * i;
        /* 0.299, 0.587 and 0.114 in 16 bits */
        pixels[i] = (uint8_t)((19595 * rgb[0] + 38470 * rgb[1] + 7471 * rgb[2] + 0x8000) >> 16);
    }
    image->channels = 1;
}

static void copy_pixels(const uint8_t *from, ptrdiff_t step, int count, int channels, uint8_t *to) {
    for (ptrdiff_t i = 0; i < count; i++) {
        if (channels == 3)
            memcpy(to + 3 * i, from + i * step, 3);
        else
            to[i] = from[i * step];
    }
}

dk_status dk_image_turn_upright(dk_image *image, int orientation) {
    if (!dk_orientation_turns(orientation))
        return DK_OK;
    const bool transposed = orientation >= 5;
    const bool from_right = orientation == 2 || orientation == 3 || orientation >= 7;
    const bool from_bottom =
        orientation == 3 || orientation == 4 || orientation == 6 || orientation == 7;
    const int channels = image->channels;
    const dk_image_size stored = image->size;
    const dk_image_size size = transposed ? (dk_image_size){stored.width, stored.height} : stored;
    dk_image upright;
    DK_TRY(dk_image_new((size_t)size.height, (size_t)size.width, channels, &upright));

    const uint8_t *corner = dk_image_row(image, from_bottom ? stored.height - 1 : 0) +
                            (from_right ? stored.width - 1 : 0) * channels;
    const ptrdiff_t across = from_right ? -channels : channels;
    const ptrdiff_t down = (ptrdiff_t)dk_image_row_bytes(image) * (from_bottom ? -1 : 1);
    const ptrdiff_t x_step = transposed ? down : across;
    const ptrdiff_t y_step = transposed ? across : down;
    const int strip = transposed ? STRIP : size.width;
    for (int x = 0; x < size.width; x += strip)
        for (int y = 0; y < size.height; y++)
            copy_pixels(corner + y * y_step + x * x_step, x_step, DK_MIN(strip, size.width - x),
                        channels, dk_image_row(&upright, y) + x * channels);
    dk_image_free(image);
    *image = upright;
    return DK_OK;
}
