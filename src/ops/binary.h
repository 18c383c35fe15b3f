/* The operators of two operands, defined once for constant folding and for the vector kernels. */
#ifndef DK_OPS_BINARY_H
#define DK_OPS_BINARY_H

#include <stdbool.h>
#include <stdint.h>

typedef enum dk_binary_kind {
    DK_BINARY_ADD,
    DK_BINARY_SUBTRACT,
    DK_BINARY_MULTIPLY,
    DK_BINARY_DIVIDE,
    DK_BINARY_POWER,
    DK_BINARY_MAX,
    DK_BINARY_MIN,
    DK_BINARY_PRELU
} dk_binary_kind;

/* Returns the result for scalars or for vectors, which differ only in how they spell `power`, an
 * expression, and `select`, a function like `?:`. Max and Min pass a NaN on. */
#define DK_RETURN_BINARY(kind, a, b, power, select)                                                \
    switch (kind) {                                                                                \
    case DK_BINARY_ADD:                                                                            \
        return (a) + (b);                                                                          \
    case DK_BINARY_SUBTRACT:                                                                       \
        return (a) - (b);                                                                          \
    case DK_BINARY_MULTIPLY:                                                                       \
        return (a) * (b);                                                                          \
    case DK_BINARY_DIVIDE:                                                                         \
        return (a) / (b);                                                                          \
    case DK_BINARY_POWER:                                                                          \
        return power;                                                                              \
    case DK_BINARY_MAX:                                                                            \
        return select(((a) > (b)) | ((a) != (a)), a, b);                                           \
    case DK_BINARY_MIN:                                                                            \
        return select(((a) < (b)) | ((a) != (a)), a, b);                                           \
    case DK_BINARY_PRELU:                                                                          \
        break;                                                                                     \
    }                                                                                              \
    return select((a) < 0, (a) * (b), a)

/* False on overflow or division by zero, and for the two kinds that are not exact. */
static inline bool dk_binary_of_integers(dk_binary_kind kind, int64_t a, int64_t b,
                                         int64_t *result) {
    switch (kind) {
    case DK_BINARY_ADD:
        return !__builtin_add_overflow(a, b, result);
    case DK_BINARY_SUBTRACT:
        return !__builtin_sub_overflow(a, b, result);
    case DK_BINARY_MULTIPLY:
        return !__builtin_mul_overflow(a, b, result);
    case DK_BINARY_MAX:
    case DK_BINARY_MIN:
        *result = (a > b) == (kind == DK_BINARY_MAX) ? a : b;
        return true;
    case DK_BINARY_DIVIDE:
        if (b == 0 || (a == INT64_MIN && b == -1))
            return false;
        *result = a / b;
        return true;
    default:
        return false;
    }
}

#endif
