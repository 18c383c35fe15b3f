/* Antialiased scaling that gives the same bytes as Pillow's Image.resize. */
#ifndef DK_DATA_RESAMPLE_H
#define DK_DATA_RESAMPLE_H

#include "data/image.h"

typedef enum dk_filter { DK_FILTER_DEFAULT, DK_FILTER_BILINEAR, DK_FILTER_BICUBIC } dk_filter;

typedef struct dk_crop {
    int top, left;
    dk_image_size size;
} dk_crop;

/* Computes only `region` of what `source` would be at the size `scaled`, which must contain it. */
DK_MUST_USE dk_status dk_resample(const dk_image *source, dk_image_size scaled, dk_crop region,
                                  dk_filter filter, dk_image *result);

#endif
