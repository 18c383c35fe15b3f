/* The inner loops of blinding. All give the same bits on every instruction set. */
#ifndef DK_SCHEME_KERNELS_H
#define DK_SCHEME_KERNELS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/isa.h"

/* Independent repetitions of the integer check. */
#define DK_CHECKS 2
/* The check works on whole blocks of this many channels, and may read up to one past its row. */
#define DK_CHECK_BLOCK 16

/* How large one item is. Start from zero. */
typedef struct dk_extent {
    float largest;      /* magnitude of an element */
    float pixel_energy; /* the largest sum of squares over the channels of a pixel; NaN if any is */
} dk_extent;

typedef struct dk_blind_kernels {
    /* Moves the words below DK_MODULUS to the front of `kept`, which has room for `count` and may
     * be `words`. `count` is a multiple of 16. */
    size_t (*keep_residues)(const uint32_t *words, size_t count, uint32_t *kept);

    /* Copies a share past the cache. */
    void (*publish)(const uint32_t *residues, uint32_t *share, size_t count);
    /* Copies a reply, reduced. */
    void (*reduce)(const uint32_t *reply, uint32_t *residues, size_t count);
    /* Modular; the result may be either operand. */
    void (*add)(const uint32_t *a, const uint32_t *b, uint32_t *sum, size_t count);
    void (*subtract)(const uint32_t *a, const uint32_t *b, uint32_t *difference, size_t count);
    /* out = sum + row * factor, where NULL stands for zeros and `out` may be `sum` */
    void (*multiply_add)(const uint32_t *sum, const uint32_t *row, uint32_t factor, uint32_t *out,
                         size_t count);
    void (*lift)(const int16_t *weights, uint32_t *residues, size_t count);

    /* Of the values times `balance`, which has one for each channel or is NULL. */
    void (*measure)(const float *values, size_t pixels, size_t channels, const float *balance,
                    dk_extent *extent);
    double (*sum_squares)(const float *values, size_t count);
    void (*split_signs)(const float *values, float *positive, float *negative, size_t count);
    /* Returns the sum of the integers. */
    int64_t (*round_weights)(const float *weights, double scale, int16_t *rounded, size_t count);
} dk_blind_kernels;

DK_SIMD_DECLARE(dk_blind_kernels, dk_blind_kernels);

static inline const dk_blind_kernels *dk_blind_kernels_pick(void) {
    return DK_SIMD_PICK(dk_blind_kernels);
}

#endif
