/* The backward passes of the nodes that read their inputs by index. */
#include <math.h>

#include "ops/learn/kernels.h"
#include "ops/node/kernels.h"
#include "ops/node/walk.h"

void dk_gather_backward(dk_axis axis, const float *indices, size_t count, const float *upstream,
                        float *gradient) {
    bool all_inside = true;
    for (size_t block = 0; block < axis.outer; block++, gradient += axis.length * axis.inner)
        for (size_t i = 0; i < count; i++, upstream += axis.inner)
            dk_accumulate(upstream,
                          gradient +
                              dk_index_place(indices[i], axis.length, &all_inside) * axis.inner,
                          axis.inner);
}

void dk_pick_backward(dk_axis axis, const float *indices, size_t count, const float *upstream,
                      float *gradient) {
    bool all_inside = true;
    for (size_t i = 0; i < count; i++) {
        const size_t block = i / (count / axis.outer);
        const size_t row =
            block * axis.length + dk_index_place(indices[i], axis.length, &all_inside);
        gradient[row * axis.inner + i % axis.inner] += upstream[i];
    }
}

void dk_blend_backward(const dk_blend_params *params, const float *upstream, float *gradient) {
    const dk_axis axis = params->axis;
    for (size_t block = 0; block < axis.outer; block++, gradient += axis.length * axis.inner)
        for (size_t row = 0; row < params->outputs; row++, upstream += axis.inner) {
            const int32_t *sources = params->sources + row * params->taps;
            for (size_t t = 0; sources[0] >= 0 && t < params->taps; t++)
                DK_SIMD_PICK(dk_slope_kernels)
                    ->product(upstream, params->weights + row * params->taps + t, 0,
                              gradient + (size_t)sources[t] * axis.inner, axis.inner);
        }
}

/* `first` is the formula's first operand. */
static float formula_slope(dk_formula kind, int which, float first) {
    switch (kind) {
    case DK_FORMULA_SELECT:
        return (first != 0) == (which == 1) ? 1 : 0;
    case DK_FORMULA_SIN:
        return cosf(first);
    case DK_FORMULA_COS:
        return -sinf(first);
    default:
        return 1; /* a remainder, by its dividend */
    }
}

void dk_formula_backward(const dk_formula_params *params, const dk_node_trace *trace, int which,
                         float *gradient) {
    const dk_loop_nest walk =
        dk_walk_plan(&params->shape, params->reads[0].strides, params->reads[which].strides);
    const float *upstream = trace->output_gradient;
    for (size_t row = 0; row < walk.planes * walk.rows.length; row++) {
        int64_t at[2] = {dk_walk_row_start(&walk, row, 0), dk_walk_row_start(&walk, row, 1)};
        for (size_t column = 0; column < walk.columns.length; column++, upstream++) {
            const float slope = formula_slope(params->kind, which, trace->inputs[0][at[0]]);
            if (slope != 0) /* a branch that was not taken gets nothing, not even a NaN */
                gradient[at[1]] += *upstream * slope;
            at[0] += walk.columns.strides[0];
            at[1] += walk.columns.strides[1];
        }
    }
}
