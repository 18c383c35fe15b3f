#include "data/pack.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "data/dataset/reader.h"
#include "data/photo.h"

typedef struct packing {
    const dk_dataset *dataset; /* or else */
    dk_inputs *inputs;
    dk_bundle_form form;
    size_t count;
    dk_shape sample;
    dk_packed_fn *packed;
    dk_output *output;
} packing;

static dk_status write_description(const packing *p) {
    const dk_labels names = p->dataset ? p->dataset->names : (dk_labels){0};
    size_t names_bytes = 0;
    for (size_t i = 0; i < names.count; i++)
        names_bytes += strlen(names.names[i]) + 1;
    const size_t classes = p->dataset ? p->dataset->classes : 0;
    if (names_bytes > DK_MAX_LABEL_BYTES || classes > DK_MAX_CLASSES)
        return dk_fail(DK_ERR_INPUT,
                       "a sealed data set has at most %d classes, with %zu MiB of names",
                       DK_MAX_CLASSES, DK_MAX_LABEL_BYTES >> 20);
    dk_bundle_header header = {.count = p->count,
                               .form = p->form,
                               .classes = (uint32_t)classes,
                               .names_bytes = (uint32_t)names_bytes,
                               .rank = p->form == DK_BUNDLE_PHOTOS ? 0 : (uint32_t)p->sample.rank};
    for (uint32_t axis = 0; axis < header.rank; axis++)
        header.dims[axis] = (uint32_t)p->sample.dims[axis];
    DK_TRY(dk_output_write(p->output, &header, sizeof header));
    for (size_t i = 0; i < names.count; i++)
        DK_TRY(dk_output_write(p->output, names.names[i], strlen(names.names[i]) + 1));
    return p->dataset ? dk_output_write(p->output, p->dataset->labels, p->count * sizeof(uint32_t))
                      : DK_OK;
}

static dk_status write_photo(const char *path, dk_output *output, uint64_t *bounds) {
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, DK_MAX_SEALED_PHOTO_BYTES, &file));
    dk_image photo;
    dk_status status = dk_photo_decode(file.data, file.size, 0, &photo);
    dk_image_free(&photo);
    status = status == DK_OK ? dk_output_write(output, file.data, file.size)
                             : dk_fail_in(status, "%s", path);
    bounds[1] = bounds[0] + file.size;
    dk_file_unmap(&file);
    return status;
}

static dk_status write_photos(const packing *p) {
    DK_AUTO_FREE uint64_t *bounds = dk_alloc(p->count + 1, sizeof *bounds);
    if (!bounds)
        return dk_fail_memory();
    bounds[0] = 0;
    for (size_t i = 0; i < p->count; i++) {
        const char *path =
            p->dataset ? p->dataset->parts[i].path : dk_inputs_photo_path(p->inputs, i);
        if (!path)
            return dk_fail(DK_ERR_USAGE,
                           "one sealed file holds photos or arrays; seal them separately");
        DK_TRY(write_photo(path, p->output, bounds + i));
        p->packed(i + 1);
    }
    return dk_output_write(p->output, bounds, (p->count + 1) * sizeof *bounds);
}

/* DK_PACK_PREPROCESSING has only divided the levels by 255. */
static void restore_levels(const float *sample, size_t elements, uint8_t *levels) {
    for (size_t i = 0; i < elements; i++)
        levels[i] = (uint8_t)lrintf(sample[i] * 255);
}

static dk_status write_rows(const packing *p) {
    const size_t elements = dk_shape_elements(&p->sample);
    DK_AUTO_FREE float *sample = dk_alloc(elements, sizeof *sample);
    DK_AUTO_FREE uint8_t *levels = dk_alloc(elements, 1);
    if (!sample || !levels)
        return dk_fail_memory();
    for (size_t i = 0; i < p->count; i++) {
        DK_TRY(p->dataset ? dk_dataset_read(p->dataset, i, sample)
                          : dk_inputs_read(p->inputs, sample, 1, &(size_t){0}));
        if (p->form == DK_BUNDLE_PIXELS) {
            restore_levels(sample, elements, levels);
            DK_TRY(dk_output_write(p->output, levels, elements));
        } else {
            DK_TRY(dk_output_write(p->output, sample, elements * sizeof *sample));
        }
        p->packed(i + 1);
    }
    return DK_OK;
}

static const dk_data_array *array_at(const dk_dataset *dataset, size_t index) {
    return index < dataset->array_count ? &dataset->arrays[index] : &dataset->targets;
}

static dk_status write_contents(const dk_dataset *dataset, dk_output *output) {
    const dk_bundle_contents contents = {(uint32_t)dataset->array_count, dataset->has_targets};
    DK_TRY(dk_output_write(output, &contents, sizeof contents));
    for (size_t i = 0; i <= dataset->array_count; i++) {
        const dk_data_array *array = array_at(dataset, i);
        dk_bundle_array stored = {.rank = (uint32_t)array->npy.sample.rank};
        memcpy(stored.name, array->name, sizeof stored.name);
        for (uint32_t axis = 0; axis < stored.rank; axis++)
            stored.dims[axis] = (uint32_t)array->npy.sample.dims[axis];
        DK_TRY(dk_output_write(output, &stored, sizeof stored));
    }
    return dataset->columns ? dk_output_write(output, dataset->columns, strlen(dataset->columns))
                            : DK_OK;
}

static dk_status write_arrays(const packing *p) {
    const dk_dataset *dataset = p->dataset;
    DK_AUTO_FREE float *values = dk_alloc(dk_shape_elements(&p->sample), sizeof *values);
    if (!values)
        return dk_fail_memory();
    for (size_t row = 0; row < p->count; row++) {
        for (size_t i = 0; i < dataset->array_count + dataset->has_targets; i++) {
            const dk_data_array *array = array_at(dataset, i);
            DK_TRY(dk_data_array_read(dataset, array, row, values));
            DK_TRY(dk_output_write(p->output, values,
                                   dk_shape_elements(&array->npy.sample) * sizeof *values));
        }
        p->packed(row + 1);
    }
    return write_contents(dataset, p->output);
}

static dk_status pack(const packing *p) {
    DK_TRY(write_description(p));
    if (p->form == DK_BUNDLE_ARRAYS)
        return write_arrays(p);
    return p->form == DK_BUNDLE_PHOTOS ? write_photos(p) : write_rows(p);
}

dk_status dk_pack_dataset(const dk_dataset *dataset, dk_packed_fn *packed, dk_output *output) {
    const bool has_arrays = dataset->array_count > 1 || dataset->has_targets || dataset->columns;
    dk_shape record = {.rank = 1};
    for (size_t i = 0; i < dataset->array_count + dataset->has_targets; i++)
        record.dims[0] += (int64_t)dk_shape_elements(&array_at(dataset, i)->npy.sample);
    if (!dk_shape_is_valid(&record))
        return dk_fail(DK_ERR_INPUT, "a sealed sample has at most 2^31 numbers");
    return pack(&(packing){.dataset = dataset,
                           .form = has_arrays                  ? DK_BUNDLE_ARRAYS
                                   : !dataset->has_pixels      ? DK_BUNDLE_FLOATS
                                   : dataset->picture.channels ? DK_BUNDLE_PIXELS
                                                               : DK_BUNDLE_PHOTOS,
                           .count = dataset->count,
                           .sample = has_arrays ? record : dataset->sample,
                           .packed = packed,
                           .output = output});
}

dk_status dk_pack_inputs(dk_inputs *inputs, dk_packed_fn *packed, dk_output *output) {
    return pack(
        &(packing){.inputs = inputs,
                   .form = dk_inputs_preprocess(inputs) ? DK_BUNDLE_PHOTOS : DK_BUNDLE_FLOATS,
                   .count = dk_inputs_count(inputs),
                   .sample = dk_inputs_shape(inputs),
                   .packed = packed,
                   .output = output});
}
