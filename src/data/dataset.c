#include "data/dataset.h"

#include <string.h>

#include "base/memory.h"
#include "data/dataset/reader.h"
#include "data/format.h"

static bool lists_file(const char *folder, const dk_listing *listing,
                       bool (*matches)(const char *name)) {
    for (size_t i = 0; i < listing->count; i++) {
        const char *name = listing->entries[i]->d_name;
        if (matches(name) && !dk_is_folder(dk_path_join(folder, name).text))
            return true;
    }
    return false;
}

static bool is_pickled_cifar_name(const char *name) {
    return strcmp(name, "batches.meta") == 0 || strcmp(name, "meta") == 0;
}

static dk_status refuse_pickle(const char *path) {
    return dk_fail(DK_ERR_INPUT,
                   "%s is pickled for Python; use CIFAR's binary version, or save the data with "
                   "numpy.savez(file, x=samples, y=labels)",
                   path);
}

static dk_status open_folder(dk_dataset *dataset, const dk_dataset_request *request) {
    dk_listing listing;
    DK_TRY(dk_folder_list(request->path, &listing));
    dk_status status = DK_OK;
    if (lists_file(request->path, &listing, dk_is_idx_images_name))
        status = dk_idx_open(dataset, request, &listing);
    else if (lists_file(request->path, &listing, dk_is_cifar_name))
        status = dk_cifar_open(dataset, request, &listing);
    else if (lists_file(request->path, &listing, is_pickled_cifar_name))
        status = refuse_pickle(request->path);
    else
        status = dk_class_folders_open(dataset, request, &listing);
    dk_listing_free(&listing);
    return status;
}

static dk_status open_file(dk_dataset *dataset, const dk_dataset_request *request) {
    const char *path = request->path;
    dk_format format;
    DK_TRY(dk_format_of_file(path, &format));
    const char *name = dk_path_name(path), *extension = strrchr(name, '.');
    if (format.kind != DK_FORMAT_ZIP && dk_is_idx_images_name(name))
        return dk_idx_open(dataset, request, NULL);
    /* CIFAR has no signature: its first bytes, a label and pixels, may look like another's. */
    if (extension && strcasecmp(extension, ".bin") == 0)
        return dk_cifar_open(dataset, request, NULL);
    switch (format.kind) {
    case DK_FORMAT_ZIP:
        return dk_npz_open(dataset, request);
    case DK_FORMAT_TEXT:
        return dk_csv_open(dataset, request);
    case DK_FORMAT_IDX:
    case DK_FORMAT_GZIP:
        return dk_idx_open(dataset, request, NULL);
    case DK_FORMAT_PICKLE:
        return refuse_pickle(path);
    default:
        return dk_fail(DK_ERR_INPUT,
                       "%s: the file is %s; a data set is a folder of class folders, a CIFAR .bin "
                       "or IDX file or their folder, a CSV or TSV table, or a .npz with x and y",
                       path, format.name);
    }
}

dk_status dk_dataset_open(const dk_dataset_request *request, dk_dataset **dataset) {
    *dataset = NULL;
    if (request->input_count > DK_MAX_ARRAYS)
        return dk_fail(DK_ERR_INPUT, "a data set has at most %d inputs", DK_MAX_ARRAYS);
    dk_dataset *opened = calloc(1, sizeof *opened);
    if (!opened)
        return dk_fail_memory();
    dk_status status = request->seal                 ? dk_sealed_dataset_open(opened, request)
                       : dk_is_folder(request->path) ? open_folder(opened, request)
                                                     : open_file(opened, request);
    if (status == DK_OK && opened->count == 0)
        status = dk_fail(DK_ERR_INPUT, "%s holds no samples", request->path);
    if (status == DK_OK && request->target && !request->seal && !opened->array_count)
        status = dk_fail(DK_ERR_USAGE, "--target is for tables and .npz files, and %s is neither",
                         request->path);
    if (status != DK_OK) {
        dk_dataset_close(opened);
        return status;
    }
    opened->fields[0] = (dk_field){"x", opened->sample};
    for (size_t i = 0; i < opened->array_count; i++)
        opened->fields[i] = (dk_field){opened->arrays[i].name, opened->arrays[i].npy.sample};
    opened->classes = DK_MAX(opened->classes, opened->names.count);
    for (size_t i = 0; i < opened->count; i++)
        opened->classes = DK_MAX(opened->classes, (size_t)opened->labels[i] + 1);
    const size_t limit = request->preprocessing.memory_limit;
    if (limit && opened->loaded_bytes > limit) {
        dk_set_error("its %zu MiB are held in memory on top of --trusted-memory; class folders, "
                     "CIFAR files and sealed data stay on disk",
                     dk_divide_up(opened->loaded_bytes, 1 << 20));
        dk_dataset_tell(request);
    }
    *dataset = opened;
    return DK_OK;
}

void dk_dataset_close(dk_dataset *dataset) {
    if (!dataset)
        return;
    for (size_t i = 0; i < dataset->part_count; i++) {
        free(dataset->parts[i].path);
        dk_file_unmap(&dataset->parts[i].file);
    }
    free(dataset->parts);
    free(dataset->labels);
    free(dataset->labels_path);
    free(dataset->loaded);
    for (size_t i = 0; i < dataset->array_count; i++)
        free(dataset->arrays[i].bytes);
    free(dataset->targets.bytes);
    free(dataset->columns);
    dk_bundle_close(dataset->bundle);
    dk_labels_free(&dataset->names);
    free(dataset);
}

size_t dk_dataset_count(const dk_dataset *dataset) {
    return dataset->count;
}

dk_shape dk_dataset_shape(const dk_dataset *dataset) {
    return dataset->sample;
}

const dk_field *dk_dataset_inputs(const dk_dataset *dataset, size_t *count) {
    *count = DK_MAX(dataset->array_count, 1);
    return dataset->fields;
}

dk_field dk_dataset_target(const dk_dataset *dataset) {
    const dk_data_array *targets = &dataset->targets;
    return (dk_field){*targets->name ? targets->name : "y",
                      dataset->has_targets ? targets->npy.sample : (dk_shape){0}};
}

bool dk_dataset_has_labels(const dk_dataset *dataset) {
    return !dataset->has_targets;
}

const char *dk_dataset_columns(const dk_dataset *dataset) {
    return dataset->columns;
}

size_t dk_dataset_classes(const dk_dataset *dataset) {
    return dataset->classes;
}

const dk_labels *dk_dataset_class_names(const dk_dataset *dataset) {
    return &dataset->names;
}

const dk_preprocess *dk_dataset_preprocess(const dk_dataset *dataset) {
    return dataset->has_pixels ? &dataset->preprocess : NULL;
}

bool dk_dataset_includes(const dk_dataset *dataset, const char *path) {
    for (size_t i = 0; i < dataset->part_count; i++)
        if (dk_same_file(path, dataset->parts[i].path))
            return true;
    return dataset->labels_path && dk_same_file(path, dataset->labels_path);
}

/* The last part that starts at or before the sample, which passes over empty ones. */
static const dk_part *part_of(const dk_dataset *dataset, size_t index) {
    size_t low = 0, high = dataset->part_count;
    while (high - low > 1) {
        const size_t middle = low + (high - low) / 2;
        *(dataset->parts[middle].first <= index ? &low : &high) = middle;
    }
    return &dataset->parts[low];
}

dk_status dk_dataset_check_labels(const dk_dataset *dataset, size_t outputs, int64_t ignored) {
    for (size_t index = 0; index < dataset->count; index++) {
        if (dataset->labels[index] < outputs || dataset->labels[index] == ignored)
            continue;
        const dk_part *part = part_of(dataset, index);
        /* The host must not learn a sealed sample's label, and a table never wrote its number. */
        if (dataset->bundle || (dataset->columns && dataset->names.count))
            return dk_fail(
                DK_ERR_INPUT,
                "%s has %zu classes, but the model has %zu; give it a head for the data's",
                part->path, dataset->classes, outputs);
        dk_set_error("the label is %u, but the model has %zu classes, counted from 0; give it a "
                     "head for the data's %zu",
                     dataset->labels[index], outputs, dataset->classes);
        if (part->count > 1)
            dk_prefix_error("sample %zu", index - part->first);
        return dk_fail_in(DK_ERR_INPUT, "%s",
                          dataset->labels_path ? dataset->labels_path : part->path);
    }
    return DK_OK;
}

uint32_t dk_dataset_label(const dk_dataset *dataset, size_t index) {
    return dataset->labels[index];
}

dk_status dk_dataset_read(const dk_dataset *dataset, size_t index, float *sample) {
    const dk_part *part = part_of(dataset, index);
    return dataset->read(dataset, part, index - part->first, sample);
}

dk_status dk_dataset_read_example(const dk_dataset *dataset, size_t index, float *const *inputs,
                                  float *target) {
    DK_TRY(dk_dataset_read(dataset, index, inputs[0]));
    for (size_t i = 1; i < dataset->array_count; i++)
        DK_TRY(dk_data_array_read(dataset, &dataset->arrays[i], index, inputs[i]));
    if (dataset->has_targets)
        return dk_data_array_read(dataset, &dataset->targets, index, target);
    *target = (float)dataset->labels[index];
    return DK_OK;
}
