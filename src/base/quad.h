/* Transposes of four by four floats. Memory sets their pace, so the vectors that every CPU has are
 * wide enough. */
#ifndef DK_BASE_QUAD_H
#define DK_BASE_QUAD_H

#include <stdint.h>
#include <string.h>

typedef float dk_quad __attribute__((vector_size(16), aligned(4), may_alias));

static inline dk_quad dk_zip_low(dk_quad a, dk_quad b) {
    return (dk_quad){a[0], b[0], a[1], b[1]};
}

static inline dk_quad dk_zip_high(dk_quad a, dk_quad b) {
    return (dk_quad){a[2], b[2], a[3], b[3]};
}

/* Turns `count` rows, 3 or 4, into four rows. Always writes four elements to a row. */
static inline void dk_transpose_quads(const float *input, int64_t input_step, int count,
                                      float *output, int64_t output_step) {
    const dk_quad a = *(const dk_quad *)input, b = *(const dk_quad *)(input + input_step);
    const dk_quad c = *(const dk_quad *)(input + 2 * input_step);
    const dk_quad d = *(const dk_quad *)(input + (count - 1) * input_step);
    *(dk_quad *)output = dk_zip_low(dk_zip_low(a, c), dk_zip_low(b, d));
    *(dk_quad *)(output + output_step) = dk_zip_high(dk_zip_low(a, c), dk_zip_low(b, d));
    *(dk_quad *)(output + 2 * output_step) = dk_zip_low(dk_zip_high(a, c), dk_zip_high(b, d));
    *(dk_quad *)(output + 3 * output_step) = dk_zip_high(dk_zip_high(a, c), dk_zip_high(b, d));
}

/* output[column][row] = input[row][column], bit for bit, so any words may pass for floats. */
static inline void dk_transpose_floats(const float *input, int64_t input_step, size_t rows,
                                       size_t columns, float *output, int64_t output_step) {
    /* A band of this many rows fills each cache line that it writes. */
    const int64_t band = 16, height = (int64_t)rows, width = (int64_t)columns;
    if (height < 4 || width < 4) {
        for (int64_t row = 0; row < height; row++)
            for (int64_t column = 0; column < width; column++)
                memcpy(output + column * output_step + row, input + row * input_step + column,
                       sizeof *input);
        return;
    }
    /* The last tile each way steps back over its neighbour rather than run short. */
    for (int64_t top = 0; top < height; top += band)
        for (int64_t next = 0; next < width; next += 4) {
            const int64_t column = next + 4 <= width ? next : width - 4;
            for (int64_t at = top; at < top + band && at < height; at += 4) {
                const int64_t row = at + 4 <= height ? at : height - 4;
                dk_transpose_quads(input + row * input_step + column, input_step, 4,
                                   output + column * output_step + row, output_step);
            }
        }
}

#endif
