#include "base/elements.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "base/half.h"
#include "base/memory.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "an element is the low bytes of a word");

dk_type_facts dk_type_describe(int64_t type) {
    static const dk_type_facts facts[] = {
        [DK_TYPE_FLOAT16] = {"float16", 2, true, 0, 0},
        [DK_TYPE_FLOAT32] = {"float32", 4, true, 0, 0},
        [DK_TYPE_FLOAT64] = {"float64", 8, true, 0, 0},
        [DK_TYPE_BOOL] = {"bool", 1, false, 0, 1},
        [DK_TYPE_INT8] = {"int8", 1, false, INT8_MIN, INT8_MAX},
        [DK_TYPE_INT16] = {"int16", 2, false, INT16_MIN, INT16_MAX},
        [DK_TYPE_INT32] = {"int32", 4, false, -DK_LARGEST_WHOLE, DK_LARGEST_WHOLE},
        [DK_TYPE_INT64] = {"int64", 8, false, -DK_LARGEST_WHOLE, DK_LARGEST_WHOLE},
        [DK_TYPE_UINT8] = {"uint8", 1, false, 0, UINT8_MAX},
        [DK_TYPE_UINT16] = {"uint16", 2, false, 0, UINT16_MAX},
        [DK_TYPE_UINT32] = {"uint32", 4, false, 0, DK_LARGEST_WHOLE},
        [DK_TYPE_UINT64] = {"uint64", 8, false, 0, DK_LARGEST_WHOLE},
    };
    return facts[type > 0 && type < (int64_t)DK_COUNT(facts) ? type : 0];
}

typedef union element {
    uint64_t bits;
    float single;
    double twice;
} element;

static element load(dk_type type, const void *data, size_t index) {
    const size_t bytes = dk_type_describe(type).bytes;
    element loaded = {0};
    memcpy(&loaded, (const char *)data + index * bytes, bytes);
    return loaded;
}

int64_t dk_integer_from_bits(int64_t type, uint64_t bits) {
    return type == DK_TYPE_BOOL     ? bits != 0
           : type == DK_TYPE_INT8   ? (int8_t)bits
           : type == DK_TYPE_INT16  ? (int16_t)bits
           : type == DK_TYPE_INT32  ? (int32_t)bits
           : type == DK_TYPE_UINT8  ? (uint8_t)bits
           : type == DK_TYPE_UINT16 ? (uint16_t)bits
           : type == DK_TYPE_UINT32 ? (uint32_t)bits
                                    : (int64_t)bits;
}

static float bfloat16_to_float(uint16_t bits) {
    return (element){.bits = (uint32_t)bits << 16}.single;
}

/* Calls EACH(C type, the number that `value` of that type stands for) for an encoding. */
#define FOR_ENCODING(encoding, EACH)                                                               \
    switch ((encoding).type) {                                                                     \
    case DK_TYPE_BOOL:                                                                             \
        EACH(uint8_t, value != 0)                                                                  \
    case DK_TYPE_INT8:                                                                             \
        EACH(int8_t, value)                                                                        \
    case DK_TYPE_INT16:                                                                            \
        EACH(int16_t, value)                                                                       \
    case DK_TYPE_INT32:                                                                            \
        EACH(int32_t, value)                                                                       \
    case DK_TYPE_INT64:                                                                            \
        EACH(int64_t, value)                                                                       \
    case DK_TYPE_UINT8:                                                                            \
        EACH(uint8_t, value)                                                                       \
    case DK_TYPE_UINT16:                                                                           \
        EACH(uint16_t, value)                                                                      \
    case DK_TYPE_UINT32:                                                                           \
        EACH(uint32_t, value)                                                                      \
    case DK_TYPE_UINT64:                                                                           \
        EACH(uint64_t, value)                                                                      \
    case DK_TYPE_FLOAT16:                                                                          \
        EACH(uint16_t, dk_half_to_float(value))                                                    \
    case DK_TYPE_FLOAT32:                                                                          \
        EACH(float, value)                                                                         \
    case DK_TYPE_FLOAT64:                                                                          \
        EACH(double, value)                                                                        \
    default:                                                                                       \
        if ((encoding).bytes == 2)                                                                 \
            EACH(uint16_t, bfloat16_to_float(value))                                               \
        EACH(long double, value)                                                                   \
    }

#define RETURN_ONE(type, number)                                                                   \
    {                                                                                              \
        type value;                                                                                \
        memcpy(&value, from, sizeof value);                                                        \
        return (double)(number);                                                                   \
    }

#define CONVERT_ALL(type, number)                                                                  \
    {                                                                                              \
        for (size_t i = 0; i < count; i++) {                                                       \
            type value;                                                                            \
            memcpy(&value, from + i * sizeof value, sizeof value);                                 \
            to[i] = (float)(number);                                                               \
        }                                                                                          \
        return;                                                                                    \
    }

static void swap_bytes(const uint8_t *from, size_t count, size_t bytes, uint8_t *to) {
    for (size_t at = 0; at < count * bytes; at += bytes)
        for (size_t byte = 0; byte < bytes; byte++)
            to[at + byte] = from[at + bytes - 1 - byte];
}

dk_encoding dk_encoding_of(dk_type type) {
    return (dk_encoding){type, dk_type_describe(type).bytes, false};
}

double dk_encoded_at(dk_encoding encoding, const void *data, size_t index) {
    const uint8_t *from = (const uint8_t *)data + index * encoding.bytes;
    uint8_t native[sizeof(long double)] = {0};
    if (encoding.swapped) {
        swap_bytes(from, 1, encoding.bytes, native);
        from = native;
    }
    FOR_ENCODING(encoding, RETURN_ONE)
}

static void native_to_floats(dk_encoding encoding, const uint8_t *from, size_t count, float *to) {
    FOR_ENCODING(encoding, CONVERT_ALL)
}

void dk_encoded_to_floats(dk_encoding encoding, const void *data, size_t count, float *to) {
    if (!encoding.swapped) {
        native_to_floats(encoding, data, count, to);
        return;
    }
    uint8_t native[1024] = {0};
    const size_t step = sizeof native / encoding.bytes;
    for (size_t done = 0; done < count; done += step) {
        const size_t part = DK_MIN(step, count - done);
        swap_bytes((const uint8_t *)data + done * encoding.bytes, part, encoding.bytes, native);
        native_to_floats(encoding, native, part, to + done);
    }
}

double dk_element_at(dk_type type, const void *data, size_t index) {
    return dk_encoded_at(dk_encoding_of(type), data, index);
}

size_t dk_first_not_finite(dk_type type, const void *data, size_t count) {
    /* The usual case, in a loop that vectorises. */
    int finite = type == DK_TYPE_FLOAT32;
    const size_t floats = finite ? count : 0;
    for (size_t i = 0; i < floats; i++) {
        float value = 0;
        memcpy(&value, (const char *)data + i * sizeof value, sizeof value);
        finite &= fabsf(value) <= FLT_MAX;
    }
    size_t at = finite || !dk_type_describe(type).real ? count : 0;
    while (at < count && isfinite(dk_element_at(type, data, at)))
        at++;
    return at;
}

bool dk_element_as_integer(dk_type type, const void *data, size_t index, int64_t *integer) {
    if (!dk_type_describe(type).real) {
        *integer = dk_integer_from_bits(type, load(type, data, index).bits);
        return type != DK_TYPE_UINT64 || *integer >= 0;
    }
    const double real = dk_element_at(type, data, index);
    *integer = fabs(real) < 0x1p63 ? (int64_t)real : 0;
    return (double)*integer == real;
}

void dk_element_set_real(dk_type type, void *data, size_t index, float value) {
    const size_t bytes = dk_type_describe(type).bytes;
    const element stored = type == DK_TYPE_FLOAT16   ? (element){.bits = dk_float_to_half(value)}
                           : type == DK_TYPE_FLOAT32 ? (element){.single = value}
                                                     : (element){.twice = value};
    memcpy((char *)data + index * bytes, &stored, bytes);
}

bool dk_element_set_integer(dk_type type, void *data, size_t index, int64_t value) {
    const size_t bytes = dk_type_describe(type).bytes;
    memcpy((char *)data + index * bytes, &value, bytes);
    int64_t kept = 0;
    return dk_element_as_integer(type, data, index, &kept) && kept == value;
}
