/* Freivalds' check of float results, pixel by pixel, within the workers' rounding error.
 *
 * Secret factors u[o], of magnitude 1 to 2, combine the channels of each output pixel. The same
 * combination is computed from the inputs through u * W. float_check.c derives the tolerances. */
#ifndef DK_SCHEME_GAUSSIAN_FLOAT_CHECK_H
#define DK_SCHEME_GAUSSIAN_FLOAT_CHECK_H

#include "scheme/noise.h"
#include "scheme/policy.h"

#define DK_FLOAT_CHECKS 8

typedef struct dk_float_check dk_float_check;

/* In the units of the scaled layer: weight rows of norm 1, inputs of at most 1. */
typedef struct dk_tolerance {
    double element; /* of one element of one reply */
    double pixel;   /* of one pixel's combination */
} dk_tolerance;

/* The residuals of one item so far. Start from zero. */
typedef struct dk_residuals {
    double largest, sum_squares;
} dk_residuals;

DK_MUST_USE dk_status dk_float_check_new(const dk_policy *policy, const dk_conv *conv,
                                         const float *weights, dk_noise *noise,
                                         dk_float_check **check);
void dk_float_check_free(dk_float_check *check);

dk_tolerance dk_float_check_tolerance(const dk_float_check *check);

/* Of the next two functions. */
size_t dk_float_check_scratch_bytes(const dk_float_check *check);

/* Writes what the outputs of a scaled item should combine to: [out_h][out_w][DK_FLOAT_CHECKS]. */
void dk_float_check_expect(const dk_float_check *check, const float *item, void *scratch,
                           float *expected);

/* Compares one output row. `expected` is [out_w][DK_FLOAT_CHECKS]. */
void dk_float_check_row(const dk_float_check *check, const float *row, const float *expected,
                        void *scratch, dk_residuals *residuals);

bool dk_float_check_passes(const dk_float_check *check, dk_residuals residuals);

#endif
