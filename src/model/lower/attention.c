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
    const dk_order order = order_of_result(&walk);
    const dk_walk written = dk_walk_over_stored(&sample, order);
    params->write = dk_walk_strides(&written);
    return dk_emit(lowering, &step, order, y);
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
static dk_status split_heads(dk_lowering *lowering, size_t operand, const char *count,
                             dk_tensor *x) {
    *x = *dk_operand(lowering, operand);
    DK_TRY(dk_require_elements(x));
    if (x->shape.rank == 4)
        return DK_OK;
    const int64_t heads = dk_int_attribute(lowering, count, 0);
    const int64_t *dims = x->shape.dims;
    if (x->shape.rank != 3 || heads < 1 || dims[2] % heads)
        return dk_fail(DK_ERR_INPUT, "the shape %s does not split into its heads",
                       dk_shape_format(&x->shape).text);
    DK_TRY(dk_reshape(lowering, x, &(dk_shape){4, {dims[0], dims[1], heads, dims[2] / heads}}, x));
    return dk_transpose(lowering, x, swap_heads, x);
}

/* Undoes split_heads. */
static dk_status join_heads(dk_lowering *lowering, dk_tensor *y) {
    if (dk_operand(lowering, 0)->shape.rank == 4)
        return DK_OK;
    DK_TRY(dk_transpose(lowering, y, swap_heads, y));
    const int64_t *dims = y->shape.dims;
    return dk_reshape(lowering, y, &(dk_shape){3, {dims[0], dims[1], dims[2] * dims[3]}}, y);
}

enum { QUERIES, KEYS, VALUES, MASK, PAST_KEYS, PAST_VALUES, KEY_COUNTS };
/* The choices for the fourth output. */
enum { SCALED_SCORES, CAPPED_SCORES, MASKED_SCORES, SHARES };

/* Puts the cache in front of the keys or values, and repeats each head for its group of queries. */
static dk_status read_memory(dk_lowering *lowering, size_t operand, int64_t heads, dk_tensor *x) {
    const dk_tensor *past = dk_operand(lowering, operand - KEYS + PAST_KEYS);
    DK_TRY(split_heads(lowering, operand, "kv_num_heads", x));
    if (past)
        DK_TRY(dk_lower_concat(lowering, (dk_tensor[]){*past, *x}, 2, 2, x));
    *dk_result(lowering, operand) = *x;
    if (heads % x->shape.dims[1])
        return dk_fail(DK_ERR_INPUT, "its query heads do not split into groups of one size");
    return x->shape.dims[1] == 1 ? DK_OK
                                 : dk_lower_repeat(lowering, 1, heads / x->shape.dims[1], x);
}

/* Keeps the mask where `shown`, and makes it minus infinity elsewhere. */
static dk_status hide_others(dk_lowering *lowering, const dk_tensor *shown, dk_tensor *mask) {
    dk_tensor choice[3] = {*shown, *mask};
    if (!mask->defined)
        DK_TRY(dk_constant_number(lowering, 0, &choice[1]));
    DK_TRY(dk_constant_number(lowering, -INFINITY, &choice[2]));
    return dk_lower_formula(lowering, DK_FORMULA_SELECT, choice, 3, mask);
}

static dk_status hide_unless(dk_lowering *lowering, const dk_tensor *keys, dk_formula comparison,
                             dk_tensor bound, int64_t shift, dk_tensor *mask) {
    dk_tensor shown;
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_ADD, (float)shift, &bound));
    DK_TRY(dk_lower_formula(lowering, comparison, (dk_tensor[]){*keys, bound}, 2, &shown));
    return hide_others(lowering, &shown, mask);
}

static dk_status count_from(dk_lowering *lowering, int64_t first, dk_shape shape,
                            dk_tensor *counted) {
    float *numbers = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, false, counted, &numbers));
    for (size_t i = 0; i < dk_shape_elements(&shape); i++)
        numbers[i] = (float)(first + (int64_t)i);
    return DK_OK;
}

/* Hides the keys that are padding, in the future or outside the window. */
static dk_status hide_by_position(dk_lowering *lowering, const dk_shape *scores, dk_tensor *mask) {
    const dk_tensor *past = dk_operand(lowering, PAST_KEYS),
                    *given = dk_operand(lowering, KEY_COUNTS);
    const int64_t rows = scores->dims[2], columns = scores->dims[3];
    const int64_t before = dk_int_attribute(lowering, "left_window_size", -1);
    const int64_t after = dk_int_attribute(lowering, "is_causal", 0)
                              ? 0
                              : dk_int_attribute(lowering, "right_window_size", -1);
    if (!given && before < 0 && after < 0)
        return DK_OK;
    if (rows + columns > DK_LARGEST_WHOLE / 2)
        return dk_fail(DK_ERR_INPUT, "it is past the limit of %d tokens", DK_LARGEST_WHOLE / 2);
    dk_tensor keys, queries;
    DK_TRY(count_from(lowering, 0, (dk_shape){1, {columns}}, &keys));
    DK_TRY(count_from(lowering,
                      past    ? past->shape.dims[2]
                      : given ? -rows
                              : 0,
                      (dk_shape){2, {rows, 1}}, &queries));
    if (given) {
        dk_tensor counts;
        if (past || (int64_t)dk_elements(given) != scores->dims[0])
            return dk_fail(DK_ERR_INPUT,
                           "it takes either past keys or a count of keys for each sample");
        DK_TRY(dk_reshape(lowering, given, &(dk_shape){4, {scores->dims[0], 1, 1, 1}}, &counts));
        DK_TRY(dk_cast_to_floats(lowering, &counts));
        DK_TRY(hide_unless(lowering, &keys, DK_FORMULA_LESS, counts, 0, mask));
        DK_TRY(dk_lower_binary(lowering, DK_BINARY_ADD, &counts, &queries, &queries));
    }
    if (after >= 0)
        DK_TRY(hide_unless(lowering, &keys, DK_FORMULA_LESS_OR_EQUAL, queries, after, mask));
    return before < 0
               ? DK_OK
               : hide_unless(lowering, &keys, DK_FORMULA_GREATER_OR_EQUAL, queries, -before, mask);
}

/* A mask with too few columns hides the remaining keys. */
static dk_status lengthen_mask(dk_lowering *lowering, int64_t columns, dk_tensor *mask) {
    const int last = mask->shape.rank - 1;
    if (last < 0 || mask->shape.dims[last] == columns)
        return DK_OK;
    dk_shape rest = mask->shape;
    rest.dims[last] = columns - rest.dims[last];
    if (rest.dims[last] < 0)
        return dk_fail(DK_ERR_INPUT, "its mask has more columns than there are keys");
    dk_tensor parts[2] = {*mask};
    DK_TRY(dk_constant_number(lowering, -INFINITY, &parts[1]));
    DK_TRY(dk_constant_broadcast(lowering, &parts[1], &rest, &parts[1]));
    return dk_lower_concat(lowering, parts, 2, last, mask);
}

/* Leaves `mask` undefined if there is none. */
static dk_status additive_mask(dk_lowering *lowering, const dk_shape *scores, dk_tensor *mask) {
    const dk_tensor *given = dk_operand(lowering, MASK);
    *mask = (dk_tensor){0};
    if (given && dk_whole_type(given) == DK_TYPE_BOOL) {
        DK_TRY(hide_others(lowering, given, mask));
    } else if (given) {
        /* An integer mask is added to the scores, like a float one. */
        *mask = *given;
        DK_TRY(dk_cast_to_floats(lowering, mask));
    }
    if (given)
        DK_TRY(lengthen_mask(lowering, scores->dims[3], mask));
    return hide_by_position(lowering, scores, mask);
}

static dk_status check_attention(const dk_lowering *lowering) {
    static const char *const known[] = {"is_causal",
                                        "kv_num_heads",
                                        "left_window_size",
                                        "q_num_heads",
                                        "qk_matmul_output_mode",
                                        "right_window_size",
                                        "scale",
                                        "softcap",
                                        "softmax_precision"};
    const Onnx__NodeProto *node = lowering->call->node;
    for (size_t i = 0; i < node->n_attribute; i++) {
        const char *name = dk_onnx_text(node->attribute[i]->name);
        bool found = false;
        for (size_t j = 0; j < DK_COUNT(known); j++)
            found |= strcmp(known[j], name) == 0;
        if (!found)
            return dk_fail(DK_ERR_INPUT, "its attribute %.50s is not supported", name);
    }
    for (size_t i = QUERIES; i <= VALUES; i++)
        if (dk_whole_type(dk_operand(lowering, i)))
            return dk_fail(DK_ERR_INPUT, "its queries, keys and values must be floats");
    return DK_OK;
}

static dk_status weigh_keys(dk_lowering *lowering, const dk_tensor *q, dk_tensor k,
                            dk_tensor *scores) {
    dk_tensor stages[SHARES + 1], mask;
    DK_TRY(dk_transpose(lowering, &k, (dk_order){{0, 1, 3, 2}}, &k));
    DK_TRY(dk_lower_stacked_product(lowering, q, &k, scores));
    const float scale = dk_float_attribute(lowering, "scale", 1 / sqrtf((float)q->shape.dims[3]));
    DK_TRY(dk_lower_with_number(lowering, DK_BINARY_MULTIPLY, scale, scores));
    stages[SCALED_SCORES] = *scores;
    const float cap = dk_float_attribute(lowering, "softcap", 0);
    if (cap > 0) {
        DK_TRY(dk_lower_with_number(lowering, DK_BINARY_DIVIDE, cap, scores));
        DK_TRY(dk_lower_activation(lowering, DK_ACT_TANH, scores));
        DK_TRY(dk_lower_with_number(lowering, DK_BINARY_MULTIPLY, cap, scores));
    }
    stages[CAPPED_SCORES] = *scores;
    DK_TRY(additive_mask(lowering, &scores->shape, &mask));
    if (mask.defined)
        DK_TRY(dk_lower_binary(lowering, DK_BINARY_ADD, scores, &mask, scores));
    if (scores->shape.rank != 4)
        return dk_fail(DK_ERR_INPUT, "its mask has more than 4 axes");
    stages[MASKED_SCORES] = *scores;
    DK_TRY(dk_lower_softmax(lowering, (dk_softmax_params){.zero_if_masked = true}, 3, scores));
    stages[SHARES] = *scores;
    const int64_t stage = dk_int_attribute(lowering, "qk_matmul_output_mode", SCALED_SCORES);
    if (stage < 0 || stage > SHARES)
        return dk_fail(DK_ERR_INPUT, "its qk_matmul_output_mode is not from 0 to 3");
    *dk_result(lowering, 3) = stages[stage];
    return DK_OK;
}

static dk_status lower_attention(dk_lowering *lowering) {
    dk_tensor q, k, v, shares;
    DK_TRY(check_attention(lowering));
    DK_TRY(split_heads(lowering, QUERIES, "q_num_heads", &q));
    DK_TRY(read_memory(lowering, KEYS, q.shape.dims[1], &k));
    DK_TRY(read_memory(lowering, VALUES, q.shape.dims[1], &v));
    DK_TRY(weigh_keys(lowering, &q, k, &shares));
    dk_tensor *y = dk_result(lowering, 0);
    DK_TRY(dk_lower_stacked_product(lowering, &shares, &v, y));
    return join_heads(lowering, y);
}

/* The cosines or sines, as [batch][1][tokens][pairs]. */
static dk_status read_angles(dk_lowering *lowering, size_t operand, int64_t pairs,
                             dk_tensor *angles) {
    const dk_tensor *table = dk_operand(lowering, operand), *positions = dk_operand(lowering, 3);
    *angles = *table;
    if (positions && table->shape.rank == 2)
        DK_TRY(dk_lower_gather(lowering, table, 0, positions, angles));
    const dk_shape shape = angles->shape;
    if (table->shape.rank != (positions ? 2 : 3) || shape.rank != 3 || shape.dims[2] != pairs ||
        dk_whole_type(table))
        return dk_fail(DK_ERR_INPUT, "its cosines and sines do not fit its input");
    return dk_reshape(lowering, angles, &(dk_shape){4, {shape.dims[0], 1, shape.dims[1], pairs}},
                      angles);
}

/* Turns each pair (a, b) by its angle. */
static dk_status turn(dk_lowering *lowering, int64_t pairs, dk_tensor halves[2]) {
    dk_tensor cosines, sines, crossed[2];
    DK_TRY(read_angles(lowering, 1, pairs, &cosines));
    DK_TRY(read_angles(lowering, 2, pairs, &sines));
    for (int i = 0; i < 2; i++)
        DK_TRY(dk_lower_binary(lowering, DK_BINARY_MULTIPLY, &halves[1 - i], &sines, &crossed[i]));
    for (int i = 0; i < 2; i++) {
        DK_TRY(dk_lower_binary(lowering, DK_BINARY_MULTIPLY, &halves[i], &cosines, &halves[i]));
        DK_TRY(dk_lower_binary(lowering, i ? DK_BINARY_ADD : DK_BINARY_SUBTRACT, &halves[i],
                               &crossed[i], &halves[i]));
    }
    return DK_OK;
}

static dk_status lower_rotary_embedding(dk_lowering *lowering) {
    dk_tensor x, *y = dk_result(lowering, 0);
    DK_TRY(split_heads(lowering, 0, "num_heads", &x));
    const int64_t size = x.shape.dims[3],
                  given = dk_int_attribute(lowering, "rotary_embedding_dim", 0);
    const int64_t turned = given ? given : size, pairs = turned / 2;
    const bool interleaved = dk_int_attribute(lowering, "interleaved", 0);
    if (turned < 2 || turned > size || turned % 2 || dk_whole_type(&x))
        return dk_fail(DK_ERR_INPUT, "it turns an even number of floats, at most a head's size");
    dk_tensor halves[2] = {x, x}, parts[2] = {x, x};
    for (int i = 0; i < 2; i++)
        DK_TRY(dk_lower_slice(lowering, 3, interleaved ? i : i * pairs, 1 + interleaved, pairs,
                              &halves[i]));
    DK_TRY(turn(lowering, pairs, halves));
    dk_shape shape = halves->shape;
    shape.dims[shape.rank++] = 1;
    for (int i = 0; i < 2; i++)
        DK_TRY(dk_reshape(lowering, &halves[i], &shape, &halves[i]));
    DK_TRY(dk_lower_concat(lowering, halves, 2, 3 + interleaved, parts));
    shape.rank--;
    shape.dims[3] = turned;
    DK_TRY(dk_reshape(lowering, parts, &shape, parts));
    DK_TRY(dk_lower_slice(lowering, 3, turned, 1, size - turned, &parts[1]));
    DK_TRY(dk_lower_concat(lowering, parts, turned < size ? 2 : 1, 3, y));
    return join_heads(lowering, y);
}

const dk_operator dk_attention_operators[] = {
    {"Attention", lower_attention, 3, DK_DATA_OPTIONALS, 0},
    {"RotaryEmbedding", lower_rotary_embedding, 3, DK_DATA_OPTIONALS, 0},
    {0},
};
