/* Data sets of named arrays, in memory or in a sealed file. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "data/dataset/reader.h"

dk_status dk_data_array_name(dk_data_array *array, const char *name, size_t length) {
    if (length >= sizeof array->name)
        return dk_fail(DK_ERR_INPUT, "the name '%.100s...' is past the limit of %zu bytes", name,
                       sizeof array->name - 1);
    memset(array->name, 0, sizeof array->name);
    memcpy(array->name, name, length);
    return DK_OK;
}

dk_status dk_data_array_fit(dk_data_array *array, const dk_dataset_request *request, size_t input) {
    dk_shape wanted = request->wanted;
    if (request->input_count > 1) {
        const dk_shape *whole = &request->inputs[input].shape;
        wanted = (dk_shape){.rank = DK_MAX(whole->rank - 1, -1)};
        for (int axis = 0; axis < wanted.rank; axis++)
            wanted.dims[axis] = whole->dims[axis + 1];
    }
    return dk_npy_fit(&array->npy, &wanted);
}

dk_status dk_data_array_read(const dk_dataset *dataset, const dk_data_array *array, size_t row,
                             float *values) {
    const dk_npy *npy = &array->npy;
    const size_t elements = dk_shape_elements(&npy->sample);
    if (dataset->bundle)
        return dk_bundle_read_floats(dataset->bundle, row, array->offset, elements, values);
    dk_encoded_to_floats(npy->encoding, npy->data + row * elements * npy->encoding.bytes, elements,
                         values);
    return DK_OK;
}

static dk_status read_first(const dk_dataset *dataset, const dk_part *part, size_t row,
                            float *sample) {
    (void)part;
    return dk_data_array_read(dataset, dataset->arrays, row, sample);
}

void dk_dataset_use_arrays(dk_dataset *dataset) {
    dataset->sample = dataset->arrays->npy.sample;
    dataset->read = read_first;
}

dk_status dk_dataset_take_targets(dk_dataset *dataset, const char *path) {
    const dk_npy *npy = &dataset->targets.npy;
    const size_t rows = dataset->arrays->npy.rows, elements = dk_shape_elements(&npy->sample);
    if (npy->rows != rows)
        return dk_fail(DK_ERR_INPUT, "there are %zu labels for %zu samples", npy->rows, rows);
    DK_TRY(dk_dataset_add_part(dataset, path, rows));
    bool are_classes = elements == 1;
    for (size_t row = 0; are_classes && row < rows; row++) {
        const double value = dk_encoded_at(npy->encoding, npy->data, row);
        are_classes = value >= 0 && value < DK_MAX_CLASSES && value == floor(value);
    }
    for (size_t row = 0; row < rows; row++)
        dataset->labels[row] =
            are_classes ? (uint32_t)dk_encoded_at(npy->encoding, npy->data, row) : 0;
    dataset->has_targets = !are_classes;
    dataset->classes = DK_MIN(elements, DK_MAX_CLASSES);
    return DK_OK;
}
