/* The loops behind balance.h and forecast.h. They give the same bits on every instruction set. */
#ifndef DK_LINEAR_FORECAST_KERNELS_H
#define DK_LINEAR_FORECAST_KERNELS_H

#include "linear/finish_kernels.h"
#include "scheme/rounding.h"

/* The channels of a position that the screen looks at. */
#define DK_SCREENED 16

/* Results as they are before the activation, beside their forecast errors. */
typedef struct dk_judged {
    const dk_row_recipe *recipe;
    const void *values;    /* as dk_unblind delivers them */
    const float *residual; /* or NULL */
    float unscale;
    const float *errors; /* [channels]: times `unscale`, the error of a result */
} dk_judged;

/* Of the ratios |result| / error at one position, over the channels that have an error. */
typedef struct dk_ratios {
    int64_t count;
    int64_t logarithms, capped_logarithms; /* sums to base 2, in units of 1 / DK_OCTAVE */
    float weighed;                         /* the sum of (ratio * weight)^2 */
} dk_ratios;

#define DK_OCTAVE 256

typedef struct dk_forecast_kernels {
    /* scale = given * unscale. Returns false if finishing a result with one of them could underflow
     * or overflow on the way. */
    bool (*join_scales)(const float *given, const float *unscale, size_t count, float *scale);
    /* errors = |scale| * sqrt(variance + (drift * weight_sums)^2), and 0 only where the scale is */
    void (*errors)(const dk_row_recipe *recipe, const float *weight_sums, float variance,
                   float drift, float *errors);
    /* weights = errors * importance, over the largest of those. Returns the sum of their squares.
     * `importance` may be NULL. */
    float (*weigh)(const float *errors, const float *importance, size_t count, float *weights);
    /* Counts, for each pixel of a row, the results below `ratio` times their error among
     * DK_SCREENED channels. Those move on with each pixel, from block `turn`. */
    void (*screen)(const dk_judged *row, size_t turn, float ratio, uint8_t *counts);
    dk_ratios (*ratios)(const dk_judged *pixel, const float *weights, float cap);
    /* Adds inputs * balance * scale to the sums of a patch: their squares to `energy`, and their
     * moves by rounding to `drift` and, squared, to `variance`. Returns how many are not 0. */
    size_t (*round_inputs)(const float *inputs, const float *balance, float scale, size_t count,
                           dk_rounded_patch *sums);
    /* squares[c] += factor * weights[tap][c]^2 */
    void (*add_squares)(const float *weights, size_t taps, size_t channels, double factor,
                        double *squares);
} dk_forecast_kernels;

DK_SIMD_DECLARE(dk_forecast_kernels, dk_forecast_kernels);

#endif
