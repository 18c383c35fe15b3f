/* Matrix products. One with a constant matrix is a layer that workers can compute. */
#include "model/lower/lowering.h"
#include "model/weight_store.h"

/* Past this, reordering each flattened image costs less than a second copy of the matrix. */
#define MAX_REORDERED_WEIGHTS ((size_t)1 << 24)

dk_status dk_set_linear_parameters(dk_lowering *lowering, const dk_tensor *weights,
                                   dk_scale_and_bias after, dk_linear_params *linear) {
    DK_TRY(dk_conv_validate(&linear->conv));
    DK_TRY(dk_require_floats(weights));
    const size_t channels = (size_t)linear->conv.out_c;
    const size_t biases = after.bias ? dk_elements(after.bias) : 1;
    if (biases != 1 && biases != channels)
        return dk_fail(DK_ERR_INPUT, "it has %zu biases for %zu channels", biases, channels);
    float *scale = NULL;
    DK_TRY(dk_arena_take(&lowering->draft->arena, 2 * channels, sizeof *scale, &scale));
    float *bias = scale + channels;
    for (size_t i = 0; i < channels; i++) {
        scale[i] = after.scale;
        bias[i] = after.bias ? after.bias_scale * (float)dk_number_at(after.bias, i % biases) : 0;
    }
    linear->weights = dk_floats(weights);
    linear->scale = scale;
    linear->bias = bias;
    return DK_OK;
}

dk_status dk_refuse_weights(const dk_tensor *x, const dk_tensor *weights) {
    return dk_fail(DK_ERR_INPUT,
                   "its weights of shape %s do not fit its input of shape %s; check the shape of "
                   "the samples",
                   dk_shape_format(&weights->shape).text, dk_shape_format(&x->shape).text);
}

/* If a sample is a single row that is stored in another order, as a flattened image is, this makes
 * `matrix` ([outputs][inputs]) read its columns in that order. */
static bool reorder_columns(const dk_tensor *x, dk_walk *matrix) {
    const dk_walk row = dk_walk_simplified(&x->walk);
    if ((int64_t)dk_shape_elements(&row.shape) != matrix->shape.dims[1] ||
        row.shape.rank == DK_MAX_RANK || dk_shape_elements(&matrix->shape) > MAX_REORDERED_WEIGHTS)
        return false;
    const dk_walk plain = dk_walk_dense(&row.shape);
    const dk_walk columns = dk_walk_in_order(&plain, dk_walk_storage_order(&row));
    const int64_t column_stride = matrix->strides[1];
    matrix->shape.rank = 1 + row.shape.rank;
    for (int axis = 0; axis < row.shape.rank; axis++) {
        matrix->shape.dims[1 + axis] = columns.shape.dims[axis];
        matrix->strides[1 + axis] = columns.strides[axis] * column_stride;
    }
    return true;
}

/* The stored order of the rows, with the last axis innermost. */
static dk_order order_of_rows(const dk_lowering *lowering, const dk_tensor *x) {
    const int last = x->shape.rank - 1;
    const dk_order stored = dk_stored_order(lowering, x);
    dk_order order = DK_PLAIN_ORDER;
    for (int i = 0, count = 0; i <= last; i++)
        if (stored.axes[i] != last)
            order.axes[count++] = stored.axes[i];
    return order;
}

/* Multiplies each row of `x` by a matrix that is stored [outputs][inputs], or else transposed. */
static dk_status multiply_rows(dk_lowering *lowering, const dk_tensor *x, const dk_tensor *weights,
                               bool outputs_first, int64_t groups, dk_scale_and_bias after,
                               dk_tensor *y) {
    DK_TRY(dk_require_elements(x));
    const int last = x->shape.rank - 1;
    const dk_walk stored = dk_walk_dense(&weights->shape);
    int input = x->value;
    dk_draft_step step = {.node = {DK_OP_LINEAR, .inputs = &input, .input_count = 1}};
    step.weight_walk = outputs_first ? stored : dk_walk_in_order(&stored, (dk_order){{1, 0}});
    const int64_t outputs = step.weight_walk.shape.dims[0],
                  inputs = step.weight_walk.shape.dims[1] * groups;
    if (last < 0 || x->shape.dims[last] != inputs)
        return dk_refuse_weights(x, weights);
    DK_TRY(dk_keep_samples_apart(lowering, x, 1U << last));

    const dk_shape sample = dk_sample_shape(lowering, x);
    step.node.linear.conv = dk_conv_dense((int)inputs, (int)outputs);
    step.node.linear.conv.groups = (int)groups;
    step.node.linear.items = (size_t)dk_shape_product(&sample, 0, last);
    DK_TRY(dk_set_linear_parameters(lowering, weights, after, &step.node.linear));
    const dk_order order = order_of_rows(lowering, x);
    if (x->data || groups > 1 || dk_model_store_at(lowering->draft->model, weights->data) ||
        !reorder_columns(x, &step.weight_walk))
        DK_TRY(dk_store(lowering, x, order, &input));
    *y = (dk_tensor){.shape = x->shape, .batch = x->batch};
    y->shape.dims[last] = outputs;
    return dk_emit(lowering, &step, order, y);
}

dk_status dk_lower_grouped_rows(dk_lowering *lowering, const dk_tensor *x, const dk_tensor *weights,
                                int64_t groups, dk_tensor *y) {
    return multiply_rows(lowering, x, weights, true, groups, (dk_scale_and_bias){1, 1, NULL}, y);
}

static dk_status swap_last_axes(dk_lowering *lowering, const dk_tensor *x, dk_tensor *swapped) {
    const int rank = x->shape.rank;
    return dk_transpose(lowering, x,
                        rank < 2 ? DK_PLAIN_ORDER : dk_order_moving_last(rank, rank - 2), swapped);
}

/* With the weights on the left, W x is computed as the transpose of x' W'. */
static dk_status multiply(dk_lowering *lowering, const dk_tensor operands[2],
                          const bool transposed[2], dk_scale_and_bias after, dk_tensor *y) {
    const bool weights_left = !operands[1].data;
    dk_tensor x = operands[weights_left];
    if (transposed[weights_left] != weights_left)
        DK_TRY(swap_last_axes(lowering, &x, &x));
    DK_TRY(multiply_rows(lowering, &x, &operands[!weights_left],
                         transposed[!weights_left] != weights_left, 1, after, y));
    return weights_left ? swap_last_axes(lowering, y, y) : DK_OK;
}

static dk_status multiply_secrets(dk_lowering *lowering, const dk_tensor operands[2],
                                  const bool transposed[2], float scale, dk_tensor *y) {
    dk_tensor sides[2] = {operands[0], operands[1]};
    for (int i = 0; i < 2; i++)
        if (transposed[i])
            DK_TRY(swap_last_axes(lowering, &sides[i], &sides[i]));
    DK_TRY(dk_lower_stacked_product(lowering, &sides[0], &sides[1], y));
    return scale == 1 ? DK_OK : dk_lower_with_number(lowering, DK_BINARY_MULTIPLY, scale, y);
}

static dk_status lower_gemm(dk_lowering *lowering) {
    const dk_tensor operands[2] = {*dk_operand(lowering, 0), *dk_operand(lowering, 1)};
    const bool transposed[2] = {dk_int_attribute(lowering, "transA", 0) != 0,
                                dk_int_attribute(lowering, "transB", 0) != 0};
    if (operands[0].shape.rank != 2 || operands[1].shape.rank != 2)
        return dk_refuse_weights(&operands[0], &operands[1]);
    const dk_tensor *addend = dk_operand(lowering, 2);
    dk_scale_and_bias after = {dk_float_attribute(lowering, "alpha", 1),
                               dk_float_attribute(lowering, "beta", 1), NULL};
    dk_tensor *y = dk_result(lowering, 0);
    const bool is_bias = addend && addend->data && operands[1].data &&
                         dk_shape_product(&addend->shape, 0, addend->shape.rank - 1) == 1;
    after.bias = is_bias ? addend : NULL;
    DK_TRY(operands[0].data || operands[1].data
               ? multiply(lowering, operands, transposed, after, y)
               : multiply_secrets(lowering, operands, transposed, after.scale, y));
    if (!addend || is_bias)
        return DK_OK;
    dk_tensor scaled = *addend;
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_MULTIPLY, after.bias_scale, &scaled));
    return dk_lower_binary(lowering, DK_BINARY_ADD, y, &scaled, y);
}

static dk_status lower_matmul(dk_lowering *lowering) {
    dk_tensor operands[2] = {*dk_operand(lowering, 0), *dk_operand(lowering, 1)};
    const bool weights_left = !operands[1].data;
    const dk_shape given = operands[!weights_left].shape;
    const int rank = operands[weights_left].shape.rank;
    if (!operands[!weights_left].data || given.rank == 0 ||
        dk_shape_product(&given, 0, given.rank - 2) != 1 || (given.rank > 2 && given.rank > rank))
        return dk_lower_stacked_product(lowering, &operands[0], &operands[1],
                                        dk_result(lowering, 0));
    dk_shape matrix = {2, {1, 1}};
    if (given.rank == 1)
        matrix.dims[weights_left] = given.dims[0];
    else
        matrix = (dk_shape){2, {given.dims[given.rank - 2], given.dims[given.rank - 1]}};
    operands[!weights_left].shape = matrix;
    dk_tensor *y = dk_result(lowering, 0);
    DK_TRY(
        multiply(lowering, operands, (bool[2]){false, false}, (dk_scale_and_bias){1, 1, NULL}, y));
    if (given.rank > 1)
        return DK_OK;
    /* A vector of weights leaves no axis behind. */
    dk_shape shape = y->shape;
    if (weights_left && rank > 1)
        shape.dims[rank - 2] = shape.dims[rank - 1];
    shape.rank--;
    return dk_reshape(lowering, y, &shape, y);
}

const dk_operator dk_linear_operators[] = {
    {"Gemm", lower_gemm, 2, DK_DATA_OPTIONALS, 0},
    {"MatMul", lower_matmul, 2, DK_DATA_OPTIONALS, 0},
    {0},
};
