/* Exact products in a ring, by double-precision FFTs with a bundle's polynomials in the lanes.
 * docs/lattice.md bounds the rounding error. The layout of a spectrum depends on the instruction
 * set, so only the kernels that made it can read it. */
#ifndef DK_SCHEME_LATTICE_FFT_H
#define DK_SCHEME_LATTICE_FFT_H

#include <stdbool.h>

#include "base/conv.h"
#include "base/isa.h"
#include "scheme/lattice/ring.h"

/* Doubles of scratch memory for one product: a bundle, in four runs with points left between. */
#define DK_FFT_SKEW 3
#define DK_FFT_WORK (((size_t)DK_MOST_DEGREE + (size_t)2 * 4 * DK_FFT_SKEW) * DK_BUNDLE)

/* A secret's spectrum carries this factor. It undoes that of the inverse transform, and leaves a
 * product in units of P, so that its fraction is the residue. */
static inline double dk_secret_scale(const dk_fft *fft) {
    return 1 / ((double)fft->points * DK_MODULUS);
}

/* The sum over j of bundle[j] * secret[j]. Spectra and `work` are aligned. */
typedef struct dk_ring_product {
    const double *bundle;     /* `rank` spectra of integers of at most 2^31 */
    const dk_complex *secret; /* [rank][points], of ternary polynomials */
    double *work;
    int32_t *residues; /* [degree], `stride` apart: the first `lanes` of the bundle, centred */
    size_t stride, lanes;
    bool streamed; /* residues may go past the cache, and must then be aligned */
    /* Memory to bring into the cache meanwhile, or NULL; at most as large as a bundle. */
    const void *ahead;
    size_t ahead_bytes;
} dk_ring_product;

typedef struct dk_fft_kernels {
    /* Both have [degree][DK_BUNDLE] numbers. */
    void (*transform)(const dk_fft *fft, const int32_t *coefficients, double *spectrum);
    /* Takes one lane out of a spectrum, as a secret for `multiply`. */
    void (*extract)(const dk_fft *fft, const double *spectrum, size_t lane, dk_complex *secret);
    void (*multiply)(const dk_fft *fft, const dk_ring_product *product);
} dk_fft_kernels;

DK_SIMD_DECLARE(dk_fft_kernels, dk_fft_kernels);

#endif
