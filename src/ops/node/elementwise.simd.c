#include "ops/node/kernels.h"
#include "ops/node/vector_math.h"
#include "ops/node/walk.h"

static void affine(const dk_affine_params *params, const float *input, float *output,
                   size_t total) {
    const float *scale = params->scale, *shift = params->shift;
    const size_t channels = params->channels;
    if (channels == 1) {
        const vf32 a = vf32_splat(*scale), b = vf32_splat(*shift);
        DK_FOR_VECTORS(
            at, count, total,
            vf32_store(output + at, vf32_fma(vf32_load(input + at, count), a, b), count));
        return;
    }
    for (size_t row = 0; row < total; row += channels)
        DK_FOR_VECTORS(c, count, channels, {
            const vf32 x = vf32_load(input + row + c, count);
            const vf32 y = vf32_fma(x, vf32_load(scale + c, count), vf32_load(shift + c, count));
            vf32_store(output + row + c, y, count);
        });
}

/* Squares are nearly all the powers that models take. */
static vf32 power(vf32 base, vf32 exponent, size_t count) {
    vf32 result = base * base;
    for (size_t i = 0; i < count; i++)
        if (exponent[i] != 2)
            result[i] = (float)pow((double)base[i], (double)exponent[i]);
    return result;
}

DK_INLINE vf32 combine(dk_binary_kind kind, vf32 a, vf32 b, size_t count) {
    DK_RETURN_BINARY(kind, a, b, power(a, b, count), vf32_select);
}

/* Along a row, an input either advances by one or stays. */
DK_INLINE vf32 operand(const float *row, bool advances, size_t at, size_t count) {
    return advances ? vf32_load(row + at, count) : vf32_splat(*row);
}

static void binary_plane(dk_binary_kind kind, const dk_loop_nest *walk, const float *a,
                         const float *b, float *output) {
    const dk_loop rows = walk->rows, columns = walk->columns;
    for (size_t row = 0; row < rows.length; row++) {
        DK_FOR_VECTORS(at, count, columns.length, {
            const vf32 left = operand(a, columns.strides[0], at, count);
            const vf32 right = operand(b, columns.strides[1], at, count);
            vf32_store(output + at, combine(kind, left, right, count), count);
        });
        a += rows.strides[0];
        b += rows.strides[1];
        output += columns.length;
    }
}

static void binary(dk_binary_kind kind, dk_tensor_view a, dk_tensor_view b, const dk_shape *shape,
                   float *output) {
    int64_t a_strides[DK_MAX_RANK], b_strides[DK_MAX_RANK];
    dk_broadcast_strides(a.shape, a_strides);
    dk_broadcast_strides(b.shape, b_strides);
    const dk_loop_nest walk = dk_walk_plan(shape, a_strides, b_strides);
    for (size_t plane = 0; plane < walk.planes; plane++)
        binary_plane(kind, &walk, a.data + dk_walk_offset(&walk, plane, 0),
                     b.data + dk_walk_offset(&walk, plane, 1),
                     output + plane * walk.rows.length * walk.columns.length);
}

const dk_elementwise_kernels DK_SIMD_NAME(dk_elementwise_kernels) = {affine, binary};
