#include <string.h>

#include "base/memory.h"
#include "base/quad.h"
#include "ops/node/kernels.h"
#include "ops/node/walk.h"

/* Rows transposed together, which use up each cache line that they read. */
#define BAND_ROWS 16

/* For an input whose neighbours go down a column. Returns how many rows it finished. */
static size_t transpose(const float *input, int64_t step, size_t rows, size_t columns,
                        float *output) {
    size_t row = 0;
    /* With three columns, each row spills into the next, which is written after it. */
    for (; columns == 3 && row + 4 < rows; row += 4)
        dk_transpose_quads(input + row, step, 3, output + row * 3, 3);
    for (; columns >= 4 && row + BAND_ROWS <= rows; row += BAND_ROWS)
        for (size_t next = 0; next < columns; next += 4) {
            const size_t column = DK_MIN(next, columns - 4);
            for (size_t r = row; r < row + BAND_ROWS; r += 4)
                dk_transpose_quads(input + (int64_t)column * step + r, step, 4,
                                   output + r * columns + column, (int64_t)columns);
        }
    return row;
}

static void copy_plane(const dk_loop_nest *walk, const float *input, float *output) {
    const size_t rows = walk->rows.length, columns = walk->columns.length;
    const int64_t row_step = walk->rows.strides[0], step = walk->columns.strides[0];
    size_t row = row_step == 1 ? transpose(input, step, rows, columns, output) : 0;
    for (; row < rows; row++) {
        const float *from = input + (int64_t)row * row_step;
        float *to = output + row * columns;
        if (step == 1)
            memcpy(to, from, columns * sizeof *to);
        else
            for (size_t column = 0; column < columns; column++)
                to[column] = from[(int64_t)column * step];
    }
}

void dk_permute_forward(const dk_permute_params *permute, const float *input, const dk_shape *shape,
                        float *output) {
    const dk_loop_nest walk = dk_walk_plan(shape, permute->strides, permute->strides);
    for (size_t plane = 0; plane < walk.planes; plane++)
        copy_plane(&walk, input + permute->offset + dk_walk_offset(&walk, plane, 0),
                   output + plane * walk.rows.length * walk.columns.length);
}
