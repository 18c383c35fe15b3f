/* The loops behind gaussian. Their last bits depend on the instruction set. */
#ifndef DK_SCHEME_GAUSSIAN_FLOAT_KERNELS_H
#define DK_SCHEME_GAUSSIAN_FLOAT_KERNELS_H

#include "base/isa.h"
#include "scheme/policy.h"

/* outputs[j] = the sum over i of factors[j * down + i * across] * row i, in double precision and
 * rounded once. The rows are the scaled inputs, each read once, and then the noises. */
typedef struct dk_mix {
    size_t length;
    const float *inputs[DK_MAX_SHARES]; /* not read where the scale is 0 */
    double scales[DK_MAX_SHARES];
    size_t input_count;
    const double *noises; /* [noise_count][length] */
    size_t noise_count;
    const double *factors;
    size_t down, across;
    float *outputs[DK_MAX_SHARES];
    size_t output_count;
} dk_mix;

typedef struct dk_float_kernels {
    void (*mix)(const dk_mix *mix);
    /* Replaces each s in (0, 1) by sqrt(-2 ln(s) / s). */
    void (*stretch)(double *squares, size_t count);
} dk_float_kernels;

DK_SIMD_DECLARE(dk_float_kernels, dk_float_kernels);

#endif
