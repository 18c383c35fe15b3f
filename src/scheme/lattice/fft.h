/* Exact products in a ring, by double-precision FFTs with a bundle's polynomials in the lanes.
 * docs/lattice.md bounds the rounding error. The layout of a spectrum depends on the instruction
 * set, so only the kernels that made it can read it. */
#ifndef DK_SCHEME_LATTICE_FFT_H
#define DK_SCHEME_LATTICE_FFT_H

#include "base/isa.h"
#include "scheme/lattice/ring.h"

/* Doubles of scratch memory for one product. */
#define DK_FFT_WORK ((size_t)DK_MOST_DEGREE * DK_BUNDLE)

/* The sum over j of bundle[j] * secret[j]. Spectra and `work` are aligned. */
typedef struct dk_ring_product {
    const double *bundle;     /* `rank` spectra of integers of at most 2^31 */
    const dk_complex *secret; /* [rank][points], of ternary polynomials */
    double *work;
    uint32_t *residues; /* [degree], `stride` apart: the first `lanes` of the bundle, in [0, P) */
    size_t stride, lanes;
    /* Memory to bring into the cache meanwhile. */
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
