/* Comparisons, logic, rounding and choices: the operators that are one dk_formula. */
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

static dk_status fold(dk_lowering *lowering, dk_formula formula, dk_tensor *operands, int count,
                      dk_tensor *y) {
    const dk_shape shape = y->shape;
    bool integers = true;
    for (int i = 0; i < count; i++) {
        DK_TRY(dk_constant_broadcast(lowering, &operands[i], &shape, &operands[i]));
        integers &= operands[i].integer;
    }
    void *data = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, integers || formula >= DK_FORMULA_EQUAL, y, &data));
    const size_t total = dk_elements(y);
    for (size_t at = 0; at < total; at++) {
        double reals[3] = {0};
        int64_t wholes[3] = {0};
        for (int i = 0; i < count; i++) {
            reals[i] = dk_number_at(&operands[i], at);
            wholes[i] = integers ? dk_integers(&operands[i])[at] : 0;
        }
        const double real = dk_formula_apply(formula, reals[0], reals[1], reals[2]);
        if (!y->integer)
            ((float *)data)[at] = (float)real;
        else if (!integers)
            ((int64_t *)data)[at] = (int64_t)real;
        else if (!dk_formula_of_integers(formula, wholes, (int64_t *)data + at))
            return dk_fail(DK_ERR_INPUT, "its integers overflow or divide by zero");
    }
    return DK_OK;
}

dk_permute_params dk_broadcast_read(const dk_lowering *lowering, const dk_tensor *operand,
                                    dk_order order, const dk_shape *output) {
    const dk_shape own = dk_sample_shape(lowering, operand);
    const dk_shape ordered = dk_shape_in_order(&own, order);
    const dk_walk read = dk_walk_broadcast(&ordered, output);
    return dk_walk_strides(&read);
}

dk_status dk_broadcast_operands(const dk_tensor *given, int count, dk_tensor *operands,
                                const dk_tensor **lead, dk_tensor *y) {
    *y = (dk_tensor){0};
    *lead = NULL;
    for (int i = 0; i < count; i++)
        DK_TRY(dk_broadcast_shapes(&y->shape, &given[i].shape, &y->shape));
    for (int i = 0; i < count; i++) {
        operands[i] = dk_with_rank(&given[i], y->shape.rank);
        if (!given[i].data && (!*lead || dk_elements(&given[i]) >= dk_elements(*lead))) {
            *lead = &operands[i];
            y->batch = operands[i].batch;
        }
    }
    return DK_OK;
}

static dk_status emit(dk_lowering *lowering, dk_formula formula, dk_tensor *operands, int count,
                      const dk_tensor *lead, dk_tensor *y) {
    const dk_order order = dk_stored_order(lowering, lead);
    const dk_shape sample = dk_sample_shape(lowering, y);
    dk_formula_params *params = NULL;
    DK_TRY(dk_arena_take_zeros(&lowering->draft->arena, 1, sizeof *params, &params));
    params->kind = formula;
    params->shape = dk_shape_in_order(&sample, order);
    int inputs[3];
    for (int i = 0; i < count; i++) {
        DK_TRY(dk_align_batch(lowering, y->batch, &operands[i]));
        DK_TRY(dk_store(lowering, &operands[i], order, &inputs[i]));
        params->reads[i] = dk_broadcast_read(lowering, &operands[i], order, &params->shape);
    }
    dk_draft_step step = {
        .node = {DK_OP_FORMULA, .inputs = inputs, .input_count = count, .formula = params}};
    return dk_emit(lowering, &step, order, y);
}

dk_status dk_lower_formula(dk_lowering *lowering, dk_formula formula, const dk_tensor *given,
                           int count, dk_tensor *result) {
    const int choices = formula == DK_FORMULA_SELECT;
    if (dk_are_wide(lowering, given + choices, count - choices)) {
        const int type = dk_whole_type(&given[given[choices].data ? count - 1 : choices]);
        return dk_lower_wide(lowering, (dk_integer_params){.formula.kind = formula}, given, count,
                             formula >= DK_FORMULA_EQUAL ? DK_TYPE_BOOL : type, result);
    }
    dk_tensor y, operands[3];
    const dk_tensor *lead = NULL;
    DK_TRY(dk_broadcast_operands(given, count, operands, &lead, &y));
    DK_TRY(lead ? emit(lowering, formula, operands, count, lead, &y)
                : fold(lowering, formula, operands, count, &y));
    *result = y;
    result->whole_type = formula >= DK_FORMULA_EQUAL ? DK_TYPE_BOOL : 0;
    return DK_OK;
}

static dk_status lower_as(dk_lowering *lowering, dk_formula formula) {
    const int count = lowering->call->definition->required_inputs;
    dk_tensor operands[3] = {*dk_operand(lowering, 0)};
    for (int i = 1; i < count; i++)
        operands[i] = *dk_operand(lowering, (size_t)i);
    if (count == 2)
        DK_TRY(dk_broadcast_as_of_old(lowering, &operands[0], &operands[1]));
    return dk_lower_formula(lowering, formula, operands, count, dk_result(lowering, 0));
}

static dk_status lower_plain(dk_lowering *lowering) {
    return lower_as(lowering, (dk_formula)lowering->variant);
}

static dk_status lower_mod(dk_lowering *lowering) {
    const bool like_c = dk_int_attribute(lowering, "fmod", 0);
    return lower_as(lowering, like_c ? DK_FORMULA_REMAINDER : DK_FORMULA_MODULO);
}

static dk_status lower_where(dk_lowering *lowering) {
    const dk_tensor *yes = dk_operand(lowering, 1), *no = dk_operand(lowering, 2);
    if (!dk_whole_type(yes) != !dk_whole_type(no))
        return dk_fail(DK_ERR_INPUT, "its choices have different types");
    DK_TRY(lower_plain(lowering));
    dk_result(lowering, 0)->whole_type = dk_whole_type(yes->data ? no : yes);
    return DK_OK;
}

/* A matrix of floats: 1 on and above, or on and below, the diagonal, and otherwise 0. */
static dk_status triangle(dk_lowering *lowering, int64_t rows, int64_t columns, int64_t diagonal,
                          bool upper, dk_tensor *mask) {
    float *inside = NULL;
    DK_TRY(dk_constant_new(lowering, &(dk_shape){2, {rows, columns}}, false, mask, &inside));
    for (int64_t row = 0; columns > 0 && row < rows; row++)
        for (int64_t column = 0; column < columns; column++)
            *inside++ = upper ? column - row >= diagonal : column - row <= diagonal;
    return DK_OK;
}

static dk_status lower_trilu(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    const int rank = x->shape.rank;
    dk_list diagonal;
    DK_TRY(dk_list_argument(lowering, "k", 1, &diagonal));
    if (rank < 2 || diagonal.count > 1)
        return dk_fail(DK_ERR_INPUT, "it takes matrices and one diagonal");
    dk_tensor operands[3] = {{0}, *x, dk_constant_over(&(dk_shape){0}, x->integer, NULL)};
    DK_TRY(triangle(lowering, x->shape.dims[rank - 2], x->shape.dims[rank - 1],
                    diagonal.count ? diagonal.items[0] : 0, dk_int_attribute(lowering, "upper", 1),
                    &operands[0]));
    if (x->integer)
        DK_TRY(dk_lower_formula(lowering, DK_FORMULA_NONZERO, operands, 1, operands));
    return dk_lower_formula(lowering, DK_FORMULA_SELECT, operands, 3, dk_result(lowering, 0));
}

const dk_operator dk_logic_operators[] = {
    {"And", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_AND},
    {"Ceil", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_CEIL},
    {"Cos", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_COS},
    {"Equal", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_EQUAL},
    {"Floor", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_FLOOR},
    {"Greater", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_GREATER},
    {"GreaterOrEqual", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_GREATER_OR_EQUAL},
    {"IsNaN", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_IS_NAN},
    {"Less", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_LESS},
    {"LessOrEqual", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_LESS_OR_EQUAL},
    {"Mod", lower_mod, 2, DK_DATA_ANYWHERE, 0},
    {"Not", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_NOT},
    {"Or", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_OR},
    {"Round", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_ROUND},
    {"Sign", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_SIGN},
    {"Sin", lower_plain, 1, DK_DATA_FIRST, DK_FORMULA_SIN},
    {"Trilu", lower_trilu, 1, DK_DATA_FIRST, 0},
    {"Where", lower_where, 3, DK_DATA_ANYWHERE, DK_FORMULA_SELECT},
    {"Xor", lower_plain, 2, DK_DATA_ANYWHERE, DK_FORMULA_XOR},
    {0},
};
