#include "scheme/lattice/table_check.h"

#include <string.h>

#include "scheme/field.h"

#define LEAST_FACTOR 233

struct dk_table_check {
    const dk_table_kernels *kernels;
    const dk_ring *ring;
    double *vectors;    /* [dimension][DK_TABLE_VECTORS] */
    uint32_t *expected; /* [out_c, in whole bundles][DK_TABLE_VECTORS] */
    size_t expected_bytes;
};

static size_t vector_bytes(const dk_ring *ring) {
    return dk_ring_dimension(ring) * DK_TABLE_VECTORS * sizeof(double);
}

static size_t expected_bytes(const dk_tiling *tiling) {
    return dk_bundles(dk_output_lanes(tiling)) * DK_BUNDLE * DK_TABLE_VECTORS * sizeof(uint32_t);
}

size_t dk_table_check_bytes(const dk_tiling *tiling) {
    return vector_bytes(tiling->ring) + expected_bytes(tiling);
}

static dk_status draw_vectors(dk_table_check *check, dk_noise *noise) {
    uint32_t residues[256];
    dk_status status = DK_OK;
    const size_t count = dk_ring_dimension(check->ring) * DK_TABLE_VECTORS;
    for (size_t done = 0; status == DK_OK && done < count; done += DK_COUNT(residues)) {
        status = dk_noise_residues(noise, residues, DK_COUNT(residues));
        for (size_t i = 0; status == DK_OK && i < DK_COUNT(residues); i++)
            check->vectors[done + i] = residues[i] % LEAST_FACTOR;
    }
    explicit_bzero(residues, sizeof residues);
    return status;
}

/* Projects a bundle's polynomials times X^-shift: what passes the degree comes back negated. */
static void project(const dk_table_check *check, const int32_t *coefficients, size_t shift,
                    int64_t sums[DK_BUNDLE][DK_TABLE_VECTORS]) {
    const size_t degree = check->ring->degree;
    memset(sums, 0, DK_BUNDLE * sizeof *sums);
    for (size_t j = 0; j < check->ring->rank; j++, coefficients += degree * DK_BUNDLE) {
        const double *vectors = check->vectors + j * degree * DK_TABLE_VECTORS;
        check->kernels->project(coefficients + shift * DK_BUNDLE, vectors, degree - shift, 1, sums);
        if (shift)
            check->kernels->project(coefficients, vectors + (degree - shift) * DK_TABLE_VECTORS,
                                    shift, -1, sums);
    }
}

/* Sets a bundle's part of `tap_sums`, which is [tap][in_c][DK_TABLE_VECTORS]. */
static void project_taps(const dk_table_check *check, const dk_tiling *tiling, size_t bundle,
                         const int32_t *coefficients, int64_t *tap_sums) {
    const dk_window *w = &tiling->sent.window;
    const size_t channels = (size_t)tiling->sent.in_c;
    const size_t across = dk_plane_bundles(dk_input_lanes(tiling));
    const size_t first_lane = bundle % across * DK_BUNDLE;
    int64_t sums[DK_BUNDLE][DK_TABLE_VECTORS];
    for (size_t ky = 0; ky < (size_t)w->kernel_h; ky++) {
        const size_t y = ky * (size_t)w->dilation_h;
        for (size_t kx = 0; y % tiling->y.phases == bundle / across && kx < (size_t)w->kernel_w;
             kx++) {
            const size_t x = kx * (size_t)w->dilation_w, pixel = x % tiling->x.phases * channels;
            const size_t first = DK_MAX(first_lane, pixel);
            const size_t end = DK_MIN(first_lane + DK_BUNDLE, pixel + channels);
            if (first >= end)
                continue;
            project(check, coefficients,
                    y / tiling->y.phases * tiling->x.cells + x / tiling->x.phases, sums);
            int64_t *to = tap_sums + ((ky * (size_t)w->kernel_w + kx) * channels + first - pixel) *
                                         DK_TABLE_VECTORS;
            for (size_t lane = first; lane < end; lane++)
                for (size_t v = 0; v < DK_TABLE_VECTORS; v++)
                    *to++ = dk_centred(dk_residue(sums[lane - first_lane][v]));
        }
    }
    explicit_bzero(sums, sizeof sums);
}

/* A row of weights has a norm below 2^15, so its total stays below 2^62. */
static void apply_weights(dk_table_check *check, const dk_conv *conv, const int16_t *weights,
                          const int64_t *tap_sums) {
    const size_t depth = (size_t)(conv->in_c / conv->groups), taps = dk_conv_terms(conv) / depth;
    for (size_t o = 0; o < (size_t)conv->out_c; o++) {
        const size_t first = o / (size_t)(conv->out_c / conv->groups) * depth;
        int64_t totals[DK_TABLE_VECTORS] = {0};
        for (size_t tap = 0; tap < taps; tap++, weights += depth)
            check->kernels->weigh(weights,
                                  tap_sums + (tap * (size_t)conv->in_c + first) * DK_TABLE_VECTORS,
                                  depth, totals);
        for (size_t v = 0; v < DK_TABLE_VECTORS; v++)
            check->expected[o * DK_TABLE_VECTORS + v] = dk_residue(totals[v]);
    }
}

static dk_status expect(dk_table_check *check, const dk_tiling *tiling, const dk_basis *basis,
                        const int16_t *weights, dk_noise *stream) {
    const dk_ring *ring = tiling->ring;
    const size_t sum_bytes = dk_conv_terms(&tiling->sent) * (size_t)tiling->sent.groups *
                             DK_TABLE_VECTORS * sizeof(int64_t);
    DK_AUTO_FREE int32_t *coefficients = dk_alloc(dk_bundle_size(ring), sizeof *coefficients);
    int64_t *tap_sums = dk_alloc(sum_bytes, 1);
    dk_status status = coefficients && tap_sums ? DK_OK : dk_fail_memory();
    for (size_t b = 0; status == DK_OK && b < dk_bundles(dk_input_lanes(tiling)); b++) {
        for (size_t j = 0; status == DK_OK && j < ring->rank; j++)
            status = dk_basis_draw(basis, ring, b, j, stream,
                                   coefficients + j * ring->degree * DK_BUNDLE);
        if (status == DK_OK)
            project_taps(check, tiling, b, coefficients, tap_sums);
    }
    if (status == DK_OK)
        apply_weights(check, &tiling->sent, weights, tap_sums);
    dk_free_secret(tap_sums, sum_bytes);
    return status;
}

dk_status dk_table_check_new(const dk_tiling *tiling, const dk_basis *basis, const int16_t *weights,
                             dk_noise *noise, dk_noise *stream, dk_table_check **check) {
    dk_table_check *made = *check = malloc(sizeof *made);
    if (!made)
        return dk_fail_memory();
    *made = (dk_table_check){DK_SIMD_PICK(dk_table_kernels), tiling->ring,
                             dk_alloc(vector_bytes(tiling->ring), 1),
                             calloc(1, expected_bytes(tiling)), expected_bytes(tiling)};
    dk_status status =
        made->vectors && made->expected ? draw_vectors(made, noise) : dk_fail_memory();
    if (status == DK_OK)
        status = expect(made, tiling, basis, weights, stream);
    if (status != DK_OK) {
        dk_table_check_free(made);
        *check = NULL;
    }
    return status;
}

void dk_table_check_free(dk_table_check *check) {
    if (!check)
        return;
    dk_free_secret(check->vectors, vector_bytes(check->ring));
    dk_free_secret(check->expected, check->expected_bytes);
    free(check);
}

bool dk_table_check_passes(const dk_table_check *check, size_t bundle,
                           const int32_t *coefficients) {
    const uint32_t *expected = check->expected + bundle * DK_BUNDLE * DK_TABLE_VECTORS;
    int64_t sums[DK_BUNDLE][DK_TABLE_VECTORS];
    project(check, coefficients, 0, sums);
    uint32_t difference = 0;
    for (size_t lane = 0; lane < DK_BUNDLE; lane++)
        for (size_t v = 0; v < DK_TABLE_VECTORS; v++)
            difference |= dk_residue(sums[lane][v]) ^ *expected++;
    explicit_bzero(sums, sizeof sums);
    return difference == 0;
}
