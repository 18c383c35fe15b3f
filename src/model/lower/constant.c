/* Making constants, and the operators that only ever yield them. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

#define ATTRIBUTE(name) ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__##name

dk_tensor dk_constant_over(const dk_shape *shape, bool integer, const void *data) {
    static const int64_t nothing;
    return (dk_tensor){.defined = true,
                       .shape = *shape,
                       .batch = {DK_NO_AXIS, 1},
                       .value = DK_NO_VALUE,
                       .data = data ? data : &nothing,
                       .integer = integer};
}

dk_status dk_constant_new(dk_lowering *lowering, const dk_shape *shape, bool integer,
                          dk_tensor *constant, void *data_address) {
    DK_TRY(dk_check_shape(shape));
    void *data = NULL;
    DK_TRY(dk_arena_take(&lowering->draft->arena, dk_shape_elements(shape),
                         integer ? sizeof(int64_t) : sizeof(float), &data));
    *constant = dk_constant_over(shape, integer, data);
    memcpy(data_address, &data, sizeof data);
    return DK_OK;
}

dk_status dk_constant_number(dk_lowering *lowering, float number, dk_tensor *constant) {
    float *data = NULL;
    DK_TRY(dk_constant_new(lowering, &(dk_shape){0}, false, constant, &data));
    *data = number;
    return DK_OK;
}

dk_status dk_constant_read(dk_lowering *lowering, const dk_tensor *source, const dk_walk *walk,
                           dk_tensor *constant) {
    const void *from = source->data;
    void *to = NULL;
    DK_TRY(dk_constant_new(lowering, &walk->shape, source->integer, constant, &to));
    dk_walk_copy(walk, from, dk_element_size(constant), to);
    return DK_OK;
}

dk_status dk_constant_broadcast(dk_lowering *lowering, const dk_tensor *source,
                                const dk_shape *shape, dk_tensor *constant) {
    if (dk_shape_equal(&source->shape, shape)) {
        *constant = *source;
        return DK_OK;
    }
    const dk_walk walk = dk_walk_broadcast(&source->shape, shape);
    return dk_constant_read(lowering, source, &walk, constant);
}

static dk_status lower_constant(dk_lowering *lowering) {
    dk_tensor *result = dk_result(lowering, 0);
    const Onnx__AttributeProto *found = dk_attribute(lowering, "value", ATTRIBUTE(TENSOR));
    if (found && found->t)
        return dk_decode(lowering, found->t, result);
    if ((found = dk_attribute(lowering, "value_float", ATTRIBUTE(FLOAT))) != NULL)
        *result = dk_constant_over(&(dk_shape){0}, false, &found->f);
    else if ((found = dk_attribute(lowering, "value_int", ATTRIBUTE(INT))) != NULL)
        *result = dk_constant_over(&(dk_shape){0}, true, &found->i);
    else if ((found = dk_attribute(lowering, "value_floats", ATTRIBUTE(FLOATS))) != NULL)
        *result =
            dk_constant_over(&(dk_shape){1, {(int64_t)found->n_floats}}, false, found->floats);
    else if ((found = dk_attribute(lowering, "value_ints", ATTRIBUTE(INTS))) != NULL)
        *result = dk_constant_over(&(dk_shape){1, {(int64_t)found->n_ints}}, true, found->ints);
    else
        return dk_fail(DK_ERR_INPUT, "only dense constants of numbers are supported");
    return DK_OK;
}

static dk_status lower_constant_of_shape(dk_lowering *lowering) {
    static const float zero;
    dk_list lengths;
    dk_walk repeat = {0};
    DK_TRY(dk_list_argument(lowering, "shape", 0, &lengths));
    DK_TRY(dk_shape_from_list(lengths, &repeat.shape));
    dk_tensor fill = dk_constant_over(&(dk_shape){0}, false, &zero);
    const Onnx__AttributeProto *given = dk_attribute(lowering, "value", ATTRIBUTE(TENSOR));
    if (given && given->t)
        DK_TRY(dk_decode(lowering, given->t, &fill));
    if (dk_elements(&fill) != 1)
        return dk_fail(DK_ERR_INPUT, "its value must be one number");
    DK_TRY(dk_constant_read(lowering, &fill, &repeat, dk_result(lowering, 0)));
    dk_result(lowering, 0)->whole_type = fill.whole_type;
    return DK_OK;
}

static int64_t clamp_to_rank(int64_t axis, int rank) {
    return axis < 0 ? DK_MAX(axis + rank, 0) : DK_MIN(axis, rank);
}

static dk_status lower_shape(dk_lowering *lowering) {
    const dk_shape *shape = &dk_operand(lowering, 0)->shape;
    const int64_t start = clamp_to_rank(dk_int_attribute(lowering, "start", 0), shape->rank);
    const int64_t end = clamp_to_rank(dk_int_attribute(lowering, "end", shape->rank), shape->rank);
    const dk_tensor all = dk_constant_over(&(dk_shape){1, {shape->rank}}, true, shape->dims);
    const dk_walk part = {{1, {DK_MAX(end - start, 0)}}, start, {1}};
    return dk_constant_read(lowering, &all, &part, dk_result(lowering, 0));
}

static dk_status lower_size(dk_lowering *lowering) {
    int64_t *size = NULL;
    DK_TRY(dk_constant_new(lowering, &(dk_shape){0}, true, dk_result(lowering, 0), &size));
    *size = (int64_t)dk_elements(dk_operand(lowering, 0));
    return DK_OK;
}

static dk_status lower_range(dk_lowering *lowering) {
    enum { START, LIMIT, DELTA, ARGUMENTS };
    double given[ARGUMENTS];
    for (size_t i = 0; i < ARGUMENTS; i++) {
        if (dk_elements(dk_operand(lowering, i)) != 1)
            return dk_fail(DK_ERR_INPUT, "its start, limit and delta must be one number each");
        given[i] = dk_number_at(dk_operand(lowering, i), 0);
    }
    const double count = ceil((given[LIMIT] - given[START]) / given[DELTA]);
    if (!(count <= (double)DK_MAX_ELEMENTS) || fabs(given[START]) + fabs(given[LIMIT]) > 0x1p53)
        return dk_fail(DK_ERR_INPUT, "its range is endless or too large");
    const dk_shape shape = {1, {(int64_t)fmax(count, 0)}};
    const bool integer = dk_operand(lowering, START)->integer;
    void *data = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, integer, dk_result(lowering, 0), &data));
    for (int64_t i = 0; i < shape.dims[0]; i++) {
        const double value = given[START] + (double)i * given[DELTA];
        if (integer)
            ((int64_t *)data)[i] = (int64_t)value;
        else
            ((float *)data)[i] = (float)value;
    }
    return DK_OK;
}

const dk_operator dk_constant_operators[] = {
    {"Constant", lower_constant, 0, DK_DATA_NOWHERE, 0},
    {"ConstantOfShape", lower_constant_of_shape, 1, DK_DATA_NOWHERE, 0},
    {"Range", lower_range, 3, DK_DATA_NOWHERE, 0},
    {"Shape", lower_shape, 1, DK_DATA_SHAPE_ONLY, 0},
    {"Size", lower_size, 1, DK_DATA_SHAPE_ONLY, 0},
    {0},
};
