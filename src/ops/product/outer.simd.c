#include "ops/product/outer.h"

#include "base/memory.h"
#include "base/simd.h"

enum { TILE_ROWS = 6 };

typedef struct job {
    const float *left, *right;
    size_t rows, columns, pixels;
    float *sums;
} job;

DK_INLINE void add_tile(const job *j, size_t row, int height, size_t column, int vectors,
                        size_t lanes) {
    const size_t rows = j->rows, columns = j->columns;
    const float *left = j->left + row, *right = j->right + column;
    vf32 sums[TILE_ROWS][2] = {0};
    for (size_t p = j->pixels; p > 0; p--, left += rows, right += columns) {
        vf32 factors[2];
        DK_UNROLL for (int v = 0; v < vectors; v++) factors[v] =
            vf32_load(right + v * DK_LANES, lanes);
        DK_UNROLL for (int r = 0; r < height; r++) {
            const vf32 value = vf32_splat(left[r]);
            DK_UNROLL for (int v = 0; v < vectors; v++) sums[r][v] =
                vf32_fma(value, factors[v], sums[r][v]);
        }
    }
    DK_UNROLL for (int i = 0; i < height * vectors; i++) {
        float *to = j->sums + (row + i / vectors) * columns + column + i % vectors * DK_LANES;
        vf32_store(to, vf32_load(to, lanes) + sums[i / vectors][i % vectors], lanes);
    }
}

DK_INLINE void add_band(const job *j, size_t row, int height) {
    const size_t pair = 2 * (size_t)DK_LANES;
    const size_t bands = dk_divide_up(j->rows, TILE_ROWS), tiles = j->columns / pair;
    /* Each tile prefetches its part of what the next call reads. */
    const size_t left = j->pixels * j->rows * sizeof(float);
    const size_t right = j->pixels * j->columns * sizeof(float);
    const size_t lines = dk_divide_up(DK_MAX(left, right) / DK_ALIGNMENT, bands * DK_MAX(tiles, 1));
    size_t fetched = row / TILE_ROWS * tiles * lines * DK_ALIGNMENT;
    size_t column = 0;
    for (; column + pair <= j->columns; column += pair) {
        for (size_t i = 0; i < lines; i++, fetched += DK_ALIGNMENT) {
            if (fetched < left)
                dk_fetch(j->left, left + fetched);
            if (fetched < right)
                dk_fetch(j->right, right + fetched);
        }
        add_tile(j, row, height, column, 2, DK_LANES);
    }
    DK_FOR_VECTORS(at, lanes, j->columns - column, add_tile(j, row, height, column + at, 1, lanes));
}

static void add(const float *left, size_t rows, const float *right, size_t columns, size_t pixels,
                float *sums) {
    job j = {left, right, rows, columns, pixels, NULL};
    j.sums = sums;
    size_t row = 0;
    for (; row + TILE_ROWS <= rows; row += TILE_ROWS)
        add_band(&j, row, TILE_ROWS);
    for (; row + 4 <= rows; row += 4)
        add_band(&j, row, 4);
    for (; row + 2 <= rows; row += 2)
        add_band(&j, row, 2);
    if (row < rows)
        add_band(&j, row, 1);
}

const dk_outer_kernels DK_SIMD_NAME(dk_outer_kernels) = {add};
