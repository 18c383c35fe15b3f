/* The check of a table mod P, with secret vectors along the positions.
 *
 * For each vector r and output channel, r . T must be the layer's weights applied to the sums r . a
 * at each tap. An entry of r is uniform below 233, P's least factor, so a wrong channel passes one
 * vector with probability at most 1/233, and all of them with under 2^-62. The check is by bundles,
 * and also authenticates one that is read back from a file. */
#ifndef DK_SCHEME_LATTICE_TABLE_CHECK_H
#define DK_SCHEME_LATTICE_TABLE_CHECK_H

#include "scheme/lattice/basis.h"
#include "scheme/lattice/tiling.h"

#define DK_TABLE_VECTORS 8

typedef struct dk_table_check dk_table_check;

/* `noise` gives the secrets, and `stream` is for dk_basis_draw. */
DK_MUST_USE dk_status dk_table_check_new(const dk_tiling *tiling, const dk_basis *basis,
                                         const int16_t *weights, dk_noise *noise, dk_noise *stream,
                                         dk_table_check **check);
void dk_table_check_free(dk_table_check *check);
size_t dk_table_check_bytes(const dk_tiling *tiling);

/* Lanes past the last channel must be zero mod P. */
bool dk_table_check_passes(const dk_table_check *check, size_t bundle, const int32_t *coefficients);

typedef struct dk_table_kernels {
    /* sums[lane][v] += sign * the sum over `count` positions of coefficients[i][lane] *
     * vectors[i][v]. Exact for up to DK_MOST_DEGREE positions. */
    void (*project)(const int32_t *coefficients, const double *vectors, size_t count, int64_t sign,
                    int64_t sums[DK_BUNDLE][DK_TABLE_VECTORS]);
    /* totals[v] += the sum over `count` terms of weights[i] * sums[i][v], which fit 32 bits */
    void (*weigh)(const int16_t *weights, const int64_t *sums, size_t count,
                  int64_t totals[DK_TABLE_VECTORS]);
} dk_table_kernels;

DK_SIMD_DECLARE(dk_table_kernels, dk_table_kernels);

#endif
