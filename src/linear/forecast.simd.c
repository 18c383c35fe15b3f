#include <float.h>

#include "linear/forecast_kernels.h"
#include "ops/node/vector_math.h"
#include "scheme/measure.h"

/* Ratios are held within these, so that one lost or exact result does not decide a mean. */
#define LEAST_RATIO 0.5F
#define MOST_RATIO 0x1p24F

#define LEAST_SCALE 0x1p-120F
#define MOST_SCALE 0x1p96F

DK_INLINE vf32 result_size(const dk_judged *at, size_t offset, size_t c, size_t lanes) {
    const dk_row_recipe *recipe = at->recipe;
    const vu32 raw = vu32_load((const uint32_t *)at->values + offset + c, lanes);
    vf32 value = recipe->integers ? vi32_to_float((vi32)raw) : (vf32)raw;
    value = vf32_fma(value * vf32_load(recipe->scale + c, lanes), vf32_splat(at->unscale),
                     vf32_load(recipe->bias + c, lanes));
    if (at->residual)
        value += vf32_load(at->residual + offset + c, lanes);
    return vf32_abs(value);
}

DK_INLINE int32_t sum_lanes(vi32 lanes) {
    int32_t total = 0;
    DK_UNROLL for (size_t lane = 0; lane < DK_LANES; lane++) total += lanes[lane];
    return total;
}

static bool join_scales(const float *given, const float *unscale, size_t count, float *scale) {
    vi32 outside = {0};
    DK_FOR_VECTORS(o, lanes, count, {
        const vf32 a = vf32_load(given + o, lanes), b = vf32_load(unscale + o, lanes);
        const vf32 size = vf32_abs(a * b);
        vf32_store(scale + o, a * b, lanes);
        outside -= (a != 0) & (b != 0) &
                   ~((size >= LEAST_SCALE) & (size <= MOST_SCALE) & (b >= LEAST_SCALE));
    });
    return sum_lanes(outside) == 0;
}

static void forecast_errors(const dk_row_recipe *recipe, const float *weight_sums, float variance,
                            float drift, float *errors) {
    const float *scales = recipe->scale;
    const size_t channels = recipe->channels;
    DK_FOR_VECTORS(o, lanes, channels, {
        const vf32 scale = vf32_load(scales + o, lanes);
        const vf32 moved = vf32_load(weight_sums + o, lanes) * drift;
        const vf32 error = vf32_sqrt(moved * moved + variance) * vf32_abs(scale);
        vf32_store(errors + o,
                   vf32_select(scale == 0, (vf32){0}, vf32_max(error, vf32_splat(FLT_TRUE_MIN))),
                   lanes);
    });
}

static float weigh(const float *errors, const float *importance, size_t count, float *weights) {
    vf32 largest = vf32_splat(FLT_TRUE_MIN), energy[DK_SUM_PARTS] = {0};
    DK_FOR_VECTORS(o, lanes, count, {
        const vf32 weight = dk_balanced(vf32_load(errors + o, lanes), importance, o, lanes);
        vf32_store(weights + o, weight, lanes);
        largest = vf32_max(largest, weight);
    });
    float most = largest[0];
    for (size_t lane = 1; lane < DK_LANES; lane++)
        most = DK_MAX(most, largest[lane]);
    DK_FOR_GAUGED_VECTORS(o, lanes, part, count, {
        vf32 weight = vf32_load(weights + o, lanes) / most;
        /* Its square would be a slow denormal. */
        weight = vf32_select(weight > 0x1p-60F, weight, (vf32){0});
        vf32_store(weights + o, weight, lanes);
        energy[part] += weight * weight;
    });
    return dk_sum_parts(energy);
}

/* Lanes with no error, which those past the end are too, never count. */
DK_INLINE unsigned count_small(vf32 sizes, vf32 errors, float factor) {
    const vf32 least = errors * factor;
#if defined(DK_BUILD_AVX512)
    return (unsigned)__builtin_popcount(_mm512_mask_cmp_ps_mask(
        _mm512_cmp_ps_mask(errors, (vf32){0}, _CMP_GT_OQ), sizes, least, _CMP_LE_OQ));
#elif defined(DK_BUILD_AVX2)
    return (unsigned)__builtin_popcount(
        (unsigned)_mm256_movemask_ps((vf32)((sizes <= least) & (errors > 0))));
#else
    return (unsigned)-sum_lanes((sizes <= least) & (errors > 0));
#endif
}

static void screen(const dk_judged *given, size_t turn, float ratio, uint8_t *counts) {
    const dk_row_recipe recipe = *given->recipe;
    dk_judged row = *given;
    row.recipe = &recipe;
    const size_t channels = recipe.channels;
    const float factor = ratio * row.unscale;
    size_t first = turn % DK_MAX(channels / DK_SCREENED, 1) * DK_SCREENED;
    for (size_t p = 0; p < recipe.pixels; p++) {
        unsigned small = 0;
        if (channels >= DK_SCREENED) {
            DK_UNROLL for (size_t i = 0; i < DK_SCREENED; i += DK_LANES) small +=
                count_small(result_size(&row, p * channels, first + i, DK_LANES),
                            vf32_load(row.errors + first + i, DK_LANES), factor);
        } else {
            DK_FOR_VECTORS(c, lanes, channels,
                           small += count_small(result_size(&row, p * channels, c, lanes),
                                                vf32_load(row.errors + c, lanes), factor));
        }
        counts[p] = (uint8_t)small;
        first = first + 2 * (size_t)DK_SCREENED <= channels ? first + DK_SCREENED : 0;
    }
}

/* The bits of a float rise about evenly with its logarithm. */
DK_INLINE vi32 rough_logarithm(vf32 value) {
    return (vi32)((vu32)value / (0x800000 / DK_OCTAVE)) - 127 * DK_OCTAVE;
}

/* Channels whose logarithms an int32 can add without overflow. */
#define SUMMED_AT_A_TIME ((size_t)1 << 16)

static dk_ratios ratios(const dk_judged *pixel, const float *weights, float cap) {
    dk_ratios found = {0};
    vf32 weighed[DK_SUM_PARTS] = {0};
    const size_t channels = pixel->recipe->channels;
    for (size_t first = 0; first < channels; first += SUMMED_AT_A_TIME) {
        const size_t length = DK_MIN(channels - first, SUMMED_AT_A_TIME);
        vi32 count = {0}, logarithms = {0}, capped = {0};
        DK_FOR_GAUGED_VECTORS(at, lanes, part, length, {
            const vf32 errors = vf32_load(pixel->errors + first + at, lanes);
            const vi32 counts = errors > 0;
            /* 0 / 0 becomes the least ratio. */
            vf32 ratio = result_size(pixel, 0, first + at, lanes) / (errors * pixel->unscale);
            ratio = vf32_min(vf32_max(ratio, vf32_splat(LEAST_RATIO)), vf32_splat(MOST_RATIO));
            count -= counts;
            logarithms += rough_logarithm(ratio) & counts;
            capped += rough_logarithm(vf32_min(ratio, vf32_splat(cap))) & counts;
            ratio *= vf32_load(weights + first + at, lanes);
            weighed[part] += ratio * ratio;
        });
        found.count += sum_lanes(count);
        found.logarithms += sum_lanes(logarithms);
        found.capped_logarithms += sum_lanes(capped);
    }
    found.weighed = dk_sum_parts(weighed);
    return found;
}

static size_t round_inputs(const float *inputs, const float *balance, float scale, size_t count,
                           dk_rounded_patch *sums) {
    vf32 energy[DK_SUM_PARTS] = {0}, drift[DK_SUM_PARTS] = {0}, variance[DK_SUM_PARTS] = {0};
    vi32 nonzero = {0};
    DK_FOR_GAUGED_VECTORS(c, lanes, part, count, {
        vf32 value = vf32_load(inputs + c, lanes);
        nonzero -= value != 0;
        if (balance)
            value *= vf32_load(balance + c, lanes);
        value *= scale;
        const vf32 move = vi32_to_float(vf32_round(value)) - value;
        energy[part] += value * value;
        drift[part] += move;
        variance[part] += move * move;
    });
    sums->energy += dk_sum_parts(energy);
    sums->drift += dk_sum_parts(drift);
    sums->variance += dk_sum_parts(variance);
    return (size_t)sum_lanes(nonzero);
}

static void add_squares(const float *weights, size_t taps, size_t channels, double factor,
                        double *squares) {
    for (size_t tap = 0; tap < taps; tap++, weights += channels)
        for (size_t c = 0; c < channels; c++)
            squares[c] += (double)weights[c] * weights[c] * factor;
}

const dk_forecast_kernels DK_SIMD_NAME(dk_forecast_kernels) = {
    join_scales, forecast_errors, weigh, screen, ratios, round_inputs, add_squares};
