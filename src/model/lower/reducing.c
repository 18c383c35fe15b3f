/* Operators that work along axes: reductions, scans and Softmax. */
#include <float.h>

#include "base/elements.h"
#include "model/lower/lowering.h"

/* The places [first, end) of a stored shape, as the middle axis. */
static dk_axis axis_between(const dk_shape *stored, int first, int end) {
    return (dk_axis){(size_t)dk_shape_product(stored, 0, first),
                     (size_t)dk_shape_product(stored, first, end),
                     (size_t)dk_shape_product(stored, end, stored->rank)};
}

/* One step for each run of axes that are neighbours in memory. */
dk_status dk_lower_reduce(dk_lowering *lowering, dk_reduce_kind kind, const dk_tensor *x,
                          unsigned mask, dk_tensor *y) {
    DK_TRY(dk_require_elements(x));
    DK_TRY(dk_keep_samples_apart(lowering, x, mask));
    const int rank = x->shape.rank;
    const dk_order order = dk_stored_order(lowering, x);
    *y = *x;
    for (int first = 0, end = 0; first < rank; first = ++end) {
        while (end < rank && mask >> order.axes[end] & 1)
            end++;
        const dk_shape sample = dk_sample_shape(lowering, y);
        const dk_shape stored = dk_shape_in_order(&sample, order);
        int input = DK_NO_VALUE;
        dk_draft_step step = {.node = {DK_OP_REDUCE, .inputs = &input, .input_count = 1}};
        step.node.reduce = (dk_reduce_params){kind, axis_between(&stored, first, end)};
        if (step.node.reduce.axis.length == 1)
            continue;
        DK_TRY(dk_store(lowering, y, order, &input));
        for (int place = first; place < end; place++)
            y->shape.dims[order.axes[place]] = 1;
        DK_TRY(dk_emit(lowering, &step, order, y));
    }
    return DK_OK;
}

/* Combines the slices of an integer constant along each axis in turn, in 64 bits. */
static dk_status fold(dk_lowering *lowering, dk_binary_kind kind, unsigned mask, dk_tensor *y) {
    for (int axis = 0; axis < y->shape.rank; axis++) {
        if (!(mask >> axis & 1))
            continue;
        const dk_tensor whole = *y;
        DK_TRY(dk_require_elements(&whole));
        dk_walk walk = dk_walk_dense(&whole.shape);
        walk.shape.dims[axis] = 1;
        DK_TRY(dk_constant_read(lowering, &whole, &walk, y));
        for (int64_t i = 1; i < whole.shape.dims[axis]; i++) {
            dk_tensor slice;
            walk.offset += walk.strides[axis];
            DK_TRY(dk_constant_read(lowering, &whole, &walk, &slice));
            DK_TRY(dk_lower_binary(lowering, kind, y, &slice, y));
        }
    }
    return DK_OK;
}

/* Variants beyond dk_reduce_kind. */
enum { PRODUCT = 100, L1, L2, SUM_SQUARE, LOG_SUM, LOG_SUM_EXP };

static dk_status scan(dk_lowering *lowering, dk_scan_params params, int axis, dk_tensor *y) {
    int input = DK_NO_VALUE;
    dk_order order;
    DK_TRY(dk_store_along(lowering, y, axis, &order, &input, &params.axis));
    dk_draft_step step = {.node = {DK_OP_SCAN, .inputs = &input, .input_count = 1, .scan = params}};
    if (params.kind != DK_SCAN_RUNNING_SUM)
        y->shape.dims[axis] = 1;
    return dk_emit(lowering, &step, order, y);
}

/* Subtract the maximum first, so that exp cannot overflow. */
static dk_status log_sum_exp(dk_lowering *lowering, unsigned mask, dk_tensor *y) {
    dk_tensor peak;
    DK_TRY(dk_lower_reduce(lowering, DK_REDUCE_MAX, y, mask, &peak));
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_MAX, -FLT_MAX, &peak));
    DK_TRY(dk_lower_binary(lowering, DK_BINARY_SUBTRACT, y, &peak, y));
    DK_TRY(dk_lower_activation(lowering, DK_ACT_EXP, y));
    DK_TRY(dk_lower_reduce(lowering, DK_REDUCE_SUM, y, mask, y));
    DK_TRY(dk_lower_activation(lowering, DK_ACT_LOG, y));
    return dk_lower_binary(lowering, DK_BINARY_ADD, y, &peak, y);
}

static dk_status reduce_data(dk_lowering *lowering, const dk_tensor *x, unsigned mask,
                             dk_tensor *y) {
    const int variant = lowering->variant;
    DK_TRY(dk_require_elements(x));
    *y = *x;
    const dk_shape kept = dk_shape_without(&x->shape, mask);
    if (variant == DK_REDUCE_SUM)
        DK_TRY(dk_guard_sum(lowering, (int64_t)(dk_elements(x) / dk_shape_elements(&kept)), y));
    if (variant < PRODUCT)
        return dk_lower_reduce(lowering, (dk_reduce_kind)variant, y, mask, y);
    if (variant == LOG_SUM_EXP)
        return log_sum_exp(lowering, mask, y);
    for (int axis = 0; variant == PRODUCT && axis < x->shape.rank; axis++)
        if (mask >> axis & 1)
            DK_TRY(scan(lowering, (dk_scan_params){.kind = DK_SCAN_PRODUCT}, axis, y));
    if (variant == PRODUCT)
        return DK_OK;
    if (variant != LOG_SUM)
        DK_TRY(variant == L1 ? dk_lower_activation(lowering, DK_ACT_ABS, y)
                             : dk_lower_binary(lowering, DK_BINARY_MULTIPLY, y, y, y));
    DK_TRY(dk_lower_reduce(lowering, DK_REDUCE_SUM, y, mask, y));
    if (variant != L2 && variant != LOG_SUM)
        return DK_OK;
    return dk_lower_activation(lowering, variant == L2 ? DK_ACT_SQRT : DK_ACT_LOG, y);
}

static dk_status reduce_integers(dk_lowering *lowering, const dk_tensor *x, unsigned mask,
                                 dk_tensor *y) {
    *y = *x;
    switch (lowering->variant) {
    case PRODUCT:
        return fold(lowering, DK_BINARY_MULTIPLY, mask, y);
    case DK_REDUCE_SUM:
        return fold(lowering, DK_BINARY_ADD, mask, y);
    case DK_REDUCE_MAX:
        return fold(lowering, DK_BINARY_MAX, mask, y);
    case DK_REDUCE_MIN:
        return fold(lowering, DK_BINARY_MIN, mask, y);
    default:
        return dk_require_floats(x);
    }
}

static dk_status drop_axes_unless_kept(dk_lowering *lowering, unsigned mask, dk_tensor *y) {
    const dk_shape shape = dk_shape_without(&y->shape, mask);
    return dk_int_attribute(lowering, "keepdims", 1) ? DK_OK : dk_reshape(lowering, y, &shape, y);
}

static dk_status lower_reduce(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    dk_list given;
    dk_order axes;
    unsigned mask = 0;
    DK_TRY(dk_list_argument(lowering, "axes", 1, &given));
    DK_TRY(dk_resolve_axes(given, x->shape.rank, &axes, &mask));
    if (given.count == 0 && !dk_int_attribute(lowering, "noop_with_empty_axes", 0))
        mask = ~0U;
    dk_tensor *y = dk_result(lowering, 0);
    DK_TRY(x->integer ? reduce_integers(lowering, x, mask, y) : reduce_data(lowering, x, mask, y));
    return drop_axes_unless_kept(lowering, mask, y);
}

static dk_status lower_arg_extreme(dk_lowering *lowering) {
    dk_tensor *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    int axis = 0;
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", 0), y->shape.rank, &axis));
    if (y->shape.dims[axis] > DK_LARGEST_WHOLE)
        return dk_fail(DK_ERR_INPUT, "its axis is past the limit of %d", DK_LARGEST_WHOLE);
    const dk_scan_params params = {(dk_scan_kind)lowering->variant,
                                   .backwards = dk_int_attribute(lowering, "select_last_index", 0)};
    DK_TRY(scan(lowering, params, axis, y));
    y->whole_type = DK_TYPE_INT64;
    return drop_axes_unless_kept(lowering, 1U << axis, y);
}

/* It sums in doubles, so a result within range is exact. */
static dk_status lower_cum_sum(dk_lowering *lowering) {
    dk_tensor *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    dk_list given;
    int axis = 0;
    DK_TRY(dk_list_argument(lowering, "axis", 1, &given));
    if (given.count != 1)
        return dk_fail(DK_ERR_INPUT, "its axis must be one number");
    DK_TRY(dk_resolve_axis(given.items[0], y->shape.rank, &axis));
    const dk_scan_params params = {DK_SCAN_RUNNING_SUM,
                                   .backwards = dk_int_attribute(lowering, "reverse", 0),
                                   .exclusive = dk_int_attribute(lowering, "exclusive", 0)};
    return scan(lowering, params, axis, y);
}

static dk_status lower_top_k(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    const int64_t early = dk_int_attribute(lowering, "k", -1); /* before opset 10 */
    dk_list k = {true, 1, &early};
    int axis = 0, input = DK_NO_VALUE;
    if (dk_operand(lowering, 1))
        DK_TRY(dk_list_argument(lowering, "k", 1, &k));
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", -1), x->shape.rank, &axis));
    if (k.count != 1 || k.items[0] < 0 || k.items[0] > x->shape.dims[axis])
        return dk_fail(DK_ERR_INPUT, "its k must be one number, at most the length of its axis");
    if (x->shape.dims[axis] > DK_LARGEST_WHOLE)
        return dk_fail(DK_ERR_INPUT, "its axis is past the limit of %d", DK_LARGEST_WHOLE);
    dk_draft_step step = {.node = {DK_OP_SORT, .inputs = &input, .input_count = 1}};
    step.node.sort = (dk_sort_params){.count = (size_t)k.items[0],
                                      .largest = dk_int_attribute(lowering, "largest", 1)};
    dk_order order;
    DK_TRY(dk_store_along(lowering, x, axis, &order, &input, &step.node.sort.axis));
    dk_tensor indices = *x, *values = dk_result(lowering, 0);
    indices.shape.dims[axis] = k.items[0];
    DK_TRY(dk_emit(lowering, &step, order, &indices));
    DK_TRY(dk_lower_pick(lowering, x, axis, &indices, values));
    values->whole_type = dk_whole_type(x);
    indices.whole_type = DK_TYPE_INT64;
    *dk_result(lowering, 1) = indices;
    return DK_OK;
}

dk_status dk_lower_softmax(dk_lowering *lowering, dk_softmax_params kind, int axis,
                           dk_tensor *tensor) {
    int input = DK_NO_VALUE;
    dk_order order;
    dk_draft_step step = {
        .node = {DK_OP_SOFTMAX, .inputs = &input, .input_count = 1, .softmax = kind}};
    DK_TRY(dk_store_along(lowering, tensor, axis, &order, &input, &step.node.softmax.axis));
    return dk_emit(lowering, &step, order, tensor);
}

static dk_status lower_softmax(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    DK_TRY(dk_require_elements(x));
    /* Before opset 13, it works on everything from the axis on. */
    const bool flattens = lowering->opset < 13;
    int axis = 0;
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", flattens ? 1 : -1), x->shape.rank,
                           &axis));
    dk_shape shape = x->shape;
    if (flattens) {
        shape.dims[axis] = dk_shape_product(&shape, axis, shape.rank);
        shape.rank = axis + 1;
    }
    dk_tensor *y = dk_result(lowering, 0);
    DK_TRY(dk_reshape(lowering, x, &shape, y));
    DK_TRY(
        dk_lower_softmax(lowering, (dk_softmax_params){.logarithm = lowering->variant}, axis, y));
    return dk_reshape(lowering, y, &x->shape, y);
}

const dk_operator dk_reducing_operators[] = {
    {"ArgMax", lower_arg_extreme, 1, DK_DATA_FIRST, DK_SCAN_ARG_MAX},
    {"ArgMin", lower_arg_extreme, 1, DK_DATA_FIRST, DK_SCAN_ARG_MIN},
    {"CumSum", lower_cum_sum, 2, DK_DATA_FIRST, 0},
    {"LogSoftmax", lower_softmax, 1, DK_DATA_FIRST, true},
    {"ReduceL1", lower_reduce, 1, DK_DATA_FIRST, L1},
    {"ReduceL2", lower_reduce, 1, DK_DATA_FIRST, L2},
    {"ReduceLogSum", lower_reduce, 1, DK_DATA_FIRST, LOG_SUM},
    {"ReduceLogSumExp", lower_reduce, 1, DK_DATA_FIRST, LOG_SUM_EXP},
    {"ReduceMax", lower_reduce, 1, DK_DATA_FIRST, DK_REDUCE_MAX},
    {"ReduceMean", lower_reduce, 1, DK_DATA_FIRST, DK_REDUCE_MEAN},
    {"ReduceMin", lower_reduce, 1, DK_DATA_FIRST, DK_REDUCE_MIN},
    {"ReduceProd", lower_reduce, 1, DK_DATA_FIRST, PRODUCT},
    {"ReduceSum", lower_reduce, 1, DK_DATA_FIRST, DK_REDUCE_SUM},
    {"ReduceSumSquare", lower_reduce, 1, DK_DATA_FIRST, SUM_SQUARE},
    {"Softmax", lower_softmax, 1, DK_DATA_FIRST, false},
    {"TopK", lower_top_k, 1, DK_DATA_FIRST, 0},
    {0},
};
