/* The rings Z_P[X] / (X^degree + 1) of the pads, and the tables of their FFTs. */
#ifndef DK_SCHEME_LATTICE_RING_H
#define DK_SCHEME_LATTICE_RING_H

#include "base/status.h"

/* Polynomials are stored and transformed in bundles of this many, one in each lane. */
#define DK_BUNDLE 16
#define DK_MOST_DEGREE 2048
#define DK_MOST_STAGES 5

/* A pad is the sum of `rank` products a_j * s_j. */
typedef struct dk_ring {
    size_t degree, rank;
    /* Of the FFT's stages, from the one that works on neighbours. They end with 4, and then 0. */
    size_t radices[DK_MOST_STAGES + 1];
} dk_ring;

#define DK_RING_COUNT 3
/* From the longest down. */
extern const dk_ring dk_rings[DK_RING_COUNT];

static inline size_t dk_ring_dimension(const dk_ring *ring) {
    return ring->degree * ring->rank;
}

/* The numbers in a bundle: [rank][degree][DK_BUNDLE] coefficients, or as many doubles. */
static inline size_t dk_bundle_size(const dk_ring *ring) {
    return dk_ring_dimension(ring) * DK_BUNDLE;
}

/* Estimated, for a ternary secret and errors of that deviation. 0 if the security table does not
 * allow the parameters. */
int dk_ring_security_bits(const dk_ring *ring, double modulus, double deviation);

typedef struct dk_complex {
    double re, im;
} dk_complex;

/* A real polynomial is folded into degree / 2 complex points, z[i] = a[i] + i a[i + degree / 2],
 * and evaluated at the roots of X^points - i. Each stage splits every factor X^(radix h) - w^radix
 * into `radix` factors of degree h. */
typedef struct dk_fft {
    const dk_ring *ring;
    size_t points, stages;
    const dk_complex *twiddles[DK_MOST_STAGES]; /* [factor][radix - 1]: w, w^2, ... */
} dk_fft;

/* For one of dk_rings. */
const dk_fft *dk_fft_of(const dk_ring *ring);

#endif
