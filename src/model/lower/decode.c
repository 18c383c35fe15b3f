/* Reads a TensorProto of any ordinary type as floats or as int64_t. */
#include <string.h>

#include "base/cursor.h"
#include "base/elements.h"
#include "model/lower/lowering.h"

#define TYPE(name) ONNX__TENSOR_PROTO__DATA_TYPE__##name

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "raw data is used where it lies");

size_t dk_raw_width(int64_t type) {
    return type == TYPE(BFLOAT16) ? 2 : dk_type_describe(type).bytes;
}

/* Each element is in the low bytes of a cell. */
typedef struct cells {
    const void *data;
    size_t bytes, width;
} cells;

#define CELLS_OF(proto, field)                                                                     \
    ((cells){(proto)->field, (proto)->n_##field * sizeof *(proto)->field, sizeof *(proto)->field})

static cells find_cells(const Onnx__TensorProto *proto) {
    if (proto->raw_data.len > 0)
        return (cells){proto->raw_data.data, proto->raw_data.len, dk_raw_width(proto->data_type)};
    switch (proto->data_type) {
    case TYPE(FLOAT):
        return CELLS_OF(proto, float_data);
    case TYPE(DOUBLE):
        return CELLS_OF(proto, double_data);
    case TYPE(INT64):
        return CELLS_OF(proto, int64_data);
    case TYPE(UINT32):
    case TYPE(UINT64):
        return CELLS_OF(proto, uint64_data);
    default:
        return CELLS_OF(proto, int32_data);
    }
}

dk_status dk_decode(dk_lowering *lowering, const Onnx__TensorProto *proto, dk_tensor *constant) {
    const int type = proto->data_type;
    if (!dk_raw_width(type))
        return dk_fail(DK_ERR_INPUT, "ONNX data type %d is not supported; export it as float",
                       type);
    dk_shape shape;
    DK_TRY(dk_shape_from_list((dk_list){true, proto->n_dims, proto->dims}, &shape));
    DK_TRY(dk_check_shape(&shape));
    const size_t count = dk_shape_elements(&shape);
    const cells stored = find_cells(proto);
    if (stored.bytes != count * stored.width)
        return dk_fail(DK_ERR_INPUT, "it holds %zu bytes, but its shape %s needs %zu", stored.bytes,
                       dk_shape_format(&shape).text, count * stored.width);
    const bool integer = !dk_onnx_is_real_type(type);
    if (count > 0 && (type == TYPE(FLOAT) || type == TYPE(INT64))) {
        *constant = dk_constant_over(&shape, integer, stored.data);
        return DK_OK;
    }
    void *data = NULL;
    DK_TRY(dk_constant_new(lowering, &shape, integer, constant, &data));
    constant->whole_type = integer ? type : 0;
    const dk_encoding encoding = {type == TYPE(BFLOAT16) ? 0 : (dk_type)type, dk_raw_width(type),
                                  false};
    dk_reader reader = {stored.data, stored.bytes, false};
    for (size_t i = 0; i < count; i++) {
        const uint64_t bits = dk_read_uint(&reader, stored.width);
        if (integer)
            ((int64_t *)data)[i] = dk_integer_from_bits(type, bits);
        else
            ((float *)data)[i] = (float)dk_encoded_at(encoding, &bits, 0);
    }
    return DK_OK;
}
