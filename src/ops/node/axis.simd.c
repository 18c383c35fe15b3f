/* Reductions and softmax along the middle axis of [outer][length][inner]. */
#include "base/memory.h"
#include "ops/node/kernels.h"
#include "ops/node/vector_math.h"

/* Summing in blocks keeps the rounding error of a long sum small. */
#define BLOCK_TERMS 64
/* A contiguous run has this many partial sums, so results do not depend on the vector width. */
#define PARTIAL_SUMS 16

DK_INLINE vf32 identity(dk_reduce_kind kind) {
    return vf32_splat(kind == DK_REDUCE_MAX ? -INFINITY : kind == DK_REDUCE_MIN ? INFINITY : 0);
}

DK_INLINE vf32 join(dk_reduce_kind kind, vf32 total, vf32 value) {
    return kind == DK_REDUCE_MAX   ? vf32_max_or_nan(value, total)
           : kind == DK_REDUCE_MIN ? vf32_min_or_nan(value, total)
                                   : total + value;
}

/* Reduces `count` neighbouring columns. A mean is left as a sum. */
DK_INLINE vf32 fold_columns(dk_reduce_kind kind, const float *input, size_t length, size_t step,
                            size_t count) {
    vf32 total = identity(kind);
    for (size_t first = 0; first < length; first += BLOCK_TERMS) {
        vf32 block = identity(kind);
        for (size_t i = first; i < DK_MIN(length, first + BLOCK_TERMS); i++)
            block = join(kind, block, vf32_load(input + i * step, count));
        total = join(kind, total, block);
    }
    return total;
}

/* The result is in every lane. */
static vf32 fold_run(dk_reduce_kind kind, const float *input, size_t length) {
    const size_t rounds = length / PARTIAL_SUMS;
    vf32 total = identity(kind);
    for (size_t partial = 0; rounds > 0 && partial < PARTIAL_SUMS; partial += DK_LANES) {
        const vf32 partials = fold_columns(kind, input + partial, rounds, PARTIAL_SUMS, DK_LANES);
        for (int lane = 0; lane < DK_LANES; lane++)
            total = join(kind, total, vf32_splat(partials[lane]));
    }
    for (size_t i = rounds * PARTIAL_SUMS; i < length; i++)
        total = join(kind, total, vf32_splat(input[i]));
    return total;
}

static void reduce(const dk_reduce_params *params, const float *input, float *output) {
    const dk_reduce_kind kind = params->kind;
    const dk_axis axis = params->axis;
    const float divisor = kind == DK_REDUCE_MEAN ? (float)axis.length : 1;
    for (size_t i = 0; i < axis.outer; i++) {
        if (axis.inner == 1)
            *output = fold_run(kind, input, axis.length)[0] / divisor;
        else
            DK_FOR_VECTORS(at, count, axis.inner, {
                const vf32 total = fold_columns(kind, input + at, axis.length, axis.inner, count);
                vf32_store(output + at, total / divisor, count);
            });
        input += axis.length * axis.inner;
        output += axis.inner;
    }
}

DK_INLINE void exponentiate(const float *input, vf32 peak, float *output, size_t count) {
    vf32_store(output, vf32_exp(vf32_load(input, count) - peak), count);
}

/* `total` is the sum of the exponentials, or with `logarithm` its logarithm. */
DK_INLINE void normalise(bool logarithm, const float *input, vf32 peak, vf32 total, float *output,
                         size_t count) {
    const vf32 result =
        logarithm ? vf32_load(input, count) - peak - total : vf32_load(output, count) / total;
    vf32_store(output, result, count);
}

/* With a finite peak and a sum of 1, a row that is all minus infinity gives zeros. */
DK_INLINE vf32 unless_masked(const dk_softmax_params *params, vf32 value, float masked,
                             float instead) {
    return params->zero_if_masked ? vf32_select(value == masked, vf32_splat(instead), value)
                                  : value;
}

static void softmax_run(const dk_softmax_params *params, const float *input, float *output) {
    const bool logarithm = params->logarithm;
    const size_t length = params->axis.length;
    const vf32 peak = unless_masked(params, fold_run(DK_REDUCE_MAX, input, length), -INFINITY, 0);
    DK_FOR_VECTORS(at, count, length, exponentiate(input + at, peak, output + at, count));
    const vf32 sum = fold_run(DK_REDUCE_SUM, output, length);
    const vf32 total = logarithm ? vf32_log(sum) : unless_masked(params, sum, 0, 1);
    DK_FOR_VECTORS(at, count, length,
                   normalise(logarithm, input + at, peak, total, output + at, count));
}

DK_INLINE void softmax_columns(const dk_softmax_params *params, const float *input, float *output,
                               size_t count) {
    const bool logarithm = params->logarithm;
    const dk_axis axis = params->axis;
    const size_t end = axis.length * axis.inner;
    const vf32 peak = unless_masked(
        params, fold_columns(DK_REDUCE_MAX, input, axis.length, axis.inner, count), -INFINITY, 0);
    for (size_t at = 0; at < end; at += axis.inner)
        exponentiate(input + at, peak, output + at, count);
    const vf32 sum = fold_columns(DK_REDUCE_SUM, output, axis.length, axis.inner, count);
    const vf32 total = logarithm ? vf32_log(sum) : unless_masked(params, sum, 0, 1);
    for (size_t at = 0; at < end; at += axis.inner)
        normalise(logarithm, input + at, peak, total, output + at, count);
}

static void softmax(const dk_softmax_params *params, const float *input, float *output) {
    const dk_axis axis = params->axis;
    for (size_t i = 0; i < axis.outer; i++) {
        if (axis.inner == 1)
            softmax_run(params, input, output);
        else
            DK_FOR_VECTORS(at, count, axis.inner,
                           softmax_columns(params, input + at, output + at, count));
        input += axis.length * axis.inner;
        output += axis.length * axis.inner;
    }
}

const dk_axis_kernels DK_SIMD_NAME(dk_axis_kernels) = {reduce, softmax};
