/* Operators of two or more operands that broadcast. */
#include <float.h>
#include <math.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

static double select_real(bool condition, double yes, double no) {
    return condition ? yes : no;
}

static double fold_reals(dk_binary_kind kind, double a, double b) {
    DK_RETURN_BINARY(kind, a, b, pow(a, b), select_real);
}

static bool truncate_real(double real, int64_t *result) {
    *result = fabs(real) < 0x1p63 ? (int64_t)real : 0;
    return fabs(real) < 0x1p63;
}

static bool is_exact(dk_binary_kind kind) {
    return kind != DK_BINARY_POWER && kind != DK_BINARY_PRELU;
}

static dk_status fold(dk_lowering *lowering, dk_binary_kind kind, const dk_tensor *left,
                      const dk_tensor *right, dk_tensor *result) {
    dk_shape shape;
    dk_tensor a, b;
    DK_TRY(dk_broadcast_shapes(&left->shape, &right->shape, &shape));
    DK_TRY(dk_constant_broadcast(lowering, left, &shape, &a));
    DK_TRY(dk_constant_broadcast(lowering, right, &shape, &b));
    void *data = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, a.integer, result, &data));
    const size_t count = dk_shape_elements(&shape);
    for (size_t i = 0; i < count; i++) {
        const double real = fold_reals(kind, dk_number_at(&a, i), dk_number_at(&b, i));
        if (!result->integer) {
            ((float *)data)[i] = (float)real;
            continue;
        }
        int64_t *whole = (int64_t *)data + i;
        if (a.integer && b.integer && is_exact(kind)
                ? !dk_binary_of_integers(kind, dk_integers(&a)[i], dk_integers(&b)[i], whole)
                : !truncate_real(real, whole))
            return dk_fail(DK_ERR_INPUT, "its integers overflow or divide by zero");
    }
    return DK_OK;
}

/* A bound may be infinite, and a mask adds minus infinity. */
static dk_status prepare_constant(dk_lowering *lowering, dk_binary_kind kind, dk_tensor *constant) {
    DK_TRY(dk_constant_as_floats(lowering, constant));
    const bool is_bound = kind == DK_BINARY_MAX || kind == DK_BINARY_MIN;
    const float least = is_bound || kind == DK_BINARY_ADD ? -INFINITY : -FLT_MAX;
    const float most = is_bound ? INFINITY : FLT_MAX;
    const size_t count = dk_elements(constant);
    for (size_t i = 0; i < count; i++)
        if (!(dk_floats(constant)[i] >= least && dk_floats(constant)[i] <= most))
            return dk_fail(DK_ERR_INPUT, "it has NaN or infinite weights; export the model from a "
                                         "good checkpoint");
    return DK_OK;
}

/* The axes of `shape` at which `output` is longer than 1, and the last. */
static dk_shape beside_output(const dk_shape *shape, const dk_shape *output) {
    dk_shape kept = {.rank = 0};
    for (int axis = 0; axis < output->rank; axis++)
        if (output->dims[axis] != 1 || axis == output->rank - 1)
            kept.dims[kept.rank++] = shape->dims[axis];
    return kept;
}

dk_status dk_lower_binary(dk_lowering *lowering, dk_binary_kind kind, const dk_tensor *a,
                          const dk_tensor *b, dk_tensor *result) {
    if (a->data && b->data)
        return fold(lowering, kind, a, b, result);
    const dk_tensor both[] = {*a, *b};
    if (is_exact(kind) && dk_are_wide(lowering, both, 2))
        return dk_lower_wide(lowering, (dk_integer_params){.is_binary = true, .binary = kind}, both,
                             2, dk_whole_type(a->data ? b : a), result);
    if (kind == DK_BINARY_DIVIDE && dk_whole_type(a))
        return dk_lower_formula(lowering, DK_FORMULA_QUOTIENT, both, 2, result);
    dk_tensor y = {0};
    DK_TRY(dk_broadcast_shapes(&a->shape, &b->shape, &y.shape));
    const int rank = DK_MAX(y.shape.rank, 1);
    const dk_shape given = y.shape;
    if (given.rank == 0)
        y.shape = (dk_shape){1, {1}};
    dk_tensor operands[2] = {dk_with_rank(a, rank), dk_with_rank(b, rank)};
    /* The result takes the layout of the larger activation, which then need not be copied. */
    const dk_tensor *lead = &operands[a->data || (!b->data && dk_elements(b) > dk_elements(a))];
    const dk_order order = dk_stored_order(lowering, lead);
    y.batch = lead->batch;
    const dk_shape sample = dk_sample_shape(lowering, &y);
    const dk_shape output = dk_shape_in_order(&sample, order);

    int inputs[2];
    dk_draft_step step = {
        .node = {DK_OP_BINARY, .inputs = inputs, .input_count = 2, .binary = kind}};
    for (int side = 0; side < 2; side++) {
        dk_tensor *operand = &operands[side];
        if (operand->data)
            DK_TRY(prepare_constant(lowering, kind, operand));
        DK_TRY(dk_align_batch(lowering, y.batch, operand));
        DK_TRY(dk_store(lowering, operand, order, &inputs[side]));
        const dk_shape own = dk_sample_shape(lowering, operand);
        const dk_shape ordered = dk_shape_in_order(&own, order);
        step.operand_shapes[side] = beside_output(&ordered, &output);
    }
    DK_TRY(dk_emit(lowering, &step, order, &y));
    *result = y;
    result->shape = given;
    return DK_OK;
}

dk_status dk_lower_with_number(dk_lowering *lowering, dk_binary_kind kind, float number,
                               dk_tensor *tensor) {
    dk_tensor constant;
    DK_TRY(dk_constant_number(lowering, number, &constant));
    return dk_lower_binary(lowering, kind, tensor, &constant, tensor);
}

/* Also Sum, Max and Min, which take any number of operands. */
static dk_status lower_chain(dk_lowering *lowering) {
    dk_tensor *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    for (size_t i = 1; i < lowering->call->node->n_input; i++) {
        dk_tensor operand = *dk_operand(lowering, i);
        DK_TRY(dk_broadcast_as_of_old(lowering, y, &operand));
        DK_TRY(dk_lower_binary(lowering, (dk_binary_kind)lowering->variant, y, &operand, y));
    }
    return DK_OK;
}

static dk_status lower_mean(dk_lowering *lowering) {
    DK_TRY(lower_chain(lowering));
    return dk_lower_with_number(lowering, DK_BINARY_DIVIDE, (float)lowering->call->node->n_input,
                                dk_result(lowering, 0));
}

const dk_operator dk_arithmetic_operators[] = {
    {"Add", lower_chain, 2, DK_DATA_ANYWHERE, DK_BINARY_ADD},
    {"Div", lower_chain, 2, DK_DATA_ANYWHERE, DK_BINARY_DIVIDE},
    {"Max", lower_chain, 1, DK_DATA_ANYWHERE, DK_BINARY_MAX},
    {"Mean", lower_mean, 1, DK_DATA_ANYWHERE, DK_BINARY_ADD},
    {"Min", lower_chain, 1, DK_DATA_ANYWHERE, DK_BINARY_MIN},
    {"Mul", lower_chain, 2, DK_DATA_ANYWHERE, DK_BINARY_MULTIPLY},
    {"PRelu", lower_chain, 2, DK_DATA_ANYWHERE, DK_BINARY_PRELU},
    {"Pow", lower_chain, 2, DK_DATA_ANYWHERE, DK_BINARY_POWER},
    {"Sub", lower_chain, 2, DK_DATA_ANYWHERE, DK_BINARY_SUBTRACT},
    {"Sum", lower_chain, 1, DK_DATA_ANYWHERE, DK_BINARY_ADD},
    {0},
};
