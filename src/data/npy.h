/* The header of a NumPy array file, versions 1 to 3, and its numbers as floats. */
#ifndef DK_DATA_NPY_H
#define DK_DATA_NPY_H

#include "data/npy_type.h"

#define DK_NPY_MAGIC "\x93NUMPY"

typedef struct dk_npy {
    const uint8_t *data; /* all of it is within the bytes that were parsed */
    dk_encoding encoding;
    bool fortran_order;
    bool has_row_axis; /* otherwise the whole array is one row */
    size_t rows;
    dk_shape sample;
} dk_npy;

/* Takes the first axis, if there is one, for the rows. */
DK_MUST_USE dk_status dk_npy_parse(const uint8_t *bytes, size_t size, dk_npy *npy);

/* Checks the shape against a model's, which may have free axes or no rank. An array that fits only
 * as one sample without a batch axis becomes one row. */
DK_MUST_USE dk_status dk_npy_fit(dk_npy *npy, const dk_shape *wanted);

#endif
