#include "data/preprocess.h"

#include <math.h>

#include "base/memory.h"
#include "base/shape.h"
#include "data/photo.h"

#define IMAGENET_CROP 224
#define IMAGENET_RESIZE 256
/* Models for smaller images, such as CIFAR's, are trained on whole ones, without a margin. */
#define SMALLEST_CROP_WITH_MARGIN 128

static bool is_channel_count(int64_t length) {
    return length == 1 || length == 3;
}

bool dk_is_channels_last(const dk_shape *sample) {
    return !is_channel_count(sample->dims[0]) && is_channel_count(sample->dims[2]);
}

/* Settles the channels, and finds the height and width among the axes of the sample. */
static dk_status choose_layout(dk_preprocess *preprocess, int64_t **sides) {
    dk_shape *sample = &preprocess->sample;
    if (sample->rank < 0)
        *sample = (dk_shape){3, {-1, -1, -1}};
    int64_t *dims = sample->dims;
    if (sample->rank == 2 && dims[0] > 0 && dims[1] > 0) {
        preprocess->channels = 1;
        *sides = dims;
        return DK_OK;
    }
    preprocess->channels_last = dk_is_channels_last(sample);
    int64_t *channels = &dims[preprocess->channels_last ? 2 : 0];
    if (sample->rank != 3 || (*channels >= 0 && !is_channel_count(*channels)))
        return dk_fail(DK_ERR_INPUT,
                       "the model takes samples of shape %s, which are not grey or RGB photos; "
                       "give arrays",
                       dk_shape_format(sample).text);
    *channels = *channels < 0 ? 3 : *channels;
    preprocess->channels = (int)*channels;
    *sides = preprocess->channels_last ? dims : dims + 1;
    return DK_OK;
}

static int64_t default_side(int64_t of_model, int resized, int shorter_side) {
    if (of_model >= 0)
        return of_model;
    return resized ? resized : shorter_side ? DK_MIN(shorter_side, IMAGENET_CROP) : IMAGENET_CROP;
}

static dk_status choose_crop(dk_preprocess *preprocess, int64_t *sides) {
    dk_preprocess_settings *settings = &preprocess->settings;
    const dk_shape_text wanted = dk_shape_format(&preprocess->sample);
    const dk_image_size asked = settings->crop;
    if (asked.height &&
        ((sides[0] >= 0 && sides[0] != asked.height) || (sides[1] >= 0 && sides[1] != asked.width)))
        return dk_fail(DK_ERR_INPUT, "the crop is %dx%d, but the model takes %s; change --crop",
                       asked.height, asked.width, wanted.text);
    sides[0] = asked.height
                   ? asked.height
                   : default_side(sides[0], settings->resize.height, settings->shorter_side);
    sides[1] = asked.width ? asked.width
                           : default_side(sides[1], settings->resize.width, settings->shorter_side);
    if (DK_MIN(sides[0], sides[1]) < 1 || DK_MAX(sides[0], sides[1]) > DK_MAX_SAMPLE_SIDE)
        return dk_fail(DK_ERR_INPUT, "the model takes %s, but photos are scaled to 1 to %d a side",
                       wanted.text, DK_MAX_SAMPLE_SIDE);
    settings->crop = (dk_image_size){(int)sides[0], (int)sides[1]};
    return DK_OK;
}

static void choose_resize(dk_preprocess_settings *settings) {
    const dk_image_size crop = settings->crop;
    if (dk_preprocess_is_set(settings, DK_SETTING_RESIZE))
        return;
    if (crop.height == crop.width && crop.height >= SMALLEST_CROP_WITH_MARGIN)
        settings->shorter_side = crop.height * IMAGENET_RESIZE / IMAGENET_CROP;
    else
        settings->resize = crop;
}

static dk_status choose_levels(dk_preprocess *preprocess) {
    dk_channel_values *mean = &preprocess->settings.mean, *std = &preprocess->settings.std;
    const bool grey = preprocess->channels == 1;
    if (preprocess->settings.raw_levels) {
        for (int channel = 0; channel < preprocess->channels; channel++)
            for (int level = 0; level < 256; level++)
                preprocess->levels[channel][level] = (float)level;
        return DK_OK;
    }
    if (grey && (mean->count > 1 || std->count > 1))
        return dk_fail(DK_ERR_INPUT, "the model has one channel; give one --mean and one --std");
    /* ImageNet's; for grey, their averages. */
    if (!mean->count)
        *mean = grey ? (dk_channel_values){1, {0.449F}}
                     : (dk_channel_values){3, {0.485F, 0.456F, 0.406F}};
    if (!std->count)
        *std = grey ? (dk_channel_values){1, {0.226F}}
                    : (dk_channel_values){3, {0.229F, 0.224F, 0.225F}};
    for (int channel = 0; channel < preprocess->channels; channel++)
        for (int level = 0; level < 256; level++)
            preprocess->levels[channel][level] =
                ((float)level / 255 - mean->values[channel]) / std->values[channel];
    return DK_OK;
}

dk_status dk_preprocess_init(dk_preprocess *preprocess, const dk_preprocess_settings *settings,
                             const dk_shape *wanted) {
    *preprocess = (dk_preprocess){.settings = *settings, .sample = *wanted};
    int64_t *sides = NULL;
    DK_TRY(choose_layout(preprocess, &sides));
    DK_TRY(choose_crop(preprocess, sides));
    choose_resize(&preprocess->settings);
    return choose_levels(preprocess);
}

static dk_image_size scaled_size(const dk_preprocess_settings *settings, dk_image_size photo) {
    const int64_t side = settings->shorter_side;
    if (!side)
        return settings->resize;
    const int shorter = DK_MIN(photo.height, photo.width);
    return (dk_image_size){(int)(side * photo.height / shorter),
                           (int)(side * photo.width / shorter)};
}

/* Rounds half to even, like Python's round(). */
static int crop_start(int scaled, int crop) {
    return scaled > crop ? (int)lrint((scaled - crop) / 2.0) : 0;
}

/* Centres `image` in the sample, on black if it is the smaller. */
static void normalise(const dk_preprocess *preprocess, const dk_image *image, float *sample) {
    const dk_image_size crop = preprocess->settings.crop, size = image->size;
    const size_t area = (size_t)crop.height * (size_t)crop.width;
    const size_t step = preprocess->channels_last ? (size_t)preprocess->channels : 1;
    const size_t image_step = (size_t)image->channels;
    const int top = (crop.height - size.height) / 2, left = (crop.width - size.width) / 2;
    for (int channel = 0; channel < preprocess->channels; channel++) {
        const float *levels = preprocess->levels[channel];
        float *plane = sample + (size_t)channel * (preprocess->channels_last ? 1 : area);
        if (dk_image_pixel_count(image) < area)
            for (size_t i = 0; i < area; i++)
                plane[i * step] = levels[0];
        for (int y = 0; y < size.height; y++) {
            const uint8_t *from = dk_image_row(image, y) + (image->channels == 1 ? 0 : channel);
            float *to = plane + (size_t)((top + y) * crop.width + left) * step;
            for (size_t x = 0; x < (size_t)size.width; x++)
                to[x * step] = levels[from[x * image_step]];
        }
    }
}

static bool same_extent(dk_image_size a, dk_image_size b) {
    return a.height == b.height && a.width == b.width;
}

dk_status dk_preprocess_apply(const dk_preprocess *preprocess, dk_image *photo, float *sample) {
    if (preprocess->channels == 1)
        dk_image_make_grey(photo);
    const dk_image_size crop = preprocess->settings.crop;
    const dk_image_size scaled = scaled_size(&preprocess->settings, photo->size);
    if (same_extent(photo->size, scaled) && same_extent(scaled, crop)) {
        normalise(preprocess, photo, sample);
        return DK_OK;
    }
    const dk_crop region = {
        .top = crop_start(scaled.height, crop.height),
        .left = crop_start(scaled.width, crop.width),
        .size = {DK_MIN(scaled.height, crop.height), DK_MIN(scaled.width, crop.width)},
    };
    dk_image cropped;
    DK_TRY(dk_resample(photo, scaled, region, preprocess->settings.filter, &cropped));
    normalise(preprocess, &cropped, sample);
    dk_image_free(&cropped);
    return DK_OK;
}

dk_status dk_preprocess_load(const dk_preprocess *preprocess, const char *path, float *sample) {
    dk_image photo;
    DK_TRY(dk_photo_load(path, preprocess->settings.memory_limit, &photo));
    const dk_status status = dk_preprocess_apply(preprocess, &photo, sample);
    dk_image_free(&photo);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}
