/* A 1x1 convolution with a stride reads few of its pixels. Only those are blinded and sent. */
#ifndef DK_INFER_SUBSAMPLE_H
#define DK_INFER_SUBSAMPLE_H

#include <stdbool.h>

#include "base/conv.h"

bool dk_conv_skips_pixels(const dk_conv *conv);

/* The layer on just the pixels that it reads; any other layer as it is. */
dk_conv dk_subsampled_conv(const dk_conv *conv);

/* Copies those pixels of so many items, for a layer that skips some. */
void dk_subsample(const dk_conv *conv, const float *inputs, size_t items, float *subsampled);

#endif
