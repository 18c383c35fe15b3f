/* NumPy's names for number types, such as "<f4". */
#ifndef DK_DATA_NPY_TYPE_H
#define DK_DATA_NPY_TYPE_H

#include "base/elements.h"

typedef struct dk_npy_code {
    char text[24];
} dk_npy_code;

/* Little-endian. */
dk_npy_code dk_npy_code_of(dk_encoding encoding);
DK_MUST_USE dk_status dk_npy_type_parse(const char *descr, dk_encoding *encoding);

#endif
