#include "scheme/lattice/basis.h"

#include <openssl/evp.h>

#include "base/cursor.h"
#include "base/memory.h"

/* Spectra are allocated so many at a time, which makes room for huge pages. */
#define SLAB_BUNDLES 32

void dk_basis_release(dk_basis *basis) {
    for (size_t r = 0; r < DK_RING_COUNT; r++) {
        for (size_t i = 0; i < basis->spectra[r].capacity; i += SLAB_BUNDLES)
            free(basis->spectra[r].bundles[i]);
        free(basis->spectra[r].bundles);
    }
    *basis = (dk_basis){0};
}

/* The hash stands between the seed and the cipher, so that not even whoever chose the seed can give
 * the polynomials a trapdoor. */
dk_status dk_basis_draw(const dk_basis *basis, const dk_ring *ring, size_t bundle, size_t j,
                        dk_noise *stream, int32_t *coefficients) {
    static const char purpose[] = "darknight lattice basis 1";
    uint8_t name[sizeof purpose + sizeof basis->seed + 3 * sizeof(uint64_t)];
    dk_writer writer = {name, sizeof name, false};
    dk_write_bytes(&writer, purpose, sizeof purpose);
    dk_write_bytes(&writer, &basis->seed, sizeof basis->seed);
    dk_write_uint(&writer, ring->degree, 8);
    dk_write_uint(&writer, bundle, 8);
    dk_write_uint(&writer, j, 8);
    dk_secret_key key;
    if (!EVP_Digest(name, sizeof name, key.bytes, NULL, EVP_sha256(), NULL))
        return dk_fail(DK_ERR_SYSTEM, "OpenSSL cannot run SHA-256; check its configuration");
    const size_t count = ring->degree * DK_BUNDLE;
    DK_TRY(dk_noise_replay(stream, &key));
    DK_TRY(dk_noise_residues(stream, (uint32_t *)coefficients, count));
    for (size_t i = 0; i < count; i++)
        coefficients[i] = (int32_t)((uint32_t)coefficients[i] - DK_MODULUS / 2);
    return DK_OK;
}

dk_status dk_basis_hold(dk_basis *basis, const dk_fft_kernels *kernels, const dk_ring *ring,
                        size_t count, dk_noise *stream) {
    const size_t r = (size_t)(ring - dk_rings), term = ring->degree * DK_BUNDLE;
    DK_AUTO_FREE int32_t *coefficients = dk_alloc(term, sizeof *coefficients);
    if (!coefficients || !dk_reserve(&basis->spectra[r].bundles, &basis->spectra[r].capacity, count,
                                     sizeof(double *)))
        return dk_fail_memory();
    double **bundles = basis->spectra[r].bundles;
    for (size_t i = basis->spectra[r].count; i < count; basis->spectra[r].count = ++i) {
        if (i % SLAB_BUNDLES)
            bundles[i] = bundles[i - 1] + dk_bundle_size(ring);
        else if (!bundles[i])
            bundles[i] = dk_alloc(SLAB_BUNDLES * dk_bundle_size(ring), sizeof(double));
        if (!bundles[i])
            return dk_fail_memory();
        for (size_t j = 0; j < ring->rank; j++) {
            DK_TRY(dk_basis_draw(basis, ring, i, j, stream, coefficients));
            kernels->transform(dk_fft_of(ring), coefficients, bundles[i] + j * term);
        }
    }
    return DK_OK;
}
