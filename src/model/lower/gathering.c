/* Operators that pick elements by index. */
#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

static dk_status resolve_index(int64_t given, const dk_shape *shape, int axis, int64_t *index) {
    const int64_t length = shape->dims[axis];
    if (given < -length || given >= length)
        return dk_fail(DK_ERR_INPUT, "the index %" PRId64 " is outside axis %d of the shape %s",
                       given, axis, dk_shape_format(shape).text);
    *index = given < 0 ? given + length : given;
    return DK_OK;
}

static dk_status gather_constant(dk_lowering *lowering, const dk_tensor *x, int axis,
                                 const dk_tensor *indices, dk_tensor *y) {
    const dk_shape shape = y->shape;
    char *to = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, x->integer, y, &to));
    const size_t count = dk_elements(indices);
    const size_t bytes =
        (size_t)dk_shape_product(&x->shape, axis + 1, x->shape.rank) * dk_element_size(x);
    const int64_t blocks = dk_elements(y) ? dk_shape_product(&x->shape, 0, axis) : 0;
    for (int64_t block = 0; block < blocks; block++)
        for (size_t i = 0; i < count; i++, to += bytes) {
            const size_t row = (size_t)(block * x->shape.dims[axis] + dk_integers(indices)[i]);
            memcpy(to, (const char *)x->data + row * bytes, bytes);
        }
    return DK_OK;
}

static dk_status describe_bad_index(dk_lowering *lowering, dk_node *node) {
    const char *about = NULL;
    DK_TRY(dk_arena_text(&lowering->draft->arena, &about,
                         "an index outside its table of %zu entries", node->gather.length));
    return dk_describe_bad_value(lowering, about, &node->bad_value_error);
}

dk_status dk_lower_pick(dk_lowering *lowering, const dk_tensor *x, int axis,
                        const dk_tensor *indices, dk_tensor *y) {
    dk_tensor table = *x, at = *indices;
    *y = (dk_tensor){.shape = at.shape, .batch = table.data ? at.batch : table.batch};
    DK_TRY(dk_keep_samples_apart(lowering, y, 1U << axis));
    DK_TRY(dk_align_batch(lowering, y->batch, &table));
    DK_TRY(dk_align_batch(lowering, y->batch, &at));
    int inputs[2];
    dk_order order;
    dk_draft_step step = {.node = {DK_OP_PICK, .inputs = inputs, .input_count = 2}};
    DK_TRY(dk_store_along(lowering, &table, axis, &order, &inputs[0], &step.node.gather));
    DK_TRY(dk_store(lowering, &at, order, &inputs[1]));
    DK_TRY(describe_bad_index(lowering, &step.node));
    return dk_emit(lowering, &step, order, y);
}

static dk_status look_up(dk_lowering *lowering, const dk_tensor *x, int axis,
                         const dk_tensor *indices, dk_tensor *y) {
    DK_TRY(dk_keep_samples_apart(lowering, x, indices->data ? 1U << axis : ~0U));
    if (dk_elements(x) == 0)
        return dk_fail(DK_ERR_INPUT, "its table is empty");
    y->batch = indices->data ? x->batch : indices->batch;
    if (y->batch.axis != DK_NO_AXIS && !indices->data)
        y->batch.axis += axis;
    else if (y->batch.axis > axis)
        y->batch.axis += indices->shape.rank - 1;
    int inputs[2];
    DK_TRY(dk_store(lowering, x, DK_PLAIN_ORDER, &inputs[0]));
    DK_TRY(dk_store(lowering, indices, DK_PLAIN_ORDER, &inputs[1]));
    const dk_shape table = dk_sample_shape(lowering, x);
    dk_draft_step step = {.node = {DK_OP_GATHER, .inputs = inputs, .input_count = 2}};
    step.node.gather =
        (dk_axis){(size_t)dk_shape_product(&table, 0, axis), (size_t)table.dims[axis],
                  (size_t)dk_shape_product(&table, axis + 1, table.rank)};
    DK_TRY(describe_bad_index(lowering, &step.node));
    return dk_emit(lowering, &step, DK_PLAIN_ORDER, y);
}

/* Constant indices must not be negative. The caller has set the shape of `y`. */
static dk_status gather(dk_lowering *lowering, const dk_tensor *x, int axis,
                        const dk_tensor *indices, dk_tensor *y) {
    if (x->data && indices->data)
        return gather_constant(lowering, x, axis, indices, y);
    const int64_t *at = dk_integers(indices);
    const size_t count = dk_elements(indices);
    bool even = at && count > 0;
    for (size_t i = 2; even && i < count; i++)
        even = at[i] - at[i - 1] == at[1] - at[0];
    if (!even)
        return look_up(lowering, x, axis, indices, y);
    dk_tensor slice = *x;
    const dk_shape shape = y->shape;
    DK_TRY(dk_lower_slice(lowering, axis, at[0], count > 1 ? at[1] - at[0] : 1, (int64_t)count,
                          &slice));
    return dk_reshape(lowering, &slice, &shape, y);
}

/* Axes [0, first) of `a`, then all of `b`, then those of `a` from `end` on. */
static dk_status splice(const dk_shape *a, int first, int end, const dk_shape *b, dk_shape *shape) {
    int64_t lengths[2 * DK_MAX_RANK];
    size_t rank = 0;
    for (int i = 0; i < first; i++)
        lengths[rank++] = a->dims[i];
    for (int i = 0; i < b->rank; i++)
        lengths[rank++] = b->dims[i];
    for (int i = end; i < a->rank; i++)
        lengths[rank++] = a->dims[i];
    DK_TRY(dk_shape_from_list((dk_list){true, rank, lengths}, shape));
    return dk_check_shape(shape);
}

static dk_status require_indices(const dk_tensor *indices) {
    return dk_whole_type(indices) ? DK_OK : dk_fail(DK_ERR_INPUT, "its indices must be integers");
}

dk_status dk_lower_gather(dk_lowering *lowering, const dk_tensor *x, int axis,
                          const dk_tensor *given, dk_tensor *y) {
    DK_TRY(require_indices(given));
    dk_tensor indices = *given;
    if (given->data) {
        int64_t *at = NULL;
        DK_TRY(dk_constant_new(lowering, &given->shape, true, &indices, &at));
        for (size_t i = 0; i < dk_elements(given); i++)
            DK_TRY(resolve_index(dk_integers(given)[i], &x->shape, axis, &at[i]));
    } else {
        lowering->source = given->source;
    }
    DK_TRY(splice(&x->shape, axis, axis + 1, &indices.shape, &y->shape));
    return gather(lowering, x, axis, &indices, y);
}

static dk_status lower_gather(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    int axis = 0;
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", 0), x->shape.rank, &axis));
    return dk_lower_gather(lowering, x, axis, dk_operand(lowering, 1), dk_result(lowering, 0));
}

/* Whether each sample takes the same places among its own rows. Then `own` holds one sample's. */
static bool share_places(const dk_lowering *lowering, int64_t rows, const dk_tensor *places,
                         dk_tensor *own) {
    const int64_t count = (int64_t)dk_elements(places), each = count / lowering->batch;
    const int64_t *at = dk_integers(places);
    if (each == 0 || count % lowering->batch)
        return false;
    for (int64_t i = 0; i < count; i++)
        if (at[i % each] >= rows || at[i] != at[i % each] + i / each * rows)
            return false;
    *own = dk_constant_over(&(dk_shape){1, {each}}, true, at);
    return true;
}

dk_status dk_gather_places(dk_lowering *lowering, const dk_tensor *x, int axes,
                           const dk_tensor *places, dk_tensor *y) {
    const int64_t rows = dk_shape_product(&x->shape, 0, axes), batch = lowering->batch;
    const int64_t width = dk_shape_product(&x->shape, axes, x->shape.rank);
    dk_tensor flat, own = *places, taken = {0};
    dk_shape shape;
    DK_TRY(splice(&x->shape, 0, axes, &places->shape, &shape));
    DK_TRY(dk_reshape(lowering, x, &(dk_shape){3, {1, rows, width}}, &flat));
    if (flat.batch.axis == 1 && flat.batch.outer == 1 &&
        share_places(lowering, rows / batch, places, &own))
        DK_TRY(dk_reshape(lowering, x, &(dk_shape){3, {batch, rows / batch, width}}, &flat));
    own.shape = (dk_shape){1, {(int64_t)dk_elements(&own)}};
    DK_TRY(splice(&flat.shape, 1, 2, &own.shape, &taken.shape));
    DK_TRY(gather(lowering, &flat, 1, &own, &taken));
    return dk_reshape(lowering, &taken, &shape, y);
}

static dk_status element_axis(dk_lowering *lowering, const dk_shape *from, const dk_tensor *given,
                              int *along) {
    DK_TRY(require_indices(given));
    if (given->shape.rank != from->rank)
        return dk_fail(DK_ERR_INPUT, "its indices must have as many axes as its data");
    return dk_resolve_axis(dk_int_attribute(lowering, "axis", 0), from->rank, along);
}

dk_status dk_places_of_elements(dk_lowering *lowering, const dk_shape *from, const dk_tensor *given,
                                dk_tensor *places) {
    int along = 0;
    DK_TRY(element_axis(lowering, from, given, &along));
    int64_t *at = NULL;
    DK_TRY(dk_constant_new(lowering, &given->shape, true, places, &at));
    const dk_walk dense = dk_walk_dense(&given->shape);
    const int64_t count = (int64_t)dk_elements(given);
    for (int64_t i = 0; i < count; i++) {
        at[i] = 0;
        for (int axis = 0; axis < from->rank; axis++) {
            int64_t index = i / dense.strides[axis] % given->shape.dims[axis];
            DK_TRY(
                resolve_index(axis == along ? dk_integers(given)[i] : index, from, axis, &index));
            at[i] = at[i] * from->dims[axis] + index;
        }
    }
    return DK_OK;
}

static dk_status lower_gather_elements(dk_lowering *lowering) {
    dk_tensor x = *dk_operand(lowering, 0), places, *y = dk_result(lowering, 0);
    const dk_tensor *given = dk_operand(lowering, 1);
    if (given->data) {
        DK_TRY(dk_places_of_elements(lowering, &x.shape, given, &places));
        return dk_gather_places(lowering, &x, x.shape.rank, &places, y);
    }
    int along = 0;
    DK_TRY(element_axis(lowering, &x.shape, given, &along));
    lowering->source = given->source;
    for (int axis = 0; axis < x.shape.rank; axis++) {
        if (axis != along && given->shape.dims[axis] > x.shape.dims[axis])
            return dk_fail(DK_ERR_INPUT, "its indices are longer than its data on axis %d", axis);
        if (axis != along)
            DK_TRY(dk_lower_slice(lowering, axis, 0, 1, given->shape.dims[axis], &x));
    }
    return dk_lower_pick(lowering, &x, along, given, y);
}

dk_status dk_places_of_tuples(dk_lowering *lowering, const dk_shape *from, const dk_tensor *given,
                              int64_t shared, int *axes, dk_tensor *places) {
    DK_TRY(require_indices(given));
    const int last = given->shape.rank - 1;
    const int64_t depth = last < 0 ? 0 : given->shape.dims[last];
    if (shared < 0 || shared > last || depth < 1 || shared + depth > from->rank ||
        memcmp(from->dims, given->shape.dims, (size_t)shared * sizeof *from->dims) != 0)
        return dk_fail(DK_ERR_INPUT, "indices of shape %s do not fit the shape %s",
                       dk_shape_format(&given->shape).text, dk_shape_format(from).text);
    const dk_shape shape = dk_shape_without(&given->shape, 1U << last);
    int64_t *at = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, true, places, &at));
    const int64_t count = (int64_t)dk_elements(places), *next = dk_integers(given);
    for (int64_t i = 0; i < count; i++) {
        at[i] = i / dk_shape_product(&shape, (int)shared, last);
        for (int axis = (int)shared; axis < shared + depth; axis++) {
            int64_t index = 0;
            DK_TRY(resolve_index(*next++, from, axis, &index));
            at[i] = at[i] * from->dims[axis] + index;
        }
    }
    *axes = (int)(shared + depth);
    return DK_OK;
}

static dk_status gather_tuples(dk_lowering *lowering, const dk_tensor *tuples) {
    const dk_tensor *x = dk_operand(lowering, 0);
    dk_tensor places;
    int axes = 0;
    DK_TRY(dk_places_of_tuples(lowering, &x->shape, tuples,
                               dk_int_attribute(lowering, "batch_dims", 0), &axes, &places));
    return dk_gather_places(lowering, x, axes, &places, dk_result(lowering, 0));
}

static dk_status lower_gather_nd(dk_lowering *lowering) {
    return gather_tuples(lowering, dk_operand(lowering, 1));
}

/* Whether it is the column 0, 1, 2 and so on. */
static bool counts_up(const dk_tensor *column, int64_t length) {
    bool counts = column->data && dk_shape_equal(&column->shape, &(dk_shape){2, {length, 1}});
    for (int64_t i = 0; counts && i < length; i++)
        counts = dk_number_at(column, (size_t)i) == (double)i;
    return counts;
}

static dk_status lower_gather_pairs(dk_lowering *lowering) {
    const dk_tensor *x = dk_operand(lowering, 0);
    dk_tensor halves[2] = {*dk_operand(lowering, 1), *dk_operand(lowering, 2)}, at, flat, zeros;
    DK_TRY(require_indices(&halves[1]));
    if (halves[0].data && halves[1].data && halves[0].shape.rank > 0) {
        DK_TRY(dk_lower_concat(lowering, halves, 2, halves[0].shape.rank - 1, &at));
        return gather_tuples(lowering, &at);
    }
    const int64_t *dims = x->shape.dims;
    if (x->shape.rank < 2 || !counts_up(&halves[0], dims[0]) ||
        !dk_shape_equal(&halves[0].shape, &halves[1].shape))
        return dk_fail(DK_ERR_INPUT, "indices that are computed from the data must pick one row "
                                     "for each sample, as x[arange(batch), rows] does");
    DK_TRY(dk_require_elements(x));
    const int64_t width = dk_shape_product(&x->shape, 2, x->shape.rank);
    const dk_shape shape = dk_shape_without(&x->shape, 1U << 1);
    lowering->source = halves[1].source;
    DK_TRY(dk_reshape(lowering, x, &(dk_shape){3, {dims[0], dims[1], width}}, &flat));
    DK_TRY(dk_reshape(lowering, &halves[1], &(dk_shape){3, {dims[0], 1, 1}}, &at));
    /* Adding zeros repeats the index for each element of its row. */
    DK_TRY(dk_constant_number(lowering, 0, &zeros));
    DK_TRY(dk_constant_broadcast(lowering, &zeros, &(dk_shape){1, {width}}, &zeros));
    DK_TRY(dk_lower_binary(lowering, DK_BINARY_ADD, &at, &zeros, &at));
    dk_tensor *y = dk_result(lowering, 0);
    DK_TRY(dk_lower_pick(lowering, &flat, 1, &at, y));
    return dk_reshape(lowering, y, &shape, y);
}

const dk_operator dk_gather_pairs_operator = {"GatherND", lower_gather_pairs, 3, DK_DATA_BUT_SECOND,
                                              0};

const dk_operator dk_gathering_operators[] = {
    {"Gather", lower_gather, 2, DK_DATA_ANYWHERE, 0},
    {"GatherElements", lower_gather_elements, 2, DK_DATA_ANYWHERE, 0},
    {"GatherND", lower_gather_nd, 2, DK_DATA_FIRST, 0},
    {0},
};
