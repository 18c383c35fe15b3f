/* Secrets and errors, in constant time: no branch or address depends on a random bit.
 *
 * An error takes 16 random bits: a sign, and 15 bits that choose its magnitude from a table of
 * probabilities rounded down. The 9 values left over stand for what the rounding cut off: they take
 * a *spare* magnitude, drawn from that remainder with 63 bits. Errors come in lines, and each
 * column has a queue of spares for so many lines. The statistical distance from the discrete
 * Gaussian is below 2^-66 for each error. */
#ifndef DK_SCHEME_LATTICE_SAMPLER_H
#define DK_SCHEME_LATTICE_SAMPLER_H

#include "base/isa.h"
#include "scheme/noise.h"

#define DK_ERROR_DEVIATION 3.2
#define DK_LARGEST_ERROR 31

#define DK_ERROR_LINE 32
#define DK_SPARES 12 /* of 5 bits each, in the four words of a queue */
#define DK_QUEUE_WORDS 4
#define DK_LINES_PER_QUEUE 1024

/* A magnitude is the number of thresholds that its random bits reach. One that reaches all the
 * short thresholds takes a spare. */
#define DK_SHORT_THRESHOLDS 14
extern const uint16_t dk_short_thresholds[DK_SHORT_THRESHOLDS];
extern const int64_t dk_spare_thresholds[DK_LARGEST_ERROR];

/* Start from zero, and wipe it after use. */
typedef struct dk_sampler {
    uint16_t queues[DK_QUEUE_WORDS][DK_ERROR_LINE];
    size_t lines_left;
    /* Unless NULL, four bytes of this are brought into the cache for each error of the next draw.
     */
    const void *ahead;
} dk_sampler;

/* `errors` needs room for whole lines. */
DK_MUST_USE dk_status dk_draw_errors(dk_sampler *sampler, dk_noise *noise, int16_t *errors,
                                     size_t count);

/* -1, 0 and 1, each with a probability within 2^-64 of a third. */
DK_MUST_USE dk_status dk_draw_ternary(dk_noise *noise, int32_t *values, size_t count);

typedef struct dk_sampler_kernels {
    /* From [DK_SPARES][DK_ERROR_LINE] random words. The first row is spent first. */
    void (*fill_queues)(const uint64_t *words, dk_sampler *sampler);
    /* Turns random words into errors, in place. The lowest bit is the sign. */
    void (*errors)(dk_sampler *sampler, int16_t *words, size_t lines);
    void (*ternary)(const uint64_t *words, int32_t *values, size_t count);
} dk_sampler_kernels;

DK_SIMD_DECLARE(dk_sampler_kernels, dk_sampler_kernels);

#endif
