/* Normalisations. Those that take statistics of the data are spelled out as old exporters spell
 * them, and fuse/patterns.c makes one step of either. */
#include <math.h>

#include "model/lower/lowering.h"

typedef struct statistics {
    dk_tensor mean, variance, deviation;
} statistics;

static dk_status standardise(dk_lowering *lowering, unsigned mask, bool centres, dk_tensor *y,
                             statistics *found) {
    lowering->inference_only = true;
    DK_TRY(dk_require_elements(y));
    if (centres) {
        DK_TRY(dk_lower_reduce(lowering, DK_REDUCE_MEAN, y, mask, &found->mean));
        DK_TRY(dk_lower_binary(lowering, DK_BINARY_SUBTRACT, y, &found->mean, y));
    }
    dk_tensor squares;
    DK_TRY(dk_lower_binary(lowering, DK_BINARY_MULTIPLY, y, y, &squares));
    DK_TRY(dk_lower_reduce(lowering, DK_REDUCE_MEAN, &squares, mask, &found->variance));
    found->deviation = found->variance;
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_ADD,
                                dk_float_attribute(lowering, "epsilon", 1e-5F), &found->deviation));
    DK_TRY(dk_lower_activation(lowering, DK_ACT_SQRT, &found->deviation));
    return dk_lower_binary(lowering, DK_BINARY_DIVIDE, y, &found->deviation, y);
}

/* Applies operands 1 and 2, seen with `shape` unless that is NULL. */
static dk_status scale_and_shift(dk_lowering *lowering, const dk_shape *shape, dk_tensor *y) {
    for (size_t i = 1; i <= 2 && dk_operand(lowering, i); i++) {
        dk_tensor operand = *dk_operand(lowering, i);
        if (shape && dk_elements(&operand) != dk_shape_elements(shape))
            return dk_refuse_weights(dk_operand(lowering, 0), &operand);
        if (shape)
            DK_TRY(dk_reshape(lowering, &operand, shape, &operand));
        DK_TRY(
            dk_lower_binary(lowering, i == 1 ? DK_BINARY_MULTIPLY : DK_BINARY_ADD, y, &operand, y));
    }
    return DK_OK;
}

static dk_status lower_layer_norm(dk_lowering *lowering) {
    const bool centres = lowering->variant;
    dk_tensor *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    int axis = 0;
    statistics found = {0};
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", -1), y->shape.rank, &axis));
    DK_TRY(standardise(lowering, ~0U << axis, centres, y, &found));
    DK_TRY(scale_and_shift(lowering, NULL, y));
    if (!centres)
        return DK_OK;
    *dk_result(lowering, 1) = found.mean;
    *dk_result(lowering, 2) = found.deviation;
    return dk_lower_activation(lowering, DK_ACT_RECIPROCAL, dk_result(lowering, 2));
}

/* [channels, 1, ...], to broadcast over a tensor of `rank` axes. */
static dk_shape by_channel(int64_t channels, int rank) {
    return (dk_shape){rank - 1, {channels, 1, 1, 1, 1, 1, 1}};
}

/* An instance norm has a group for each channel. */
static dk_status lower_group_norm(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    const int rank = x->shape.rank;
    const int64_t channels = x->shape.dims[1];
    const int64_t groups = dk_int_attribute(lowering, "num_groups", channels);
    if (rank < 2 || groups < 1 || channels % groups)
        return dk_fail(DK_ERR_INPUT, "the shape %s does not split into its groups",
                       dk_shape_format(&x->shape).text);
    const dk_shape grouped = {
        4, {x->shape.dims[0], groups, channels / groups, dk_shape_product(&x->shape, 2, rank)}};
    dk_tensor *y = dk_result(lowering, 0);
    statistics found;
    DK_TRY(dk_reshape(lowering, x, &grouped, y));
    DK_TRY(standardise(lowering, ~3U, true, y, &found));
    /* In opset 18, a group has one scale. */
    const bool by_group = (int64_t)dk_elements(dk_operand(lowering, 1)) == groups;
    DK_TRY(scale_and_shift(lowering, &(dk_shape){3, {groups, by_group ? 1 : channels / groups, 1}},
                           y));
    return dk_reshape(lowering, y, &x->shape, y);
}

enum { SCALE = 1, BIAS, MEAN, VARIANCE };

static dk_status update_running(dk_lowering *lowering, size_t operand, dk_tensor current) {
    const float momentum = dk_float_attribute(lowering, "momentum", 0.9F);
    dk_tensor before = *dk_operand(lowering, operand);
    DK_TRY(dk_reshape(lowering, &current, &before.shape, &current));
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_MULTIPLY, momentum, &before));
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_MULTIPLY, 1 - momentum, &current));
    return dk_lower_binary(lowering, DK_BINARY_ADD, &current, &before,
                           dk_result(lowering, operand - MEAN + 1));
}

static dk_status normalise_over_the_batch(dk_lowering *lowering) {
    dk_tensor *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    if (!lowering->draft->samples && !y->data)
        return dk_fail(DK_ERR_INPUT, "in training mode it mixes the samples of a batch; export "
                                     "the model in evaluation mode");
    const dk_shape shape = by_channel(y->shape.dims[1], y->shape.rank);
    statistics found;
    DK_TRY(standardise(lowering, ~2U, true, y, &found));
    DK_TRY(scale_and_shift(lowering, &shape, y));
    DK_TRY(update_running(lowering, MEAN, found.mean));
    return update_running(lowering, VARIANCE, found.variance);
}

static dk_status lower_batch_norm(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    DK_TRY(dk_require_elements(x));
    for (size_t i = SCALE; i <= VARIANCE; i++)
        if (x->shape.rank < 2 || (int64_t)dk_elements(dk_operand(lowering, i)) != x->shape.dims[1])
            return dk_refuse_weights(x, dk_operand(lowering, i));
    const bool has_statistics = dk_result(lowering, 1) != &lowering->unused_output;
    if (dk_int_attribute(lowering, "training_mode", has_statistics && lowering->opset < 14))
        return normalise_over_the_batch(lowering);
    DK_TRY(dk_keep_samples_apart(lowering, x, 1U << 1));

    const size_t channels = (size_t)x->shape.dims[1];
    const double epsilon = dk_float_attribute(lowering, "epsilon", 1e-5F);
    float *scale = NULL;
    DK_TRY(dk_arena_take(&lowering->draft->arena, 2 * channels, sizeof *scale, &scale));
    float *shift = scale + channels;
    for (size_t i = 0; i < channels; i++) {
        const double variance = dk_number_at(dk_operand(lowering, VARIANCE), i) + epsilon;
        const double factor = isfinite(variance)
                                  ? dk_number_at(dk_operand(lowering, SCALE), i) / sqrt(variance)
                                  : NAN;
        scale[i] = (float)factor;
        shift[i] = (float)(dk_number_at(dk_operand(lowering, BIAS), i) -
                           dk_number_at(dk_operand(lowering, MEAN), i) * factor);
    }
    const dk_order channels_last = dk_order_moving_last(x->shape.rank, 1);
    int input = DK_NO_VALUE;
    DK_TRY(dk_store(lowering, x, channels_last, &input));
    dk_draft_step step = {.node = {DK_OP_AFFINE, .inputs = &input, .input_count = 1,
                                   .affine = {channels, scale, shift}}};
    *dk_result(lowering, 0) = *x;
    return dk_emit(lowering, &step, channels_last, dk_result(lowering, 0));
}

static dk_status lower_local_norm(dk_lowering *lowering) {
    dk_tensor *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    const int64_t size = dk_int_attribute(lowering, "size", 0);
    if (y->shape.rank < 2 || size < 1 || size > INT32_MAX)
        return dk_fail(DK_ERR_INPUT, "it needs channels, and a size of 1 or more");
    int input = DK_NO_VALUE;
    dk_order order;
    dk_draft_step step = {.node = {DK_OP_LOCAL_NORM, .inputs = &input, .input_count = 1}};
    step.node.local_norm =
        (dk_local_norm_params){.size = (size_t)size,
                               .alpha = dk_float_attribute(lowering, "alpha", 1e-4F),
                               .beta = dk_float_attribute(lowering, "beta", 0.75F),
                               .bias = dk_float_attribute(lowering, "bias", 1)};
    DK_TRY(dk_store_along(lowering, y, 1, &order, &input, &step.node.local_norm.axis));
    return dk_emit(lowering, &step, order, y);
}

const dk_operator dk_normalising_operators[] = {
    {"BatchNormalization", lower_batch_norm, 5, DK_DATA_FIRST, 0},
    {"GroupNormalization", lower_group_norm, 3, DK_DATA_FIRST, 0},
    {"InstanceNormalization", lower_group_norm, 3, DK_DATA_FIRST, 0},
    {"LRN", lower_local_norm, 1, DK_DATA_FIRST, 0},
    {"LayerNormalization", lower_layer_norm, 2, DK_DATA_OPTIONALS, true},
    {"RMSNormalization", lower_layer_norm, 2, DK_DATA_OPTIONALS, false},
    {0},
};
