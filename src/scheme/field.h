/* Arithmetic mod P for the codes with two secret operands. P is not prime, but every integer of
 * magnitude 1 to 232 has an inverse. */
#ifndef DK_SCHEME_FIELD_H
#define DK_SCHEME_FIELD_H

#include "base/conv.h"
#include "scheme/kernels.h"

static inline uint32_t dk_residue(int64_t value) {
    return (uint32_t)((value % DK_MODULUS + DK_MODULUS) % DK_MODULUS);
}

static inline uint32_t dk_multiply(uint32_t a, uint32_t b) {
    return (uint32_t)((uint64_t)a * b % DK_MODULUS);
}

/* 1 / the product of (points[index] - points[i]) over the other points. */
uint32_t dk_barycentric_weight(const int *points, size_t count, size_t index);

/* The factors that take the values at `points` of a polynomial of degree below `count` to its value
 * at `at`. */
void dk_lagrange_factors(const int *points, size_t count, int at, uint32_t *factors);

/* out = the sum of factors[i] * row i, where the rows are residues, `stride` apart. Partial sums go
 * to `scratch`, and only the total to `out`, which a worker may be reading. */
void dk_combine(const dk_blind_kernels *kernels, const uint32_t *rows, size_t stride,
                const uint32_t *factors, size_t terms, uint32_t *scratch, uint32_t *out,
                size_t length);

#endif
