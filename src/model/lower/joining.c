/* Operators that lengthen axes: Concat and Pad. */
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

static dk_status concat_constants(dk_lowering *lowering, const dk_tensor *parts, size_t count,
                                  int axis, const dk_shape *shape, dk_tensor *y) {
    char *to = NULL;
    DK_TRY(dk_constant_new(lowering, shape, parts->integer, y, &to));
    const size_t rows = (size_t)dk_shape_product(shape, 0, axis);
    for (size_t i = 0; i < count; i++) {
        const dk_tensor *part = &parts[i];
        if (dk_elements(part) == 0)
            continue;
        const size_t row_bytes = dk_elements(y) / rows * dk_element_size(y);
        const size_t bytes = dk_elements(part) / rows * dk_element_size(y);
        for (size_t row = 0; row < rows; row++)
            memcpy(to + row * row_bytes, (const char *)part->data + row * bytes, bytes);
        to += bytes;
    }
    return DK_OK;
}

static dk_status concat_activations(dk_lowering *lowering, const dk_tensor *parts, size_t count,
                                    int axis, const dk_shape *shape, const dk_tensor *lead,
                                    dk_tensor *y) {
    DK_TRY(dk_keep_samples_apart(lowering, lead, 1U << axis));
    const dk_order order = dk_stored_order(lowering, lead);
    dk_draft_step step = {.node.op = DK_OP_CONCAT};
    DK_TRY(dk_arena_take(&lowering->draft->arena, count, sizeof(int), &step.node.inputs));
    for (size_t i = 0; i < count; i++) {
        dk_tensor part = parts[i];
        if (dk_elements(&part) == 0)
            continue;
        DK_TRY(dk_align_batch(lowering, lead->batch, &part));
        DK_TRY(dk_store(lowering, &part, order, &step.node.inputs[step.node.input_count++]));
    }
    *y = (dk_tensor){.shape = *shape, .batch = lead->batch};
    const dk_shape sample = dk_sample_shape(lowering, y);
    const dk_shape stored = dk_shape_in_order(&sample, order);
    step.node.concat_outer =
        (size_t)dk_shape_product(&stored, 0, dk_order_inverse(shape->rank, order).axes[axis]);
    return dk_emit(lowering, &step, order, y);
}

dk_status dk_lower_concat(dk_lowering *lowering, const dk_tensor *parts, size_t count, int axis,
                          dk_tensor *y) {
    const dk_tensor *first = parts, *largest_activation = NULL;
    if (count == 1) {
        *y = *first;
        return DK_OK;
    }
    dk_shape shape = first->shape;
    shape.dims[axis] = 0;
    for (size_t i = 0; i < count; i++) {
        const dk_tensor *part = &parts[i];
        dk_shape others = part->shape;
        others.dims[axis] = shape.dims[axis];
        if (!dk_shape_equal(&others, &shape) || !dk_whole_type(part) != !dk_whole_type(first))
            return dk_fail(DK_ERR_INPUT, "its inputs %s and %s differ in shape or type",
                           dk_shape_format(&first->shape).text, dk_shape_format(&part->shape).text);
        shape.dims[axis] += part->shape.dims[axis];
        if (!part->data &&
            (!largest_activation || dk_elements(part) > dk_elements(largest_activation)))
            largest_activation = part;
    }
    DK_TRY(dk_check_shape(&shape));
    return largest_activation
               ? concat_activations(lowering, parts, count, axis, &shape, largest_activation, y)
               : concat_constants(lowering, parts, count, axis, &shape, y);
}

static dk_status lower_concat(dk_lowering *lowering) {
    const size_t count = lowering->call->node->n_input;
    DK_AUTO_FREE dk_tensor *parts = dk_alloc(count, sizeof *parts);
    if (!parts)
        return dk_fail_memory();
    for (size_t i = 0; i < count; i++)
        parts[i] = *dk_operand(lowering, i);
    int axis = 0;
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", 1),
                           dk_operand(lowering, 0)->shape.rank, &axis));
    return dk_lower_concat(lowering, parts, count, axis, dk_result(lowering, 0));
}

typedef struct padding {
    int64_t before[DK_MAX_RANK], after[DK_MAX_RANK];
    unsigned mask; /* the axes that change */
} padding;

static dk_status read_pads(dk_lowering *lowering, int rank, padding *pads) {
    dk_list amounts, given_axes;
    dk_order axes;
    unsigned named = 0;
    DK_TRY(dk_list_argument(lowering, "pads", 1, &amounts));
    DK_TRY(dk_list_argument(lowering, "axes", 3, &given_axes));
    DK_TRY(dk_resolve_axes(given_axes, rank, &axes, &named));
    const size_t count = given_axes.given ? given_axes.count : (size_t)rank;
    if (amounts.count != 2 * count)
        return dk_fail(DK_ERR_INPUT, "it has %zu pads for %zu axes", amounts.count, count);
    *pads = (padding){0};
    for (size_t i = 0; i < amounts.count; i++) {
        const int64_t amount = amounts.items[i];
        const int axis = axes.axes[i < count ? i : i - count];
        if (amount < INT32_MIN || amount > INT32_MAX)
            return dk_fail(DK_ERR_INPUT, "one of its pads is too large");
        (i < count ? pads->before : pads->after)[axis] = amount;
        pads->mask |= (unsigned)(amount != 0) << axis;
    }
    return DK_OK;
}

static dk_status check_pad(dk_pad_mode mode, int64_t before, int64_t after, int64_t length) {
    if (DK_MIN(before, 0) + DK_MIN(after, 0) + length <= 0)
        return dk_fail(DK_ERR_INPUT, "it crops away all of its input");
    if (mode == DK_PAD_CONSTANT)
        return DK_OK;
    if (DK_MIN(before, after) < 0 && DK_MAX(before, after) > 0)
        return dk_fail(DK_ERR_INPUT, "only the constant mode can both crop and pad one axis");
    if (mode == DK_PAD_REFLECT && DK_MAX(before, after) >= length)
        return dk_fail(DK_ERR_INPUT, "it reflects more than the length of its input");
    return DK_OK;
}

static dk_status pad(dk_lowering *lowering, dk_pad_mode mode, float fill, const padding *pads,
                     dk_order order, dk_tensor *y) {
    int input = DK_NO_VALUE;
    dk_draft_step step = {
        .node = {DK_OP_PAD, .inputs = &input, .input_count = 1, .pad = {mode, fill, {0}}}};
    DK_TRY(dk_store(lowering, y, order, &input));
    const dk_shape from = dk_sample_shape(lowering, y);
    for (int place = 0; place < from.rank; place++) {
        const int axis = order.axes[place];
        DK_TRY(check_pad(mode, pads->before[axis], pads->after[axis], y->shape.dims[axis]));
        step.node.pad.before[place] = pads->before[axis];
        y->shape.dims[axis] += pads->before[axis] + pads->after[axis];
    }
    const dk_shape to = dk_sample_shape(lowering, y);
    const dk_shape stored = dk_shape_in_order(&to, order);
    step.operand_shapes[0] = dk_shape_in_order(&from, order);
    return dk_emit_shaped(lowering, &step, &stored, order, y);
}

dk_status dk_lower_zero_pad(dk_lowering *lowering, int axis, int64_t before, int64_t after,
                            dk_order order, dk_tensor *tensor) {
    padding pads = {0};
    pads.before[axis] = before;
    pads.after[axis] = after;
    return before || after ? pad(lowering, DK_PAD_CONSTANT, 0, &pads, order, tensor) : DK_OK;
}

static dk_status lower_pad(dk_lowering *lowering) {
    static const char *const modes[] = {"constant", "reflect", "edge", "wrap", NULL};
    const dk_tensor *x = dk_operand(lowering, 0);
    dk_tensor *y = dk_result(lowering, 0);
    const int rank = x->shape.rank;
    padding pads;
    DK_TRY(read_pads(lowering, rank, &pads));
    *y = *x;
    if (!pads.mask)
        return DK_OK;
    DK_TRY(dk_require_elements(x));
    DK_TRY(dk_keep_samples_apart(lowering, x, pads.mask));

    int mode = DK_PAD_CONSTANT;
    float fill = 0;
    DK_TRY(dk_choice_attribute(lowering, "mode", modes, &mode));
    DK_TRY(dk_float_argument(lowering, "value", 2, &fill));
    /* A padded image usually feeds a convolution or pool, so store it channels-last. */
    const bool is_border = rank == 4 && pads.mask == (1U << 2 | 1U << 3);
    const dk_order order = is_border ? dk_order_moving_last(rank, 1) : dk_stored_order(lowering, x);
    return pad(lowering, (dk_pad_mode)mode, fill, &pads, order, y);
}

const dk_operator dk_joining_operators[] = {
    {"Concat", lower_concat, 1, DK_DATA_ANYWHERE, 0},
    {"Pad", lower_pad, 1, DK_DATA_FIRST, 0},
    {0},
};
