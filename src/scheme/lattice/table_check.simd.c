#include "scheme/lattice/table_check.h"

#include "scheme/lattice/doubles.h"
#include "scheme/vector_field.h"

#define PARTS (DK_TABLE_VECTORS / DK_DOUBLE_LANES)

static void project(const int32_t *coefficients, const double *vectors, size_t count, int64_t sign,
                    int64_t sums[DK_BUNDLE][DK_TABLE_VECTORS]) {
    for (size_t first = 0; first < DK_BUNDLE; first += DK_DOUBLE_LANES) {
        vf64 totals[DK_TABLE_VECTORS] = {0};
        for (size_t i = 0; i < count; i++) {
            const vf64 values = vf64_load_integers(coefficients + i * DK_BUNDLE + first);
            DK_UNROLL for (size_t v = 0; v < DK_TABLE_VECTORS; v++) totals[v] =
                vf64_multiply_add(values, vf64_splat(vectors[i * DK_TABLE_VECTORS + v]), totals[v]);
        }
        DK_UNROLL for (size_t v = 0; v < DK_TABLE_VECTORS; v++) {
            for (size_t lane = 0; lane < DK_DOUBLE_LANES; lane++)
                sums[first + lane][v] += sign * (int64_t)totals[v][lane];
        }
    }
}

static void weigh(const int16_t *weights, const int64_t *sums, size_t count,
                  int64_t totals[DK_TABLE_VECTORS]) {
    vu64 parts[PARTS] = {0};
    for (size_t i = 0; i < count; i++, sums += DK_TABLE_VECTORS) {
        const vu64 weight = (vu64)vu32_splat((uint32_t)weights[i]);
        DK_UNROLL for (size_t part = 0; part < PARTS; part++) parts[part] +=
            multiply_signed(weight, (vu64)vu32_load(sums + part * DK_DOUBLE_LANES, DK_LANES));
    }
    for (size_t v = 0; v < DK_TABLE_VECTORS; v++)
        totals[v] += (int64_t)parts[v / DK_DOUBLE_LANES][v % DK_DOUBLE_LANES];
}

const dk_table_kernels DK_SIMD_NAME(dk_table_kernels) = {project, weigh};
