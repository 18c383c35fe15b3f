#include "scheme/field.h"

#include <stdbool.h>
#include <string.h>

static uint32_t inverse(uint32_t unit) {
    int64_t remainder[2] = {DK_MODULUS, unit};
    int64_t factor[2] = {0, 1};
    while (remainder[1] != 0) {
        const int64_t quotient = remainder[0] / remainder[1];
        const int64_t next_remainder = remainder[0] - quotient * remainder[1];
        const int64_t next_factor = factor[0] - quotient * factor[1];
        remainder[0] = remainder[1];
        remainder[1] = next_remainder;
        factor[0] = factor[1];
        factor[1] = next_factor;
    }
    return dk_residue(factor[0]);
}

static uint32_t product_of_differences(const int *points, size_t count, size_t skipped, int at) {
    uint32_t product = 1;
    for (size_t i = 0; i < count; i++)
        if (i != skipped)
            product = dk_multiply(product, dk_residue(at - points[i]));
    return product;
}

uint32_t dk_barycentric_weight(const int *points, size_t count, size_t index) {
    return inverse(product_of_differences(points, count, index, points[index]));
}

void dk_lagrange_factors(const int *points, size_t count, int at, uint32_t *factors) {
    for (size_t i = 0; i < count; i++)
        factors[i] = dk_multiply(product_of_differences(points, count, i, at),
                                 dk_barycentric_weight(points, count, i));
}

void dk_combine(const dk_blind_kernels *kernels, const uint32_t *rows, size_t stride,
                const uint32_t *factors, size_t terms, uint32_t *scratch, uint32_t *out,
                size_t length) {
    while (terms > 1 && factors[terms - 1] == 0)
        terms--;
    const uint32_t *sum = NULL;
    bool begun = false;
    for (size_t i = 0; i < terms; i++) {
        const uint32_t *row = rows + i * stride;
        const bool last = i == terms - 1;
        uint32_t *to = last ? out : scratch;
        if (factors[i] == 0 && !last)
            continue;
        if (factors[i] == 1 && !begun && !last) {
            sum = row;
            begun = true;
            continue;
        }
        if (factors[i] == 1 && !begun)
            memcpy(out, row, length * sizeof *out);
        else if (factors[i] == 1)
            kernels->add(sum, row, to, length);
        else if (factors[i] == DK_MODULUS - 1 && begun)
            kernels->subtract(sum, row, to, length);
        else
            kernels->multiply_add(sum, row, factors[i], to, length);
        sum = to;
        begun = true;
    }
}
