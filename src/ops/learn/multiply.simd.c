/* Small and skinny matrix products, for which oneDNN's packing costs more than the arithmetic. */
#include "base/memory.h"
#include "base/simd.h"
#include "ops/learn/kernels.h"

#define MOST_ROWS 8
#define MOST_VECTORS (DK_LANES == 16 ? 4 : 2)

/* `lanes` are those of the last vector. */
DK_INLINE void multiply_tile(const dk_matrix_product *p, size_t row, size_t column, int height,
                             int vectors, size_t lanes) {
    vf32 sums[MOST_ROWS * MOST_VECTORS];
    const size_t down = p->left.row_stride, across = p->left.column_stride;
    const size_t right_step = p->right.row_stride, out_step = p->out_stride;
    const float *left = p->left.values + row * down, *right = p->right.values + column;
    float *out = p->out + row * out_step + column;
    const bool add = p->add;
    const float *held = out;
    DK_UNROLL for (int r = 0; r < height; r++, held += out_step) {
        DK_UNROLL for (int v = 0; v < vectors; v++) sums[r * vectors + v] =
            add ? vf32_load(held + v * DK_LANES, vectors == 1 ? lanes : DK_LANES) : (vf32){0};
    }
    for (size_t term = p->terms; term > 0; term--, left += across, right += right_step) {
        vf32 columns[MOST_VECTORS];
        DK_UNROLL for (int v = 0; v < vectors; v++) columns[v] =
            vf32_load(right + v * DK_LANES, vectors == 1 ? lanes : DK_LANES);
        DK_UNROLL for (int r = 0; r < height; r++) {
            const vf32 factor = vf32_splat(left[r * down]);
            DK_UNROLL for (int v = 0; v < vectors; v++) sums[r * vectors + v] =
                vf32_fma(factor, columns[v], sums[r * vectors + v]);
        }
    }
    DK_UNROLL for (int r = 0; r < height; r++, out += out_step) {
        DK_UNROLL for (int v = 0; v < vectors; v++)
            vf32_store(out + v * DK_LANES, sums[r * vectors + v], vectors == 1 ? lanes : DK_LANES);
    }
}

/* Inlined in a loop, it would keep an address on the stack for each of its sums. */
static __attribute__((noinline)) void multiply_whole_tile(const dk_matrix_product *p, size_t row,
                                                          size_t column) {
    multiply_tile(p, row, column, 6, MOST_VECTORS, DK_LANES);
}

DK_INLINE void multiply_band(const dk_matrix_product *p, size_t row, size_t end, int height) {
    for (size_t column = 0; column < end; column += MOST_VECTORS * DK_LANES)
        if (height == 6)
            multiply_whole_tile(p, row, column);
        else
            multiply_tile(p, row, column, height, MOST_VECTORS, DK_LANES);
}

static void multiply_strip(const dk_matrix_product *p, size_t column, size_t lanes) {
    size_t row = 0;
    for (; row + MOST_ROWS <= p->rows; row += MOST_ROWS)
        multiply_tile(p, row, column, MOST_ROWS, 1, lanes);
    for (; row + 2 <= p->rows; row += 2)
        multiply_tile(p, row, column, 2, 1, lanes);
    if (row < p->rows)
        multiply_tile(p, row, column, 1, 1, lanes);
}

static void multiply(const dk_matrix_product *p) {
    const size_t wide = p->columns - p->columns % (MOST_VECTORS * DK_LANES);
    size_t row = 0;
    for (; row + 6 <= p->rows; row += 6)
        multiply_band(p, row, wide, 6);
    for (; row + 2 <= p->rows; row += 2)
        multiply_band(p, row, wide, 2);
    if (row < p->rows)
        multiply_band(p, row, wide, 1);
    for (size_t column = wide; column < p->columns; column += DK_LANES)
        multiply_strip(p, column, DK_MIN(DK_LANES, p->columns - column));
}

const dk_multiply_kernels DK_SIMD_NAME(dk_multiply_kernels) = {multiply};
