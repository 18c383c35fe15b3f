/* From a photo to a model's input, as torchvision's Resize, CenterCrop, ToTensor and Normalize. */
#ifndef DK_DATA_PREPROCESS_H
#define DK_DATA_PREPROCESS_H

#include "data/settings.h"

typedef struct dk_preprocess {
    dk_preprocess_settings settings; /* with the defaults filled in */
    dk_shape sample;
    int channels;
    bool channels_last;
    float levels[3][256]; /* the normalised value of each 8-bit level */
} dk_preprocess;

/* `wanted` is the model's sample shape, which may have free axes or no rank. */
DK_MUST_USE dk_status dk_preprocess_init(dk_preprocess *preprocess,
                                         const dk_preprocess_settings *settings,
                                         const dk_shape *wanted);

/* Makes `photo` grey if the model has one channel. */
DK_MUST_USE dk_status dk_preprocess_apply(const dk_preprocess *preprocess, dk_image *photo,
                                          float *sample);
/* The same for a photo file. */
DK_MUST_USE dk_status dk_preprocess_load(const dk_preprocess *preprocess, const char *path,
                                         float *sample);

/* Of a shape with three axes: whether the last, and not the first, looks like grey or RGB. */
bool dk_is_channels_last(const dk_shape *sample);

#endif
