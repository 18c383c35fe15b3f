/* The header of a NumPy array file, versions 1 to 3, and its numbers as floats. */
#ifndef DK_DATA_NPY_H
#define DK_DATA_NPY_H

#include "base/float32_loss.h"
#include "data/npy_type.h"

#define DK_NPY_MAGIC "\x93NUMPY"

typedef struct dk_npy {
    const uint8_t *data; /* all of it is within the bytes that were parsed */
    size_t header_bytes;
    dk_encoding encoding;
    bool fortran_order;
    bool has_row_axis; /* otherwise the whole array is one row */
    size_t rows;
    dk_shape sample;
} dk_npy;

/* Takes the first axis, if there is one, for the rows. */
DK_MUST_USE dk_status dk_npy_parse(const uint8_t *bytes, size_t size, dk_npy *npy);
/* The same from the first `available` of a file's `size` bytes. `data` stays NULL. */
DK_MUST_USE dk_status dk_npy_parse_header(const uint8_t *bytes, size_t available, size_t size,
                                          dk_npy *npy);
/* A header alone may have empty rows, as the cache of a first token has. */
DK_MUST_USE dk_status dk_npy_require_samples(const dk_npy *npy);

size_t dk_npy_elements(const dk_npy *npy);
/* Copies `count` elements, which start at number `first` in the file's order, to their places in
 * `array`, which is row-major and in this machine's byte order. */
void dk_npy_place(const dk_npy *npy, const uint8_t *from, size_t first, size_t count,
                  uint8_t *array);
dk_number_table dk_npy_table(const dk_npy *npy);

/* Checks the shape against a model's, which may have free axes or no rank. An array that fits only
 * as one sample without a batch axis becomes one row. */
DK_MUST_USE dk_status dk_npy_fit(dk_npy *npy, const dk_shape *wanted);

#endif
