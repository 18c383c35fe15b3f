/* The two passes of dk_resample, one row at a time. */
#ifndef DK_DATA_RESAMPLE_KERNELS_H
#define DK_DATA_RESAMPLE_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#include "base/isa.h"

#define DK_WEIGHT_BITS 22
/* A pixel is handled as four values, so scratch rows have this many more than they use. */
#define DK_PIXEL_LANES 4

/* Along one axis, output i is the weighted sum of `count` inputs from first[i]. */
typedef struct dk_filter_taps {
    int outputs, count;
    int *first;       /* never decreases */
    int32_t *weights; /* [outputs][count] */
} dk_filter_taps;

typedef struct dk_resample_kernels {
    /* `wide` is scratch for an input row, and `sums` for an output row. */
    void (*across)(const dk_filter_taps *taps, size_t channels, const uint8_t *row, int32_t *wide,
                   int32_t *sums, uint8_t *out);
    /* Mixes `count` consecutive rows of `length` bytes. */
    void (*down)(const int32_t *weights, int count, const uint8_t *rows, size_t length,
                 int32_t *sums, uint8_t *out);
} dk_resample_kernels;

DK_SIMD_DECLARE(dk_resample_kernels, dk_resample_kernels);

#endif
