#include "audit/picture.h"

#include <math.h>

#include "base/memory.h"
#include "base/shape.h"
#include "data/image_libraries.h"

#define MOST_SIDE 256
#define MOST_TILES_ACROSS 4

dk_layout dk_layout_of(const dk_shape *sample) {
    const int64_t *dims = sample->dims;
    if (sample->rank == 2)
        return (dk_layout){(size_t)dims[0], (size_t)dims[1], 1, false};
    if (sample->rank != 3)
        return (dk_layout){1, 1, dk_shape_elements(sample), false};
    if (dims[2] <= 4 && dims[0] > 4)
        return (dk_layout){(size_t)dims[0], (size_t)dims[1], (size_t)dims[2], false};
    return (dk_layout){(size_t)dims[1], (size_t)dims[2], (size_t)dims[0], true};
}

dk_grey_range dk_range_of(const double *values, size_t count) {
    dk_grey_range range = {INFINITY, -INFINITY};
    for (size_t i = 0; i < count; i++)
        if (isfinite(values[i]))
            range = (dk_grey_range){DK_MIN(range.low, values[i]), DK_MAX(range.high, values[i])};
    return range;
}

static uint8_t level(double value, dk_grey_range range) {
    const double part = (value - range.low) / (range.high - range.low);
    return isnan(part) ? 128 : (uint8_t)lround(255 * fmin(fmax(part, 0), 1));
}

static dk_status encode(dk_picture *picture, const uint8_t *pixels, size_t height, size_t width,
                        size_t colours) {
    DK_TRY(dk_images_load());
    png_image image = {.version = PNG_IMAGE_VERSION,
                       .width = (uint32_t)width,
                       .height = (uint32_t)height,
                       .format = colours == 3 ? PNG_FORMAT_RGB : PNG_FORMAT_GRAY};
    dk_picture_release(picture);
    png_alloc_size_t bytes = PNG_IMAGE_PNG_SIZE_MAX(image);
    picture->png = dk_alloc(bytes, 1);
    if (!picture->png)
        return dk_fail_memory();
    picture->bytes = bytes;
    if (!dk_images->png_image_write_to_memory(&image, picture->png, &bytes, 0, pixels, 0, NULL)) {
        dk_picture_release(picture);
        return dk_fail(DK_ERR_SYSTEM, "cannot draw a picture: %s", image.message);
    }
    picture->bytes = bytes;
    picture->coarse = DK_MAX(height, width) < MOST_SIDE / 2;
    return DK_OK;
}

static size_t square_side(size_t cells) {
    return (size_t)ceil(sqrt((double)cells));
}

dk_status dk_picture_draw(dk_picture *picture, const double *values, dk_layout layout,
                          dk_grey_range range) {
    const size_t count = dk_layout_elements(&layout);
    if (layout.height == 1 || layout.width == 1)
        layout = (dk_layout){dk_divide_up(count, square_side(count)), square_side(count), 1, false};
    const size_t colours = layout.channels == 3 ? 3 : 1;
    const size_t tiles = layout.channels / colours;
    const size_t across = DK_MIN(square_side(tiles), MOST_TILES_ACROSS);
    const size_t down = DK_MIN(dk_divide_up(tiles, across), MOST_TILES_ACROSS);
    /* Pixels are skipped, not averaged: an average would make noise look flat. */
    const size_t step =
        dk_divide_up(DK_MAX(layout.height * down, layout.width * across), MOST_SIDE);
    const size_t height = dk_divide_up(layout.height * down, step);
    const size_t width = dk_divide_up(layout.width * across, step);
    DK_AUTO_FREE uint8_t *pixels = dk_alloc(height * width, colours);
    if (!pixels)
        return dk_fail_memory();
    for (size_t i = 0; i < height * width * colours; i++) {
        const size_t y = i / colours / width * step;
        const size_t x = i / colours % width * step;
        const size_t channel = y / layout.height * across + x / layout.width + i % colours;
        const size_t pixel = y % layout.height * layout.width + x % layout.width;
        const size_t at = layout.planar ? channel * layout.height * layout.width + pixel
                                        : pixel * layout.channels + channel;
        pixels[i] = level(channel < layout.channels && at < count ? values[at] : NAN, range);
    }
    return encode(picture, pixels, height, width, colours);
}

void dk_picture_release(dk_picture *picture) {
    dk_free_secret(picture->png, picture->bytes);
    *picture = (dk_picture){0};
}
