/* A data set from `darknight seal`, which gives the samples that its source would have given. */
#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "data/dataset/reader.h"

static dk_status read_sample(const dk_dataset *dataset, const dk_part *part, size_t row,
                             float *sample) {
    (void)part;
    const dk_bundle *bundle = dataset->bundle;
    if (bundle->form != DK_BUNDLE_PIXELS)
        return dk_bundle_read(bundle, row, &dataset->preprocess, sample);
    DK_AUTO_FREE uint8_t *pixels = dk_alloc(dk_shape_elements(&bundle->sample), 1);
    if (!pixels)
        return dk_fail_memory();
    DK_TRY(dk_bundle_read_pixels(bundle, row, pixels));
    return dk_dataset_convert_picture(dataset, pixels, true, sample);
}

/* Named classes were numbered when they were sealed, without knowledge of the training set's. */
static dk_status take_labels(dk_dataset *dataset, const dk_dataset_request *request) {
    const dk_bundle *bundle = dataset->bundle;
    const dk_labels *names = &bundle->names;
    DK_TRY(dk_dataset_add_part(dataset, request->path, bundle->count));
    DK_TRY(dk_bundle_read_labels(bundle, dataset->labels));
    dataset->classes = bundle->classes;
    dataset->has_pixels = bundle->form == DK_BUNDLE_PHOTOS;
    dataset->has_targets = bundle->contents.has_targets;
    if (!names->count)
        return DK_OK;
    return bundle->form == DK_BUNDLE_PIXELS || dataset->has_targets
               ? dk_labels_copy(names->names, names->count, &dataset->names)
               : dk_dataset_name_classes(dataset, request, names);
}

static void take_array(const dk_bundle *bundle, size_t index, dk_data_array *array) {
    const dk_bundle_array *stored = bundle->arrays;
    for (; stored < bundle->arrays + index; stored++) {
        const dk_shape earlier = dk_bundle_array_shape(stored);
        array->offset += dk_shape_elements(&earlier);
    }
    memcpy(array->name, stored->name, sizeof array->name);
    array->npy = (dk_npy){
        .has_row_axis = true, .rows = bundle->count, .sample = dk_bundle_array_shape(stored)};
}

/* The count of arrays if there is none. */
static size_t find_array(const dk_bundle *bundle, const char *name) {
    size_t index = 0;
    while (index < bundle->contents.inputs && strcmp(bundle->arrays[index].name, name) != 0)
        index++;
    return index;
}

static dk_status take_input(dk_dataset *dataset, const dk_dataset_request *request, size_t input) {
    const dk_bundle *bundle = dataset->bundle;
    const size_t count = bundle->contents.inputs;
    const char *name = request->input_count ? request->inputs[input].name : "x";
    size_t index = request->input_count > 1 ? count : count == 1 ? 0 : find_array(bundle, "x");
    if (index == count && (index = find_array(bundle, name)) == count)
        return dk_fail(DK_ERR_INPUT,
                       "it has no array '%.100s'; seal an .npz file with an array for each of the "
                       "model's inputs",
                       name);
    dk_data_array *array = &dataset->arrays[dataset->array_count++];
    take_array(bundle, index, array);
    if (dk_data_array_fit(array, request, input) != DK_OK)
        return dk_fail_in(DK_ERR_INPUT, "%s", array->name);
    return array->npy.rows == bundle->count
               ? DK_OK
               : dk_fail(DK_ERR_INPUT, "'%s' lacks an axis of the model's input", array->name);
}

static dk_status take_arrays(dk_dataset *dataset, const dk_dataset_request *request) {
    const dk_bundle *bundle = dataset->bundle;
    for (size_t i = 0; i < DK_MAX(request->input_count, 1); i++)
        DK_TRY(take_input(dataset, request, i));
    take_array(bundle, bundle->contents.inputs, &dataset->targets);
    dk_dataset_use_arrays(dataset);
    if (*bundle->columns && !(dataset->columns = strdup(bundle->columns)))
        return dk_fail_memory();
    return DK_OK;
}

static dk_status fit_samples(dk_dataset *dataset, const dk_dataset_request *request) {
    dk_bundle *bundle = dataset->bundle;
    if (bundle->form == DK_BUNDLE_ARRAYS)
        return take_arrays(dataset, request);
    DK_TRY(dataset->has_pixels
               ? dk_preprocess_init(&dataset->preprocess, &request->preprocessing, &request->wanted)
               : dk_bundle_fit(bundle, &request->wanted));
    dataset->sample = dataset->has_pixels ? dataset->preprocess.sample : bundle->sample;
    if (bundle->count != dataset->count)
        return dk_fail(DK_ERR_INPUT, "the samples lack an axis of the model's %s",
                       dk_shape_format(&request->wanted).text);
    return DK_OK;
}

dk_status dk_sealed_dataset_open(dk_dataset *dataset, const dk_dataset_request *request) {
    DK_TRY(dk_bundle_open(request->path, request->seal, DK_SEALED_DATASET, &dataset->bundle));
    DK_TRY(take_labels(dataset, request));
    dataset->read = read_sample;
    const int64_t *dims = dataset->bundle->sample.dims;
    if (dataset->bundle->form == DK_BUNDLE_PIXELS)
        return dk_dataset_expect_pictures(
            dataset, request, request->path,
            (dk_image){.size = {(int)dims[1], (int)dims[2]}, .channels = (int)dims[0]});
    const dk_status status = fit_samples(dataset, request);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", request->path);
}
