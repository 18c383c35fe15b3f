#include "data/array.h"

#include <math.h>
#include <sys/mman.h>

#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"

#define BLOCK_BYTES ((size_t)16 << 20)
#define RELEASE_BYTES ((size_t)2 << 20) /* a multiple of any page size */

dk_status dk_array_open(const char *path, const dk_shape *wanted, dk_array *array) {
    *array = (dk_array){0};
    DK_TRY(dk_file_map(path, SIZE_MAX, &array->file));
    dk_status status = dk_npy_parse(array->file.data, array->file.size, &array->npy);
    if (status == DK_OK)
        status = dk_npy_fit(&array->npy, wanted);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}

void dk_array_close(dk_array *array) {
    dk_file_unmap(&array->file);
    free(array->block);
    *array = (dk_array){0};
}

/* Converts `count` elements from `first` in file order. Pages that were read count as resident
 * memory until they are given back. */
static void convert_run(dk_array *array, size_t first, size_t count, float *to) {
    const uint8_t *from = array->npy.data + first * array->npy.encoding.bytes;
    dk_encoded_to_floats(array->npy.encoding, from, count, to);
    if (!array->file.size)
        return;
    const size_t behind = (size_t)(from - array->file.data) / RELEASE_BYTES * RELEASE_BYTES;
    if (behind > array->released)
        (void)madvise((void *)(array->file.data + array->released), behind - array->released,
                      MADV_DONTNEED);
    array->released = behind;
}

/* A row in Fortran order is spread over the whole file, so each pass over it gathers many. */
static dk_status gather_block(dk_array *array, size_t elements) {
    const dk_npy *npy = &array->npy;
    const size_t most_rows = DK_MAX(1, BLOCK_BYTES / sizeof(float) / elements);
    array->block_first = array->next_row;
    array->block_rows = DK_MIN(most_rows, npy->rows - array->next_row);
    if (!array->block)
        array->block = dk_alloc(array->block_rows * elements, sizeof(float));
    if (!array->block)
        return dk_fail_memory();
    for (size_t element = 0; element < elements; element++)
        convert_run(array, element * npy->rows + array->block_first, array->block_rows,
                    array->block + element * array->block_rows);
    return DK_OK;
}

static void copy_from_block(const dk_array *array, size_t elements, float *sample) {
    const dk_shape *shape = &array->npy.sample;
    size_t strides[DK_MAX_RANK] = {array->block_rows};
    for (int axis = 1; axis < shape->rank; axis++)
        strides[axis] = strides[axis - 1] * (size_t)shape->dims[axis - 1];
    int64_t index[DK_MAX_RANK] = {0};
    size_t at = array->next_row - array->block_first;
    for (size_t element = 0; element < elements; element++) {
        sample[element] = array->block[at];
        for (int axis = shape->rank - 1; axis >= 0; axis--) {
            at += strides[axis];
            if (++index[axis] < shape->dims[axis])
                break;
            at -= strides[axis] * (size_t)shape->dims[axis];
            index[axis] = 0;
        }
    }
}

static dk_status refuse_value(const dk_array *array, const float *sample, size_t element) {
    const char *cause = isnan(sample[element]) ? "NaN" : "infinite, or too large for float32";

    const dk_shape *shape = &array->npy.sample;
    char index[sizeof(dk_shape_text) + 24] = "";
    if (array->npy.has_row_axis)
        dk_text_append(index, sizeof index, "%zu", array->next_row);
    size_t stride = dk_shape_elements(shape);
    for (int axis = 0; axis < shape->rank; axis++) {
        stride /= (size_t)shape->dims[axis];
        dk_text_append(index, sizeof index, "%s%zu", *index ? ", " : "", element / stride);
        element %= stride;
    }
    return dk_fail(DK_ERR_INPUT, "element [%s] is %s; inputs must be finite", index, cause);
}

dk_status dk_array_read_row(dk_array *array, float *sample) {
    const size_t elements = dk_shape_elements(&array->npy.sample);
    if (array->npy.fortran_order) {
        if (array->next_row == array->block_first + array->block_rows)
            DK_TRY(gather_block(array, elements));
        copy_from_block(array, elements, sample);
    } else {
        convert_run(array, array->next_row * elements, elements, sample);
    }
    const size_t bad = dk_first_not_finite(DK_TYPE_FLOAT32, sample, elements);
    if (bad < elements)
        return refuse_value(array, sample, bad);
    array->next_row++;
    return DK_OK;
}
