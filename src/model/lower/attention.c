/* Products that stay on the trusted side. Attention is spelled out as exporters spell it, and
 * fuse/attention.c makes one step of either. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

/* The result's rows go where the second operand's are. So when that holds the values of heads that
 * lie side by side, the heads' results do too, as the next layer wants them. */
static dk_order order_of_result(const dk_walk *b) {
    const int last = b->shape.rank - 1;
    const dk_order order = dk_walk_storage_order(b);
    for (int axis = 0; axis <= last; axis++)
        if (b->shape.dims[axis] > 1 && b->strides[axis] == 0)
            return DK_PLAIN_ORDER;
    return order.axes[last] == last && b->shape.dims[last - 1] > 1 ? order : DK_PLAIN_ORDER;
}

static dk_status multiply_stacks(dk_lowering *lowering, dk_tensor operands[2], dk_tensor *y) {
    const int rank = operands[0].shape.rank;
    const unsigned matrix = 3U << (rank - 2);
    const dk_shape stacks[2] = {dk_shape_without(&operands[0].shape, matrix),
                                dk_shape_without(&operands[1].shape, matrix)};
    *y = (dk_tensor){.batch = operands[operands[0].data != NULL].batch};
    DK_TRY(dk_broadcast_shapes(&stacks[0], &stacks[1], &y->shape));
    y->shape.rank = rank;
    y->shape.dims[rank - 2] = operands[0].shape.dims[rank - 2];
    y->shape.dims[rank - 1] = operands[1].shape.dims[rank - 1];
    DK_TRY(dk_keep_samples_apart(lowering, y, matrix));

    const dk_shape sample = dk_sample_shape(lowering, y);
    int inputs[2];
    dk_draft_step step = {.node = {DK_OP_MATMUL, .inputs = inputs, .input_count = 2}};
    DK_TRY(dk_arena_take(&lowering->draft->arena, 1, sizeof(dk_matmul_params), &step.node.matmul));
    dk_matmul_params *params = step.node.matmul;
    *params = (dk_matmul_params){.stack = dk_shape_without(&sample, matrix),
                                 .rows = (size_t)sample.dims[rank - 2],
                                 .terms = (size_t)operands[0].shape.dims[rank - 1],
                                 .columns = (size_t)sample.dims[rank - 1],
                                 .scale = 1};
    dk_walk walk;
    for (int side = 0; side < 2; side++) {
        DK_TRY(dk_align_batch(lowering, y->batch, &operands[side]));
        DK_TRY(dk_store_strided(lowering, &operands[side], &inputs[side], &walk));
        for (int axis = 0; axis < rank - 2; axis++) {
            walk.strides[axis] *= walk.shape.dims[axis] > 1;
            walk.shape.dims[axis] = sample.dims[axis];
        }
        params->reads[side] = dk_walk_strides(&walk);
    }
    DK_TRY(dk_emit(lowering, &step, order_of_result(&walk), y));
    params->write = dk_walk_strides(&y->walk);
    return DK_OK;
}

dk_status dk_lower_stacked_product(dk_lowering *lowering, const dk_tensor *a, const dk_tensor *b,
                                   dk_tensor *y) {
    const int ranks[2] = {a->shape.rank, b->shape.rank};
    if (!ranks[0] || !ranks[1] || !dk_elements(a) || !dk_elements(b) ||
        a->shape.dims[ranks[0] - 1] != b->shape.dims[DK_MAX(ranks[1] - 2, 0)])
        return dk_fail(DK_ERR_INPUT, "the shapes %s and %s cannot be multiplied",
                       dk_shape_format(&a->shape).text, dk_shape_format(&b->shape).text);
    const int rank = DK_MAX(DK_MAX(ranks[0], ranks[1]), 2);
    dk_tensor column = *b;
    if (ranks[1] == 1)
        DK_TRY(dk_reshape(lowering, b, &(dk_shape){2, {b->shape.dims[0], 1}}, &column));
    dk_tensor operands[2] = {dk_with_rank(a, rank), dk_with_rank(&column, rank)};
    DK_TRY(multiply_stacks(lowering, operands, y));
    /* A vector leaves no axis behind. */
    const unsigned gone = (unsigned)(ranks[0] == 1) << (rank - 2) | (unsigned)(ranks[1] == 1)
                                                                        << (rank - 1);
    const dk_shape shape = dk_shape_without(&y->shape, gone);
    return gone ? dk_reshape(lowering, y, &shape, y) : DK_OK;
}

static const dk_order swap_heads = {{0, 2, 1, 3}};

/* To [batch][heads][tokens][size]. */
static dk_status split_heads(dk_lowering *lowering, size_t operand, dk_tensor *x) {
    *x = *dk_operand(lowering, operand);
    DK_TRY(dk_require_activation(x));
    if (x->shape.rank == 4)
        return DK_OK;
    const int64_t heads = dk_int_attribute(lowering, operand ? "kv_num_heads" : "q_num_heads", 0);
    const int64_t *dims = x->shape.dims;
    if (x->shape.rank != 3 || heads < 1 || dims[2] % heads)
        return dk_fail(DK_ERR_INPUT, "the shape %s does not split into its heads",
                       dk_shape_format(&x->shape).text);
    DK_TRY(dk_reshape(lowering, x, &(dk_shape){4, {dims[0], dims[1], heads, dims[2] / heads}}, x));
    return dk_transpose(lowering, x, swap_heads, x);
}

/* Leaves `mask` undefined if there is none. */
static dk_status additive_mask(dk_lowering *lowering, const dk_shape *scores, dk_tensor *mask) {
    dk_tensor choice[3];
    DK_TRY(dk_constant_number(lowering, 0, &choice[1]));
    DK_TRY(dk_constant_number(lowering, -INFINITY, &choice[2]));
    *mask = dk_operand(lowering, 3) ? *dk_operand(lowering, 3) : (dk_tensor){0};
    if (mask->defined && mask->shape.rank &&
        mask->shape.dims[mask->shape.rank - 1] != scores->dims[3])
        return dk_fail(DK_ERR_INPUT, "its mask must have a column for each key");
    if (dk_whole_type(mask) == DK_TYPE_BOOL) {
        choice[0] = *mask;
        DK_TRY(dk_lower_formula(lowering, DK_FORMULA_SELECT, choice, 3, mask));
    }
    /* An integer mask is added to the scores, like a float one. */
    DK_TRY(dk_constant_as_floats(lowering, mask));
    mask->whole_type = 0;
    if (!dk_int_attribute(lowering, "is_causal", 0))
        return DK_OK;
    DK_TRY(dk_triangle(lowering, scores->dims[2], scores->dims[3], 0, false, &choice[0]));
    if (mask->defined)
        choice[1] = *mask;
    return dk_lower_formula(lowering, DK_FORMULA_SELECT, choice, 3, mask);
}

static dk_status check_attention(dk_lowering *lowering) {
    static const char *const known[] = {"is_causal", "kv_num_heads",          "q_num_heads",
                                        "scale",     "qk_matmul_output_mode", "softmax_precision"};
    const Onnx__NodeProto *node = lowering->call->node;
    for (size_t i = 4; i < node->n_input; i++)
        if (dk_operand(lowering, i))
            return dk_fail(DK_ERR_INPUT, "a cache of past keys and values is not supported");
    for (size_t i = 0; i < node->n_attribute; i++) {
        const Onnx__AttributeProto *attribute = node->attribute[i];
        const bool is_window = strstr(dk_onnx_text(attribute->name), "_window_size") != NULL;
        bool harmless = attribute->f == 0 && attribute->i == (is_window ? -1 : 0);
        for (size_t j = 0; j < DK_COUNT(known); j++)
            harmless |= strcmp(known[j], dk_onnx_text(attribute->name)) == 0;
        if (!harmless)
            return dk_fail(DK_ERR_INPUT, "its attribute %.50s is not supported",
                           dk_onnx_text(attribute->name));
    }
    return DK_OK;
}

static dk_status lower_attention(dk_lowering *lowering) {
    dk_tensor q, k, v, scores, mask;
    DK_TRY(check_attention(lowering));
    DK_TRY(split_heads(lowering, 0, &q));
    DK_TRY(split_heads(lowering, 1, &k));
    DK_TRY(split_heads(lowering, 2, &v));
    DK_TRY(dk_transpose(lowering, &k, (dk_order){{0, 1, 3, 2}}, &k));
    DK_TRY(dk_lower_stacked_product(lowering, &q, &k, &scores));
    const float scale = dk_float_attribute(lowering, "scale", 1 / sqrtf((float)q.shape.dims[3]));
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_MULTIPLY, scale, &scores));
    DK_TRY(additive_mask(lowering, &scores.shape, &mask));
    if (mask.defined)
        DK_TRY(dk_lower_binary(lowering, DK_BINARY_ADD, &scores, &mask, &scores));
    if (scores.shape.rank != 4)
        return dk_fail(DK_ERR_INPUT, "its mask has more than 4 axes");
    DK_TRY(dk_lower_softmax(lowering, (dk_softmax_params){.zero_if_masked = true}, 3, &scores));
    dk_tensor *y = dk_result(lowering, 0);
    DK_TRY(dk_lower_stacked_product(lowering, &scores, &v, y));
    if (dk_operand(lowering, 0)->shape.rank == 4)
        return DK_OK;
    DK_TRY(dk_transpose(lowering, y, swap_heads, y));
    const int64_t *dims = y->shape.dims;
    return dk_reshape(lowering, y, &(dk_shape){3, {dims[0], dims[1], dims[2] * dims[3]}}, y);
}

const dk_operator dk_attention_operators[] = {
    {"Attention", lower_attention, 3, DK_DATA_OPTIONALS, 0},
    {0},
};
