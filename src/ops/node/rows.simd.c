/* Layer norm, and the weighted sums of rows that resize an image. */
#include "base/memory.h"
#include "base/simd.h"
#include "ops/node/kernels.h"

/* A run has this many partial sums, so results do not depend on the vector width. */
#define PARTIAL_SUMS 32

/* The sum of (x - centre), or of its square. */
DK_INLINE float sum_about(const float *x, size_t length, float centre, bool squares) {
    union {
        vf32 vectors[PARTIAL_SUMS / DK_LANES];
        float lanes[PARTIAL_SUMS];
    } sums = {0};
    size_t at = 0;
    for (; at + PARTIAL_SUMS <= length; at += PARTIAL_SUMS) {
        DK_UNROLL for (size_t i = 0; i < PARTIAL_SUMS / DK_LANES; i++) {
            const vf32 d = vf32_load(x + at + i * DK_LANES, DK_LANES) - centre;
            sums.vectors[i] = squares ? vf32_fma(d, d, sums.vectors[i]) : sums.vectors[i] + d;
        }
    }
    DK_UNROLL for (size_t half = PARTIAL_SUMS / 2; half > 0; half /= 2) {
        for (size_t i = 0; i < half; i++)
            sums.lanes[i] += sums.lanes[half + i];
    }
    float total = sums.lanes[0];
    for (; at < length; at++)
        total += squares ? (x[at] - centre) * (x[at] - centre) : x[at] - centre;
    return total;
}

static void norm(const dk_norm_params *params, const float *input, float *output, size_t total) {
    const size_t length = params->length;
    const float *scale = params->scale, *shift = params->shift;
    for (const float *x = input; x < input + total; x += length, output += length) {
        const float mean = params->centres ? sum_about(x, length, 0, false) / (float)length : 0;
        const float variance = sum_about(x, length, mean, true) / (float)length;
        const float inverse = 1 / sqrtf(variance + params->epsilon);
        DK_FOR_VECTORS(at, count, length, {
            vf32 y = (vf32_load(x + at, count) - mean) * inverse;
            if (scale)
                y = vf32_fma(y, vf32_load(scale + at, count), vf32_load(shift + at, count));
            vf32_store(output + at, y, count);
            dk_fetch(x + at, length * sizeof *x);
            dk_fetch_ahead(output + at);
        });
    }
}

static void blend_row(const dk_blend_params *params, size_t row, const float *input,
                      float *output) {
    const size_t taps = params->taps, inner = params->axis.inner;
    const int32_t *sources = params->sources + row * taps;
    const float *weights = params->weights + row * taps;
    DK_FOR_VECTORS(at, count, inner, {
        vf32 sum = vf32_splat(sources[0] < 0 ? params->fill : 0);
        for (size_t t = 0; sources[0] >= 0 && t < taps; t++)
            sum = vf32_fma(vf32_load(input + (size_t)sources[t] * inner + at, count),
                           vf32_splat(weights[t]), sum);
        vf32_store(output + at, sum, count);
    });
}

static void blend(const dk_blend_params *params, const float *input, float *output) {
    const dk_axis axis = params->axis;
    for (size_t i = 0; i < axis.outer; i++, input += axis.length * axis.inner)
        for (size_t row = 0; row < params->outputs; row++, output += axis.inner)
            blend_row(params, row, input, output);
}

const dk_row_kernels DK_SIMD_NAME(dk_row_kernels) = {norm, blend};
