/* Quantised tensors are integers in floats, so the layers between these two are ordinary ones. */
#include "base/memory.h"
#include "model/lower/lowering.h"

/* Shapes a scale or zero point, of the tensor, an axis or blocks, to broadcast over operand 0. */
static dk_status spread_operand(dk_lowering *lowering, size_t index, dk_tensor *spread) {
    const dk_shape *shape = &dk_operand(lowering, 0)->shape;
    if (!dk_operand(lowering, index))
        return dk_constant_number(lowering, 0, spread);
    *spread = *dk_operand(lowering, index);
    DK_TRY(dk_cast_to_floats(lowering, spread));
    if (dk_elements(spread) == 1)
        return dk_reshape(lowering, spread, &(dk_shape){0}, spread);
    int axis = 0;
    DK_TRY(dk_resolve_axis(dk_int_attribute(lowering, "axis", 1), shape->rank, &axis));
    const int64_t length = shape->dims[axis];
    const int64_t block = DK_MIN(dk_int_attribute(lowering, "block_size", 0), length);
    dk_shape wanted = block > 0 ? *shape : (dk_shape){1, {length}};
    if (block > 0)
        wanted.dims[axis] = (length + block - 1) / block;
    if (!dk_shape_equal(&spread->shape, &wanted))
        return dk_fail(DK_ERR_INPUT, "its scale and zero point must have the shape %s",
                       dk_shape_format(&wanted).text);
    if (block > 0) {
        DK_TRY(dk_lower_repeat(lowering, axis, block, spread));
        return dk_lower_slice(lowering, axis, 0, 1, length, spread);
    }
    while (wanted.rank < shape->rank - axis)
        wanted.dims[wanted.rank++] = 1;
    return dk_reshape(lowering, spread, &wanted, spread);
}

static dk_status lower_quantise(dk_lowering *lowering) {
    const dk_tensor *zero = dk_operand(lowering, 2);
    const int64_t named = dk_int_attribute(lowering, "output_dtype", 0);
    const int64_t type = named ? named : zero ? dk_whole_type(zero) : DK_TYPE_UINT8;
    const int64_t precision = dk_int_attribute(lowering, "precision", 0);
    const dk_type_facts facts = dk_type_describe(type);
    if (facts.real || facts.bytes < 1 || facts.bytes > 2 || type == DK_TYPE_BOOL ||
        (precision && precision != DK_TYPE_FLOAT32))
        return dk_fail(DK_ERR_INPUT,
                       "it is supported only from float32 to integers of 8 or 16 bits");
    dk_tensor operands[3] = {*dk_operand(lowering, 0)}, *y = dk_result(lowering, 0);
    DK_TRY(dk_cast_to_floats(lowering, &operands[0]));
    DK_TRY(spread_operand(lowering, 1, &operands[1]));
    DK_TRY(spread_operand(lowering, 2, &operands[2]));
    DK_TRY(dk_lower_formula(lowering, DK_FORMULA_QUANTISE, operands, 3, y));
    DK_TRY(dk_lower_clip(lowering, facts.least, facts.most, y));
    y->whole_type = (int)type;
    return DK_OK;
}

static bool is_zero(const dk_tensor *tensor) {
    for (size_t i = 0; tensor->data && i < dk_elements(tensor); i++)
        if (dk_number_at(tensor, i) != 0)
            return false;
    return tensor->data;
}

static dk_status lower_dequantise(dk_lowering *lowering) {
    lowering->inference_only = true;
    dk_tensor scale, zero, *y = dk_result(lowering, 0);
    *y = *dk_operand(lowering, 0);
    DK_TRY(dk_cast_to_floats(lowering, y));
    DK_TRY(spread_operand(lowering, 1, &scale));
    DK_TRY(spread_operand(lowering, 2, &zero));
    if (!is_zero(&zero))
        DK_TRY(dk_lower_binary(lowering, DK_BINARY_SUBTRACT, y, &zero, y));
    return dk_lower_binary(lowering, DK_BINARY_MULTIPLY, y, &scale, y);
}

const dk_operator dk_quantising_operators[] = {
    {"DequantizeLinear", lower_dequantise, 2, DK_DATA_OPTIONALS, 0},
    {"QuantizeLinear", lower_quantise, 2, DK_DATA_OPTIONALS, 0},
    {0},
};
