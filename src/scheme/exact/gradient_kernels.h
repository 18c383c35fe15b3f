/* The loops behind gradient.h. They give the same bits on every instruction set. */
#ifndef DK_SCHEME_EXACT_GRADIENT_KERNELS_H
#define DK_SCHEME_EXACT_GRADIENT_KERNELS_H

#include "scheme/kernels.h"

/* The same pixels of one item. */
typedef struct dk_dithered_row {
    const float *clear;
    uint32_t *share;
    uint32_t dither;       /* the item's own */
    uint64_t *projections; /* [pixel][group][check], when there are challenges */
} dk_dithered_row;

/* integers = clear * scales, rounded up or down without bias, by a hash of the element's position
 * share = integers + mask
 * projections = the sum over a group's channels of integers * challenges, mod 2^64
 * total = the sum over the rows of integers */
typedef struct dk_dithered_pass {
    const dk_dithered_row *rows;
    size_t count;
    size_t pixels, channels, groups;
    uint32_t position;         /* of the first element */
    const float *scales;       /* [channels] */
    const int32_t *challenges; /* [check][channels], or NULL */
    const uint32_t *mask;
    int32_t *total;
    bool sent; /* the shares are not read here again, so they go past the cache where they can */
} dk_dithered_pass;

typedef struct dk_gradient_kernels {
    /* squares[i] += the squares of element i of each of `rows` rows of `length`. */
    void (*add_squares)(const float *values, size_t rows, size_t length, double *squares);
    void (*mask)(const dk_dithered_pass *pass);
    /* share = mask - total */
    void (*balance)(const uint32_t *mask, const int32_t *total, uint32_t *share, size_t count);
    /* The sum of the replies, centred on zero. Reads each once. */
    void (*add_replies)(const void *const *replies, size_t count, size_t length, int32_t *sum);
    /* sums[check] = the sum of values[i] * challenges[check * stride + i], mod 2^64 */
    void (*project)(const int32_t *values, const int32_t *challenges, size_t stride, size_t count,
                    uint64_t sums[DK_CHECKS]);
    /* out = (or +=) integers * factors * factor */
    void (*unscale)(const int32_t *integers, const float *factors, float factor, bool add,
                    float *out, size_t count);
} dk_gradient_kernels;

DK_SIMD_DECLARE(dk_gradient_kernels, dk_gradient_kernels);

#endif
