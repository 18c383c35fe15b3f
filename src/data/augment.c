#include "data/augment.h"

#include "base/memory.h"
#include "base/shape.h"

dk_status dk_augment_init(dk_augment *augment, const dk_shape *sample,
                          const dk_preprocess *preprocess, int padding, bool flip) {
    /* For a flattened picture, only the preprocessing knows the height and width. */
    const dk_shape *shape = preprocess ? &preprocess->sample : sample;
    if (shape->rank != 2 && shape->rank != 3)
        return dk_fail(DK_ERR_USAGE, "samples of shape %s are not images to crop or flip",
                       dk_shape_format(shape).text);
    const bool has_planes = shape->rank == 3 && !dk_is_channels_last(shape);
    const int64_t *sides = shape->dims + has_planes;
    if (padding < 0 || padding >= DK_MIN(sides[0], sides[1]))
        return dk_fail(DK_ERR_USAGE, "a crop's padding must be less than the sides of %s, not %d",
                       dk_shape_format(shape).text, padding);
    *augment = (dk_augment){
        .padding = padding,
        .flip = flip,
        .size = {(int)sides[0], (int)sides[1]},
        .planes = has_planes ? (size_t)shape->dims[0] : 1,
        .pixel = shape->rank == 3 && !has_planes ? (size_t)shape->dims[2] : 1,
    };
    for (int channel = 0; preprocess && channel < preprocess->channels; channel++)
        augment->fill[channel] = preprocess->levels[channel][0];
    return DK_OK;
}

/* SplitMix64's step. */
static uint64_t scramble(uint64_t bits) {
    bits += 0x9E3779B97F4A7C15U;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9U;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBU;
    return bits ^ bits >> 31;
}

void dk_augment_apply(const dk_augment *augment, uint64_t seed, const float *sample,
                      float *result) {
    const uint64_t bits = scramble(seed), offsets = 2 * (uint64_t)augment->padding + 1;
    const bool mirrored = augment->flip && bits % 2;
    const int64_t down = (int64_t)(bits / 2 % offsets) - augment->padding;
    const int64_t across = (int64_t)(bits / 2 / offsets % offsets) - augment->padding;
    const int64_t height = augment->size.height, width = augment->size.width;
    const size_t pixel = augment->pixel;

    for (size_t channel = 0; channel < augment->planes * pixel; channel++) {
        const size_t start = pixel > 1 ? channel : channel * (size_t)(height * width);
        const float fill = channel < DK_COUNT(augment->fill) ? augment->fill[channel] : 0;
        for (int64_t y = 0; y < height; y++) {
            for (int64_t x = 0; x < width; x++) {
                const int64_t from_y = y + down, from_x = (mirrored ? width - 1 - x : x) + across;
                const bool inside = from_y >= 0 && from_y < height && from_x >= 0 && from_x < width;
                result[start + (size_t)(y * width + x) * pixel] =
                    inside ? sample[start + (size_t)(from_y * width + from_x) * pixel] : fill;
            }
        }
    }
}
