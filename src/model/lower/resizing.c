/* Resize and Upsample, as one weighted sum along each axis that changes. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

typedef enum method { NEAREST, LINEAR, CUBIC } method;
typedef enum rounding { PREFER_FLOOR, PREFER_CEIL, FLOOR, CEIL } rounding;
typedef enum mapping {
    HALF_PIXEL,
    HALF_PIXEL_SYMMETRIC,
    PYTORCH_HALF_PIXEL,
    ALIGN_CORNERS,
    ASYMMETRIC,
    HALF_PIXEL_FOR_NEAREST,
    CROP
} mapping;

typedef struct recipe {
    int method, rounding, mapping;
    bool antialias, exclude_outside;
    bool old; /* before opset 11 */
    double cubic_a;
    float fill;
} recipe;

typedef struct stretch {
    int64_t in, out;
    double scale, start, end;
} stretch;

static double source_of(const recipe *how, stretch s, double at) {
    const double last = (double)s.in - 1, exact = s.scale * (double)s.in;
    const double centred = (at + 0.5) / s.scale - 0.5;
    switch (how->mapping) {
    case HALF_PIXEL_SYMMETRIC:
        return (double)s.in / 2 * (1 - (double)s.out / exact) + centred;
    case PYTORCH_HALF_PIXEL:
        return s.out > 1 ? centred : 0;
    case ALIGN_CORNERS:
        return s.out > 1 ? at * last / (double)(s.out - 1) : 0;
    case ASYMMETRIC:
        return at / s.scale;
    case HALF_PIXEL_FOR_NEAREST:
        return centred + 0.5;
    case CROP:
        return last * (s.start + (s.end - s.start) * (s.out > 1 ? at / (double)(s.out - 1) : 0.5));
    default:
        return centred;
    }
}

/* Rounded to float first, so that the last bits of a scale do not decide a tie. */
static double nearest(const recipe *how, stretch s, float x) {
    switch (how->old ? (s.scale < 1 ? CEIL : FLOOR) : how->rounding) {
    case PREFER_FLOOR:
        return ceil(x - 0.5);
    case PREFER_CEIL:
        return floor(x + 0.5);
    case FLOOR:
        return floorf(x);
    default:
        return ceilf(x);
    }
}

static double weight_at(const recipe *how, double distance) {
    const double d = fabs(distance), a = how->cubic_a;
    if (how->method == LINEAR)
        return fmax(1 - d, 0);
    return d <= 1  ? ((a + 2) * d - (a + 3)) * d * d + 1
           : d < 2 ? a * (((d - 5) * d + 8) * d - 4)
                   : 0;
}

static double sharpness(const recipe *how, stretch s) {
    return how->antialias ? fmin(s.scale, 1) : 1;
}

static void place_taps(const recipe *how, stretch s, double x, size_t taps, int32_t *sources,
                       float *weights) {
    const double last = (double)s.in - 1;
    const double first = taps == 1 ? nearest(how, s, (float)x) : floor(x) + 1 - (double)taps / 2;
    double total = 0;
    for (size_t t = 0; t < taps; t++) {
        const double at = first + (double)t;
        const bool excluded = how->exclude_outside && (at < 0 || at > last);
        sources[t] = (int32_t)fmin(fmax(at, 0), last);
        weights[t] = taps == 1  ? 1
                     : excluded ? 0
                                : (float)weight_at(how, (at - x) * sharpness(how, s));
        total += weights[t];
    }
    for (size_t t = 0; t < taps; t++)
        weights[t] = (float)(weights[t] / total);
    if (how->mapping == CROP && !(x >= 0 && x <= last))
        sources[0] = -1;
}

static dk_status resize_axis(dk_lowering *lowering, const recipe *how, stretch s, int axis,
                             dk_tensor *y) {
    if (s.in == s.out && s.scale == 1 && s.start == 0 && s.end == 1)
        return DK_OK;
    int input = DK_NO_VALUE;
    dk_order order;
    dk_draft_step step = {.node = {DK_OP_BLEND, .inputs = &input, .input_count = 1}};
    dk_blend_params *blend = &step.node.blend;
    DK_TRY(dk_store_along(lowering, y, axis, &order, &input, &blend->axis));
    y->shape.dims[axis] = s.out;
    DK_TRY(dk_check_shape(&y->shape));
    const double radius = how->method == LINEAR ? 1 : 2;
    const size_t taps = how->method == NEAREST ? 1 : 2 * (size_t)ceil(radius / sharpness(how, s));
    int32_t *sources = NULL;
    float *weights = NULL;
    DK_TRY(dk_arena_take(&lowering->draft->arena, (size_t)s.out, taps * sizeof *sources, &sources));
    DK_TRY(dk_arena_take(&lowering->draft->arena, (size_t)s.out, taps * sizeof *weights, &weights));
    for (size_t i = 0; i < (size_t)s.out; i++)
        place_taps(how, s, source_of(how, s, (double)i), taps, sources + i * taps,
                   weights + i * taps);
    *blend = (dk_blend_params){blend->axis, (size_t)s.out, taps, sources, weights, how->fill};
    return dk_emit(lowering, &step, order, y);
}

static dk_status read_recipe(dk_lowering *lowering, recipe *how) {
    static const char *const methods[] = {"nearest", "linear", "cubic", NULL};
    static const char *const roundings[] = {"round_prefer_floor", "round_prefer_ceil", "floor",
                                            "ceil", NULL};
    static const char *const mappings[] = {
        "half_pixel", "half_pixel_symmetric", "pytorch_half_pixel", "align_corners",
        "asymmetric", "tf_half_pixel_for_nn", "tf_crop_and_resize", NULL};
    static const char *const policies[] = {"stretch", NULL};
    *how = (recipe){.antialias = dk_int_attribute(lowering, "antialias", 0),
                    .exclude_outside = dk_int_attribute(lowering, "exclude_outside", 0),
                    .old = lowering->opset < 11,
                    .cubic_a = dk_float_attribute(lowering, "cubic_coeff_a", -0.75F),
                    .fill = dk_float_attribute(lowering, "extrapolation_value", 0)};
    int policy = 0;
    DK_TRY(dk_choice_attribute(lowering, "keep_aspect_ratio_policy", policies, &policy));
    DK_TRY(dk_choice_attribute(lowering, "mode", methods, &how->method));
    DK_TRY(dk_choice_attribute(lowering, "nearest_mode", roundings, &how->rounding));
    DK_TRY(
        dk_choice_attribute(lowering, "coordinate_transformation_mode", mappings, &how->mapping));
    how->mapping = how->old ? ASYMMETRIC : how->mapping;
    return DK_OK;
}

static const dk_tensor *filled_operand(const dk_lowering *lowering, size_t index) {
    const dk_tensor *operand = dk_operand(lowering, index);
    return operand && dk_elements(operand) ? operand : NULL;
}

static dk_status lower_resize(dk_lowering *lowering) {
    recipe how;
    DK_TRY(read_recipe(lowering, &how));
    dk_tensor *y = dk_result(lowering, 0), listed;
    *y = *dk_operand(lowering, 0);
    const dk_tensor *scales = filled_operand(lowering, how.old ? 1 : 2);
    const dk_tensor *sizes = filled_operand(lowering, 3);
    const dk_tensor *region = how.mapping == CROP ? filled_operand(lowering, 1) : NULL;
    const Onnx__AttributeProto *attribute =
        dk_attribute(lowering, "scales", ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__FLOATS);
    if (attribute) {
        listed = dk_constant_over(&(dk_shape){1, {(int64_t)attribute->n_floats}}, false,
                                  attribute->floats);
        scales = &listed;
    }
    const dk_list named = dk_list_attribute(lowering, "axes");
    dk_order axes;
    unsigned mask = 0;
    DK_TRY(dk_resolve_axes(named, y->shape.rank, &axes, &mask));
    const size_t count = named.count ? named.count : (size_t)y->shape.rank;
    if (!scales == !sizes || dk_elements(scales ? scales : sizes) != count ||
        (region && dk_elements(region) != 2 * count))
        return dk_fail(DK_ERR_INPUT, "it needs a scale or else a size for each of %zu axes", count);
    for (size_t i = count; i-- > 0;) {
        stretch s = {.in = y->shape.dims[axes.axes[i]],
                     .start = region ? dk_number_at(region, i) : 0,
                     .end = region ? dk_number_at(region, count + i) : 1};
        const double given = dk_number_at(scales ? scales : sizes, i);
        const double out = scales ? floorf((float)given * (float)s.in) : given;
        if (!(out >= 1 && out <= INT32_MAX) || s.in < 1 || s.in > INT32_MAX)
            return dk_fail(DK_ERR_INPUT, "its result would be empty or too large");
        s.out = (int64_t)out;
        s.scale = scales ? given : out / (double)s.in;
        DK_TRY(resize_axis(lowering, &how, s, axes.axes[i], y));
    }
    return DK_OK;
}

const dk_operator dk_resizing_operators[] = {
    {"Resize", lower_resize, 1, DK_DATA_FIRST, 0},
    {"Upsample", lower_resize, 1, DK_DATA_FIRST, 0},
    {0},
};
