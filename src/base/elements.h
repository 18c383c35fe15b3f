/* The elements of tensors of any dk_type. Their memory need not be aligned. */
#ifndef DK_BASE_ELEMENTS_H
#define DK_BASE_ELEMENTS_H

#include <stdbool.h>

#include "base/status.h"

/* Integers are computed as floats, which hold them exactly up to this size. */
#define DK_LARGEST_WHOLE 16777215

typedef struct dk_type_facts {
    const char *name; /* NumPy's */
    size_t bytes;     /* 0 for a number that is not a dk_type */
    bool real;
    float least, most; /* the integers that both the type and a float hold */
} dk_type_facts;

dk_type_facts dk_type_describe(int64_t type);

/* Exact, but for integers past 2^53. */
double dk_element_at(dk_type type, const void *data, size_t index);
/* Exact for an integer that int64_t holds. False for any other number. */
bool dk_element_as_integer(dk_type type, const void *data, size_t index, int64_t *integer);
/* The type must be real. Rounds to nearest. */
void dk_element_set_real(dk_type type, void *data, size_t index, float value);
/* The type must not be real. False if it does not hold the value. */
bool dk_element_set_integer(dk_type type, void *data, size_t index, int64_t value);

/* The integer of that type which the low bytes of `bits` hold. */
int64_t dk_integer_from_bits(int64_t type, uint64_t bits);

#define DK_NOT_FINITE_ADVICE "check that the input is finite and scaled as the model expects"

/* The place of the first NaN or infinity, or `count`. */
size_t dk_first_not_finite(dk_type type, const void *data, size_t count);

static inline bool dk_all_finite(const float *values, size_t count) {
    return dk_first_not_finite(DK_TYPE_FLOAT32, values, count) == count;
}

/* How a file stores numbers. */
typedef struct dk_encoding {
    dk_type type; /* 0 for the two that are not dk_types: bfloat16 in 2 bytes, else long double */
    size_t bytes;
    bool swapped; /* not in this machine's byte order */
} dk_encoding;

dk_encoding dk_encoding_of(dk_type type);
double dk_encoded_at(dk_encoding encoding, const void *data, size_t index);
/* Rounds to nearest; what is beyond float's range becomes infinite. */
void dk_encoded_to_floats(dk_encoding encoding, const void *data, size_t count, float *to);

#endif
