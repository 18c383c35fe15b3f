/* Operators that are one strided read of their operand. */
#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

/* Along one axis, `count` elements from `start`. A step of 0 repeats one. */
typedef struct run {
    int64_t start, step, count;
} run;

typedef struct selection {
    run axes[DK_MAX_RANK];
} selection;

static selection select_all(const dk_shape *shape) {
    selection all = {0};
    for (int axis = 0; axis < shape->rank; axis++)
        all.axes[axis] = (run){0, 1, shape->dims[axis]};
    return all;
}

static dk_status take(dk_lowering *lowering, const dk_tensor *x, const selection *chosen,
                      dk_tensor *y) {
    dk_tensor taken = {.shape = x->shape, .batch = x->batch};
    unsigned changed = 0;
    for (int axis = 0; axis < x->shape.rank; axis++) {
        const run along = chosen->axes[axis];
        taken.shape.dims[axis] = along.count;
        if (along.count != x->shape.dims[axis] || (along.count > 1 && along.step != 1))
            changed |= 1U << axis;
    }
    if (!changed) {
        *y = *x;
        return DK_OK;
    }
    DK_TRY(dk_check_shape(&taken.shape));
    DK_TRY(dk_keep_samples_apart(lowering, x, changed));
    if (dk_elements(&taken) == 0) {
        *y = dk_constant_over(&taken.shape, dk_whole_type(x), NULL);
        return DK_OK;
    }
    dk_walk walk = dk_walk_dense(&x->shape);
    dk_order order = DK_PLAIN_ORDER;
    int value = DK_NO_VALUE;
    if (!x->data)
        DK_TRY(dk_store_as_it_is(lowering, x, &order, &value, &walk));
    walk.shape = dk_sample_shape(lowering, &taken);
    for (int axis = 0; axis < x->shape.rank; axis++) {
        const run along = chosen->axes[axis];
        walk.offset += along.start * walk.strides[axis];
        walk.strides[axis] *= along.count > 1 ? along.step : 1;
    }
    if (x->data)
        return dk_constant_read(lowering, x, &walk, y);
    *y = taken;
    return dk_emit_read(lowering, value, &walk, order, y);
}

dk_status dk_lower_slice(dk_lowering *lowering, int axis, int64_t start, int64_t step,
                         int64_t count, dk_tensor *tensor) {
    const dk_tensor x = *tensor;
    selection chosen = select_all(&x.shape);
    chosen.axes[axis] = (run){start, step, count};
    return take(lowering, &x, &chosen, tensor);
}

static int64_t clamp_index(int64_t index, int64_t length, int64_t least, int64_t most) {
    const int64_t counted = index < 0 ? index + length : index;
    return DK_MIN(DK_MAX(counted, least), most);
}

static run slice_run(int64_t start, int64_t end, int64_t step, int64_t length) {
    const int64_t longest = (int64_t)DK_MAX_ELEMENTS;
    const int64_t stride = DK_MAX(DK_MIN(step, longest), -longest);
    const int64_t backwards = stride < 0;
    const int64_t first = clamp_index(start, length, 0, length - backwards);
    const int64_t distance = clamp_index(end, length, -backwards, length - backwards) - first;
    const int64_t count = (distance + stride + (backwards ? 1 : -1)) / stride;
    return (run){first, stride, DK_MAX(count, 0)};
}

static dk_status lower_slice(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    dk_list starts, ends, given_axes, steps;
    DK_TRY(dk_list_argument(lowering, "starts", 1, &starts));
    DK_TRY(dk_list_argument(lowering, "ends", 2, &ends));
    DK_TRY(dk_list_argument(lowering, "axes", 3, &given_axes));
    DK_TRY(dk_list_argument(lowering, "steps", 4, &steps));
    if (!starts.given || starts.count > (size_t)x->shape.rank || ends.count != starts.count ||
        (given_axes.given && given_axes.count != starts.count) ||
        (steps.given && steps.count != starts.count))
        return dk_fail(DK_ERR_INPUT, "its starts, ends, axes and steps do not match");
    dk_order axes;
    unsigned mask = 0;
    DK_TRY(dk_resolve_axes(given_axes, x->shape.rank, &axes, &mask));
    selection chosen = select_all(&x->shape);
    for (size_t i = 0; i < starts.count; i++) {
        const int64_t step = steps.given ? steps.items[i] : 1;
        if (step == 0)
            return dk_fail(DK_ERR_INPUT, "it has a step of 0");
        const int axis = axes.axes[i];
        chosen.axes[axis] = slice_run(starts.items[i], ends.items[i], step, x->shape.dims[axis]);
    }
    return take(lowering, x, &chosen, dk_result(lowering, 0));
}

static dk_status lower_split(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    const size_t parts = lowering->call->node->n_output;
    int axis = 0;
    dk_list lengths;
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", 0), x->shape.rank, &axis));
    DK_TRY(dk_list_argument(lowering, "split", 1, &lengths));
    if (lengths.count != 0 && lengths.count != parts)
        return dk_fail(DK_ERR_INPUT, "it has %zu lengths for %zu outputs", lengths.count, parts);
    const int64_t total = x->shape.dims[axis];
    const int64_t even = (int64_t)dk_divide_up((size_t)total, parts);
    selection chosen = select_all(&x->shape);
    int64_t start = 0;
    for (size_t i = 0; i < parts; i++) {
        const int64_t length = lengths.count ? lengths.items[i] : DK_MIN(even, total - start);
        if (length < 0 || length > total - start || (i + 1 == parts && length != total - start))
            return dk_fail(DK_ERR_INPUT, "its lengths do not add up to %" PRId64, total);
        chosen.axes[axis] = (run){start, 1, length};
        DK_TRY(take(lowering, x, &chosen, dk_result(lowering, i)));
        start += length;
    }
    return DK_OK;
}

static dk_status lower_expand(dk_lowering *lowering) {
    const dk_tensor *given = dk_operand(lowering, 0);
    dk_list lengths;
    dk_shape shape;
    DK_TRY(dk_list_argument(lowering, "shape", 1, &lengths));
    DK_TRY(dk_shape_from_list(lengths, &shape));
    DK_TRY(dk_broadcast_shapes(&given->shape, &shape, &shape));
    const dk_tensor x = dk_with_rank(given, shape.rank);
    selection chosen = select_all(&shape);
    for (int axis = 0; axis < shape.rank; axis++)
        chosen.axes[axis].step = x.shape.dims[axis] != 1;
    return take(lowering, &x, &chosen, dk_result(lowering, 0));
}

/* Lengthens an axis by broadcasting a new one that stands before axis `place`. */
static dk_status repeat(dk_lowering *lowering, int axis, int place, int64_t times, dk_tensor *y) {
    dk_shape shape = y->shape;
    if (times == 1)
        return DK_OK;
    DK_TRY(dk_keep_samples_apart(lowering, y, 1U << axis));
    const dk_shape split = {
        3, {dk_shape_product(&shape, 0, place), 1, dk_shape_product(&shape, place, shape.rank)}};
    DK_TRY(dk_reshape(lowering, y, &split, y));
    DK_TRY(dk_lower_slice(lowering, 1, 0, 0, times, y));
    shape.dims[axis] *= times;
    return dk_reshape(lowering, y, &shape, y);
}

dk_status dk_lower_repeat(dk_lowering *lowering, int axis, int64_t times, dk_tensor *tensor) {
    return repeat(lowering, axis, axis + 1, times, tensor);
}

static dk_status lower_tile(dk_lowering *lowering) {
    dk_tensor *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    dk_list repeats;
    DK_TRY(dk_list_argument(lowering, "repeats", 1, &repeats));
    if (repeats.count != (size_t)y->shape.rank || dk_operand(lowering, 2))
        return dk_fail(DK_ERR_INPUT, "it needs a number of repeats for each axis");
    for (int axis = 0; axis < y->shape.rank; axis++)
        DK_TRY(repeat(lowering, axis, axis, repeats.items[axis], y));
    return DK_OK;
}

const dk_operator dk_slicing_operators[] = {
    {"Expand", lower_expand, 2, DK_DATA_FIRST, 0},
    {"Slice", lower_slice, 1, DK_DATA_FIRST, 0},
    {"Split", lower_split, 1, DK_DATA_FIRST, 0},
    {"Tile", lower_tile, 2, DK_DATA_FIRST, 0},
    {0},
};
