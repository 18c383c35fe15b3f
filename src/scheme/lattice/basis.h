/* The public polynomials a. All layers of a session take theirs from the start of one list for each
 * ring, which is safe since no secret serves two layers. */
#ifndef DK_SCHEME_LATTICE_BASIS_H
#define DK_SCHEME_LATTICE_BASIS_H

#include "base/conv.h"
#include "scheme/lattice/fft.h"
#include "scheme/noise.h"

/* Start from zero, and set the seed. */
typedef struct dk_basis {
    dk_secret_key seed; /* no secret: workers see what it gives */
    struct {
        double **bundles;
        size_t count, capacity;
    } spectra[DK_RING_COUNT];
} dk_basis;

void dk_basis_release(dk_basis *basis);

/* A residue, as the integer nearest to zero. */
static inline int32_t dk_centred(uint32_t residue) {
    return (int32_t)(residue - (residue > DK_MODULUS / 2 ? DK_MODULUS : 0));
}

/* Writes term j of a bundle, [degree][DK_BUNDLE] centred residues. `stream` is given a public key,
 * so it must not draw secrets until it gets another. */
DK_MUST_USE dk_status dk_basis_draw(const dk_basis *basis, const dk_ring *ring, size_t bundle,
                                    size_t j, dk_noise *stream, int32_t *coefficients);

/* Makes the spectra of the first `count` bundles, which then last as long as the basis. Not while
 * another thread uses it. */
DK_MUST_USE dk_status dk_basis_hold(dk_basis *basis, const dk_fft_kernels *kernels,
                                    const dk_ring *ring, size_t count, dk_noise *stream);

static inline const double *dk_basis_held(const dk_basis *basis, const dk_ring *ring,
                                          size_t bundle) {
    return basis->spectra[ring - dk_rings].bundles[bundle];
}

#endif
