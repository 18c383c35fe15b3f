/* Convolutions of one to three spatial axes, plain or transposed. All become the one kind that
 * workers compute: that of two axes. */
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

typedef struct convolution {
    const dk_tensor *weights; /* [outputs][channels of a group][kernel...] */
    const dk_tensor *bias;
    int64_t groups;
    dk_sliding sliding;
} convolution;

/* Gives each output slice of a volume the input slices under its window, as further channels:
 * [items][depth][pixels][groups][taps][channels of a group]. */
static dk_status unfold_depth(dk_lowering *lowering, const convolution *c, dk_tensor x,
                              int *value) {
    const dk_slide d = c->sliding.axes[DK_DEPTH];
    const dk_order channels_last = dk_order_moving_last(x.shape.rank, 1);
    const int64_t reach = (d.out - 1) * d.stride + (d.kernel - 1) * d.dilation + 1;
    DK_TRY(dk_lower_zero_pad(lowering, 2, d.before, DK_MAX(reach - d.in - d.before, 0),
                             channels_last, &x));
    DK_TRY(dk_store(lowering, &x, channels_last, value));
    const int64_t channels = x.shape.dims[1], pixels = x.shape.dims[3] * x.shape.dims[4];
    const int64_t slice = pixels * channels, group = channels / c->groups;
    dk_walk walk = {
        {6, {x.shape.dims[0], d.out, pixels, c->groups, d.kernel, group}},
        0,
        {x.shape.dims[2] * slice, d.stride * slice, channels, group, d.dilation * slice, 1}};
    dk_tensor unfolded = {.shape = walk.shape, .batch = x.batch};
    DK_TRY(dk_check_shape(&unfolded.shape));
    walk.shape = dk_sample_shape(lowering, &unfolded);
    if (dk_walk_is_dense(&walk) && d.out * d.kernel == x.shape.dims[2])
        return DK_OK;
    DK_TRY(dk_emit_read(lowering, *value, &walk, DK_PLAIN_ORDER, &unfolded));
    return dk_store(lowering, &unfolded, DK_PLAIN_ORDER, value);
}

static dk_status convolve(dk_lowering *lowering, const convolution *c, const dk_tensor *x,
                          dk_tensor *y) {
    const dk_slide *axes = c->sliding.axes;
    const bool volume = c->sliding.count == DK_SPATIAL_AXES;
    const int64_t inputs = x->shape.dims[1] * axes[DK_DEPTH].kernel;
    const int64_t outputs = c->weights->shape.dims[0];
    if (DK_MAX(inputs, outputs) > INT32_MAX)
        return dk_refuse_weights(x, c->weights);
    lowering->inference_only |= volume;

    int input = DK_NO_VALUE;
    dk_draft_step step = {.node = {DK_OP_LINEAR, .inputs = &input, .input_count = 1}};
    dk_linear_params *linear = &step.node.linear;
    linear->conv = (dk_conv){.in_c = (int)inputs, .out_c = (int)outputs, .groups = (int)c->groups};
    linear->items = (size_t)(dk_sample_shape(lowering, x).dims[0] * axes[DK_DEPTH].out);
    DK_TRY(dk_window_of(axes[DK_HEIGHT], axes[DK_WIDTH], &linear->conv.window));
    DK_TRY(
        dk_set_linear_parameters(lowering, c->weights, (dk_scale_and_bias){1, 1, c->bias}, linear));
    const dk_order channels_last = dk_order_moving_last(x->shape.rank, 1);
    const dk_walk stored_weights = dk_walk_dense(&c->weights->shape);
    step.weight_walk =
        dk_walk_in_order(&stored_weights, volume ? (dk_order){{0, 3, 4, 2, 1}} : channels_last);
    DK_TRY(volume ? unfold_depth(lowering, c, *x, &input)
                  : dk_store(lowering, x, channels_last, &input));

    *y = (dk_tensor){.shape = dk_sliding_output(&c->sliding, &x->shape), .batch = x->batch};
    y->shape.dims[1] = outputs;
    return dk_emit(lowering, &step, channels_last, y);
}

static dk_status read_convolution(dk_lowering *lowering, bool transposed, convolution *c) {
    const dk_tensor *x = dk_operand(lowering, 0);
    DK_TRY(dk_require_elements(x));
    *c = (convolution){.weights = dk_operand(lowering, 1),
                       .bias = dk_operand(lowering, 2),
                       .groups = dk_int_attribute(lowering, "group", 1)};
    const int rank = x->shape.rank;
    const int64_t *dims = c->weights->shape.dims, channels = x->shape.dims[1];
    if (rank < 3 || c->weights->shape.rank != rank || c->groups < 1 || channels % c->groups ||
        dk_elements(c->weights) == 0 || (transposed ? dims[0] : dims[1] * c->groups) != channels)
        return dk_refuse_weights(x, c->weights);
    DK_TRY(dk_require_floats(c->weights));
    return dk_read_window(lowering, x, (dk_list){true, (size_t)rank - 2, dims + 2}, transposed,
                          &c->sliding);
}

static dk_status lower_conv(dk_lowering *lowering) {
    convolution c;
    DK_TRY(read_convolution(lowering, false, &c));
    return convolve(lowering, &c, dk_operand(lowering, 0), dk_result(lowering, 0));
}

/* ---- Transposed: a plain convolution with output channels for each phase of the stride ---- */

/* Output o is phase (o + before) % stride of the plain one's output (o + before) / stride, of which
 * those before `skipped` are not computed. */
static dk_slide plain_slide(dk_slide t, int64_t *skipped) {
    const int64_t reach = (t.kernel - 1) * t.dilation / t.stride;
    *skipped = DK_MIN(t.before / t.stride, reach);
    return (dk_slide){.in = t.in,
                      .out = (t.out - 1 + t.before) / t.stride + 1 - *skipped,
                      .kernel = t.stride == 1 ? t.kernel : reach + 1,
                      .stride = 1,
                      .dilation = t.stride == 1 ? t.dilation : 1,
                      .before = reach - *skipped};
}

static int64_t count_phases(const dk_sliding *sliding) {
    return sliding->axes[DK_DEPTH].stride * sliding->axes[DK_HEIGHT].stride *
           sliding->axes[DK_WIDTH].stride;
}

/* From [groups][inputs][outputs][taps] to [groups][phases][outputs][inputs][the plain taps]. */
static void spread_weights(const convolution *given, const convolution *plain, float *to) {
    const dk_shape *shape = &given->weights->shape;
    const int64_t inputs = shape->dims[0] / given->groups, outputs = shape->dims[1];
    const int64_t taps = dk_shape_product(shape, 2, shape->rank);
    const int64_t plain_taps = dk_shape_product(&plain->weights->shape, 2, shape->rank);
    const int64_t phases = count_phases(&given->sliding);
    memset(to, 0, dk_elements(plain->weights) * sizeof *to);
    for (int64_t tap = 0; tap < taps; tap++) {
        int64_t phase = 0, plain_tap = 0, inner = taps;
        for (int axis = 0; axis < DK_SPATIAL_AXES; axis++) {
            const dk_slide t = given->sliding.axes[axis], p = plain->sliding.axes[axis];
            inner /= t.kernel; /* NOLINT(clang-analyzer-core.DivideZero): at least 1 */
            const int64_t distance = tap / inner % t.kernel * t.dilation;
            phase = phase * t.stride + distance % t.stride;
            plain_tap = plain_tap * p.kernel + p.kernel - 1 - distance / t.stride / p.dilation;
        }
        for (int64_t in = 0; in < shape->dims[0]; in++)
            for (int64_t out = 0; out < outputs; out++) {
                const int64_t row = (in / inputs * phases + phase) * outputs + out;
                to[(row * inputs + in % inputs) * plain_taps + plain_tap] =
                    dk_floats(given->weights)[(in * outputs + out) * taps + tap];
            }
    }
}

/* Moves the phases out of the channels, and between the positions. */
static dk_status interleave(dk_lowering *lowering, const convolution *given, dk_tensor *y) {
    const int count = given->sliding.count;
    const dk_slide *axes = given->sliding.axes + DK_SPATIAL_AXES - count;
    const int64_t outputs = given->weights->shape.dims[1];
    dk_tensor woven = {.shape = {count + 2, {y->shape.dims[0]}}, .batch = y->batch};
    woven.shape.dims[count + 1] = given->groups * outputs;
    dk_walk walk = {.shape.rank = 2 * count + 2};
    int64_t position = y->shape.dims[1], phase = outputs;
    for (int i = count - 1, at = 2 * count; i >= 0; i--) {
        walk.shape.dims[--at] = axes[i].stride;
        walk.strides[at] = phase;
        walk.shape.dims[--at] = y->shape.dims[2 + i];
        walk.strides[at] = position;
        woven.shape.dims[1 + i] = y->shape.dims[2 + i] * axes[i].stride;
        position *= y->shape.dims[2 + i];
        phase *= axes[i].stride;
    }
    const int group = 2 * count;
    walk.shape.dims[0] *= dk_sample_shape(lowering, y).dims[0];
    walk.shape.dims[group] = given->groups;
    walk.strides[group] = phase;
    walk.shape.dims[group + 1] = outputs;
    walk.strides[group + 1] = 1;
    int value = DK_NO_VALUE;
    DK_TRY(dk_store(lowering, y, dk_order_moving_last(count + 2, 1), &value));
    DK_TRY(dk_emit_read(lowering, value, &walk, DK_PLAIN_ORDER, &woven));
    return dk_transpose(lowering, &woven,
                        dk_order_inverse(count + 2, dk_order_moving_last(count + 2, 1)), y);
}

static dk_status lower_conv_transpose(dk_lowering *lowering) {
    lowering->inference_only = true;
    convolution given;
    DK_TRY(read_convolution(lowering, true, &given));
    const dk_slide *axes = given.sliding.axes;
    const int64_t *dims = given.weights->shape.dims;
    DK_TRY(dk_check_shape(
        &(dk_shape){5, {given.groups, dims[1], axes[0].stride, axes[1].stride, axes[2].stride}}));
    const dk_shape channels = {3, {given.groups, count_phases(&given.sliding), dims[1]}};
    const int first = DK_SPATIAL_AXES - given.sliding.count;

    dk_tensor weights, bias;
    convolution plain = {&weights, given.bias ? &bias : NULL, given.groups, given.sliding};
    dk_shape shape = {given.weights->shape.rank,
                      {(int64_t)dk_shape_elements(&channels), dims[0] / given.groups}};
    int64_t skipped[DK_SPATIAL_AXES] = {0};
    for (int axis = first; axis < DK_SPATIAL_AXES; axis++) {
        plain.sliding.axes[axis] = plain_slide(axes[axis], &skipped[axis]);
        shape.dims[2 + axis - first] = plain.sliding.axes[axis].kernel;
    }
    float *spread = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, false, &weights, &spread));
    spread_weights(&given, &plain, spread);
    if (given.bias && (int64_t)dk_elements(given.bias) != given.groups * dims[1])
        return dk_refuse_weights(dk_operand(lowering, 0), given.bias);
    if (given.bias)
        DK_TRY(dk_constant_read(lowering, given.bias, &(dk_walk){channels, 0, {dims[1], 0, 1}},
                                &bias));

    dk_tensor *y = dk_result(lowering, 0);
    DK_TRY(convolve(lowering, &plain, dk_operand(lowering, 0), y));
    if (channels.dims[1] > 1)
        DK_TRY(interleave(lowering, &given, y));
    for (int axis = first; axis < DK_SPATIAL_AXES; axis++)
        DK_TRY(dk_lower_slice(lowering, 2 + axis - first,
                              axes[axis].before - skipped[axis] * axes[axis].stride, 1,
                              axes[axis].out, y));
    return DK_OK;
}

const dk_operator dk_convolution_operators[] = {
    {"Conv", lower_conv, 2, DK_DATA_FIRST, 0},
    {"ConvTranspose", lower_conv_transpose, 2, DK_DATA_FIRST, 0},
    {0},
};
