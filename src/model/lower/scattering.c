/* Scatters to constant indices: each row of the result looks up its update, if it has one. */
#include "base/memory.h"
#include "model/lower/lowering.h"

#define MOST_UPDATES_OF_A_ROW 256
#define TAKEN (-1)

enum { REPLACE, ADD, MULTIPLY, MAXIMUM, MINIMUM };

/* Takes one waiting update for each row that has any: the last if it replaces the others. */
static size_t take_round(const dk_lowering *lowering, int reduction, dk_tensor *places, size_t rows,
                         int64_t *sources, int64_t *updated) {
    int64_t *at = (int64_t *)places->data;
    const size_t count = dk_elements(places), batch = (size_t)lowering->batch;
    size_t waiting = 0;
    /* A row without an update reads one of its own sample, so that samples stay apart. */
    for (size_t row = 0; row < rows; row++) {
        sources[row] = (int64_t)(row * batch / rows * (count / batch));
        updated[row] = false;
    }
    for (size_t i = 0; i < count; i++) {
        if (at[i] == TAKEN)
            continue;
        if (updated[at[i]] && reduction != REPLACE) {
            waiting++;
            continue;
        }
        sources[at[i]] = (int64_t)i;
        updated[at[i]] = true;
        at[i] = TAKEN;
    }
    return waiting;
}

static dk_status scatter(dk_lowering *lowering, int axes, dk_tensor *places) {
    static const char *const reductions[] = {"none", "add", "mul", "max", "min", NULL};
    static const dk_binary_kind kinds[] = {[ADD] = DK_BINARY_ADD,
                                           [MULTIPLY] = DK_BINARY_MULTIPLY,
                                           [MAXIMUM] = DK_BINARY_MAX,
                                           [MINIMUM] = DK_BINARY_MIN};
    const dk_tensor *x = dk_operand(lowering, 0);
    dk_tensor updates = *dk_operand(lowering, 2), *y = dk_result(lowering, 0);
    const int64_t rows = dk_shape_product(&x->shape, 0, axes), count = (int64_t)dk_elements(places);
    const int64_t width = dk_shape_product(&x->shape, axes, x->shape.rank);
    const int type = dk_whole_type(x->data ? &updates : x);
    int reduction = REPLACE;
    DK_TRY(dk_choice_attribute(lowering, "reduction", reductions, &reduction));
    if ((int64_t)dk_elements(&updates) != count * width ||
        !dk_whole_type(x) != !dk_whole_type(&updates))
        return dk_fail(DK_ERR_INPUT, "its updates of shape %s do not fit its indices and data",
                       dk_shape_format(&updates.shape).text);
    *y = *x;
    if (count * width == 0)
        return DK_OK;
    DK_TRY(dk_reshape(lowering, &updates, &(dk_shape){2, {count, width}}, &updates));
    DK_TRY(dk_reshape(lowering, x, &(dk_shape){2, {rows, width}}, y));
    for (size_t round = 0, waiting = 1; waiting > 0; round++) {
        if (round == MOST_UPDATES_OF_A_ROW)
            return dk_fail(DK_ERR_INPUT, "it is past the limit of %d updates of one element",
                           MOST_UPDATES_OF_A_ROW);
        dk_tensor choice[3] = {[2] = *y}, from;
        int64_t *sources = NULL, *updated = NULL;
        DK_TRY(dk_constant_new(lowering, &(dk_shape){1, {rows}}, true, &from, &sources));
        DK_TRY(dk_constant_new(lowering, &(dk_shape){2, {rows, 1}}, true, &choice[0], &updated));
        waiting = take_round(lowering, reduction, places, (size_t)rows, sources, updated);
        DK_TRY(dk_gather_places(lowering, &updates, 1, &from, &choice[1]));
        choice[1].whole_type = type;
        if (reduction != REPLACE)
            DK_TRY(dk_lower_binary(lowering, kinds[reduction], y, &choice[1], &choice[1]));
        choice[1].whole_type = type;
        DK_TRY(dk_lower_formula(lowering, DK_FORMULA_SELECT, choice, 3, y));
        y->whole_type = type;
        if (waiting && type && !y->data && !dk_is_wide(lowering, y))
            DK_TRY(dk_require_whole(lowering, -DK_LARGEST_WHOLE, DK_LARGEST_WHOLE, y));
    }
    return dk_reshape(lowering, y, &x->shape, y);
}

static dk_status lower_scatter_elements(dk_lowering *lowering) {
    const dk_shape *shape = &dk_operand(lowering, 0)->shape;
    dk_tensor places;
    DK_TRY(dk_places_of_elements(lowering, shape, dk_operand(lowering, 1), &places));
    return scatter(lowering, shape->rank, &places);
}

static dk_status lower_scatter_nd(dk_lowering *lowering) {
    dk_tensor places;
    int axes = 0;
    DK_TRY(dk_places_of_tuples(lowering, &dk_operand(lowering, 0)->shape, dk_operand(lowering, 1),
                               0, &axes, &places));
    return scatter(lowering, axes, &places);
}

const dk_operator dk_scattering_operators[] = {
    {"Scatter", lower_scatter_elements, 3, DK_DATA_BUT_SECOND, 0},
    {"ScatterElements", lower_scatter_elements, 3, DK_DATA_BUT_SECOND, 0},
    {"ScatterND", lower_scatter_nd, 3, DK_DATA_BUT_SECOND, 0},
    {0},
};
