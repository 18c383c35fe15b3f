#include "base/elements.h"
#include "model/lower/lowering.h"

enum { MAXIMUM, AVERAGE };

static dk_status describe_pool(dk_lowering *lowering, dk_slide down, dk_slide across,
                               dk_pool_params *pool) {
    *pool = (dk_pool_params){
        .average = lowering->variant == AVERAGE,
        .count_padding = dk_int_attribute(lowering, "count_include_pad", 0) != 0,
        .pad_bottom = (int)down.after,
        .pad_right = (int)across.after,
    };
    return dk_window_of(down, across, &pool->window);
}

/* Pools the height and width of channels-last `y`, or else its depth. */
static dk_status pool_along(dk_lowering *lowering, dk_op op, const dk_sliding *sliding, bool depth,
                            dk_tensor *y) {
    static const dk_slide still = {1, 1, 1, 1, 1, 0, 0};
    const dk_slide *axes = sliding->axes;
    const dk_slide down = depth ? still : axes[DK_HEIGHT],
                   across = axes[depth ? DK_DEPTH : DK_WIDTH];
    if (op == DK_OP_POOL && (down.kernel | across.kernel | down.stride | across.stride) == 1)
        return DK_OK;
    const int rank = y->shape.rank;
    const dk_order channels_last = dk_order_moving_last(rank, 1);
    int input = DK_NO_VALUE;
    DK_TRY(dk_store(lowering, y, channels_last, &input));
    dk_draft_step step = {.node = {op, .inputs = &input, .input_count = 1}};
    dk_pool_params *pool = &step.node.pool;
    DK_TRY(describe_pool(lowering, down, across, pool));
    pool->items = (size_t)(dk_sample_shape(lowering, y).dims[0] * (depth ? 1 : axes[DK_DEPTH].in));
    pool->channels =
        (size_t)(y->shape.dims[1] * (depth ? axes[DK_HEIGHT].out * axes[DK_WIDTH].out : 1));
    y->shape.dims[depth ? 2 : rank - 1] = across.out;
    if (!depth && sliding->count > 1)
        y->shape.dims[rank - 2] = down.out;
    return dk_emit(lowering, &step, channels_last, y);
}

/* Indices count from the start of the batch, so each sample has its own offset. */
static dk_status find_indices(dk_lowering *lowering, const dk_sliding *sliding, dk_tensor x) {
    DK_TRY(dk_keep_samples_apart(lowering, &x, ~0U));
    if (sliding->count == DK_SPATIAL_AXES || dk_elements(&x) > DK_LARGEST_WHOLE)
        return dk_fail(DK_ERR_INPUT,
                       "it gives indices only for 1 or 2 spatial axes and %d elements",
                       DK_LARGEST_WHOLE);
    dk_sliding walked = *sliding;
    const bool by_columns = sliding->count == 2 && dk_int_attribute(lowering, "storage_order", 0);
    const dk_order flip = by_columns ? (dk_order){{0, 1, 3, 2}} : DK_PLAIN_ORDER;
    if (by_columns) {
        walked.axes[DK_HEIGHT] = sliding->axes[DK_WIDTH];
        walked.axes[DK_WIDTH] = sliding->axes[DK_HEIGHT];
    }
    DK_TRY(dk_transpose(lowering, &x, flip, &x));
    DK_TRY(pool_along(lowering, DK_OP_POOL_INDEX, &walked, false, &x));
    DK_TRY(dk_transpose(lowering, &x, flip, dk_result(lowering, 1)));
    dk_result(lowering, 1)->whole_type = DK_TYPE_INT64;
    return DK_OK;
}

static dk_status lower_pool(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    DK_TRY(dk_require_elements(x));
    dk_sliding sliding;
    DK_TRY(
        dk_read_window(lowering, x, dk_list_attribute(lowering, "kernel_shape"), false, &sliding));
    for (const dk_slide *axis = sliding.axes; axis < sliding.axes + DK_SPATIAL_AXES; axis++) {
        const int64_t span = (axis->kernel - 1) * axis->dilation;
        if (axis->before > span || axis->after > span)
            return dk_fail(DK_ERR_INPUT, "its pads must be smaller than its window");
    }
    dk_tensor *y = dk_result(lowering, 0);
    *y = *x;
    DK_TRY(pool_along(lowering, DK_OP_POOL, &sliding, false, y));
    DK_TRY(pool_along(lowering, DK_OP_POOL, &sliding, true, y));
    y->whole_type = dk_whole_type(x);
    const bool indices = lowering->variant == MAXIMUM && dk_result_is_needed(lowering, 1);
    return indices ? find_indices(lowering, &sliding, *x) : DK_OK;
}

static dk_status lower_global_pool(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    return dk_lower_reduce(lowering, (dk_reduce_kind)lowering->variant, x, ~3U,
                           dk_result(lowering, 0));
}

const dk_operator dk_pooling_operators[] = {
    {"AveragePool", lower_pool, 1, DK_DATA_FIRST, AVERAGE},
    {"GlobalAveragePool", lower_global_pool, 1, DK_DATA_FIRST, DK_REDUCE_MEAN},
    {"GlobalMaxPool", lower_global_pool, 1, DK_DATA_FIRST, DK_REDUCE_MAX},
    {"MaxPool", lower_pool, 1, DK_DATA_FIRST, MAXIMUM},
    {0},
};
