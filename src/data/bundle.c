#include "data/bundle.h"

#include "base/memory.h"
#include "base/shape.h"
#include "data/npy.h"
#include "data/photo.h"

/* The host may read these messages, so they say nothing of what a sample holds. */
static dk_status refuse_content(const dk_bundle *bundle, const char *part) {
    return dk_fail(DK_ERR_INPUT,
                   "%s was sealed with invalid %s; seal it again with 'darknight seal'",
                   dk_sealed_path(bundle->file), part);
}

static bool is_picture(const dk_shape *shape) {
    return shape->rank == 3 && (shape->dims[0] == 1 || shape->dims[0] == 3) &&
           DK_MAX(shape->dims[1], shape->dims[2]) <= DK_MAX_SIDE;
}

static bool take_shape(dk_bundle *bundle, const dk_bundle_header *header, bool labelled) {
    if (header->rank > DK_MAX_RANK)
        return false;
    bundle->sample.rank = (int)header->rank;
    for (uint32_t axis = 0; axis < header->rank; axis++)
        bundle->sample.dims[axis] = header->dims[axis];
    bundle->form = (dk_bundle_form)header->form;
    return dk_shape_is_valid(&bundle->sample) && dk_shape_elements(&bundle->sample) > 0 &&
           (header->form == DK_BUNDLE_PHOTOS || header->form == DK_BUNDLE_FLOATS ||
            (header->form == DK_BUNDLE_ARRAYS && labelled) ||
            (header->form == DK_BUNDLE_PIXELS && labelled && is_picture(&bundle->sample)));
}

static size_t sample_bytes(const dk_bundle *bundle) {
    return dk_shape_elements(&bundle->sample) *
           (bundle->form == DK_BUNDLE_PIXELS ? 1 : sizeof(float));
}

static bool take_layout(dk_bundle *bundle, const dk_bundle_header *header, bool labelled) {
    const bool has_photos = bundle->form == DK_BUNDLE_PHOTOS;
    const size_t label_bytes = labelled ? sizeof(uint32_t) : 0;
    const size_t each = label_bytes + (has_photos ? sizeof(uint64_t) : sample_bytes(bundle));
    const size_t size = dk_sealed_size(bundle->file);
    bundle->labels_at = sizeof *header + header->names_bytes;
    const size_t fixed = bundle->labels_at + (has_photos ? sizeof(uint64_t) : 0);
    if (fixed > size || header->count > (size - fixed) / each ||
        header->names_bytes > DK_MAX_LABEL_BYTES || header->classes > DK_MAX_CLASSES)
        return false;
    bundle->count = header->count;
    bundle->classes = header->classes;
    bundle->samples_at = bundle->labels_at + bundle->count * label_bytes;
    const size_t spare = size - fixed - bundle->count * each;
    bundle->samples_bytes = has_photos ? spare : bundle->count * sample_bytes(bundle);
    return has_photos || bundle->form == DK_BUNDLE_ARRAYS || spare == 0;
}

static dk_status read_names(dk_bundle *bundle, size_t bytes) {
    DK_AUTO_FREE char *text = dk_alloc(bytes, 1);
    DK_AUTO_FREE char **names = dk_alloc(bundle->classes + 1, sizeof *names);
    if (!text || !names)
        return dk_fail_memory();
    DK_TRY(dk_sealed_read(bundle->file, sizeof(dk_bundle_header), text, bytes));
    size_t count = 0;
    names[0] = text;
    for (size_t i = 0; i < bytes && count < bundle->classes; i++)
        if (!text[i])
            names[++count] = text + i + 1;
    if (names[count] != text + bytes)
        return refuse_content(bundle, "class names");
    return dk_labels_copy(names, count, &bundle->names);
}

dk_shape dk_bundle_array_shape(const dk_bundle_array *array) {
    dk_shape shape = {.rank = (int)DK_MIN(array->rank, DK_MAX_RANK + 1)};
    for (int axis = 0; axis < DK_MIN(shape.rank, DK_MAX_RANK); axis++)
        shape.dims[axis] = array->dims[axis];
    return shape;
}

static bool arrays_fill_a_sample(const dk_bundle *bundle) {
    size_t floats = 0;
    for (size_t i = 0; i <= bundle->contents.inputs; i++) {
        const dk_shape shape = dk_bundle_array_shape(&bundle->arrays[i]);
        if (bundle->arrays[i].name[DK_ARRAY_NAME_BYTES - 1] || !dk_shape_is_valid(&shape) ||
            !dk_shape_elements(&shape))
            return false;
        if (i < bundle->contents.inputs || bundle->contents.has_targets)
            floats += dk_shape_elements(&shape);
    }
    return floats == dk_shape_elements(&bundle->sample);
}

static dk_status read_contents(dk_bundle *bundle) {
    dk_bundle_contents *contents = &bundle->contents;
    const size_t at = bundle->samples_at + bundle->samples_bytes;
    const size_t size = dk_sealed_size(bundle->file) - at;
    if (size < sizeof *contents || size > DK_MAX_LABEL_BYTES)
        return refuse_content(bundle, "arrays");
    DK_TRY(dk_sealed_read(bundle->file, at, contents, sizeof *contents));
    const size_t entries = ((size_t)contents->inputs + 1) * sizeof *bundle->arrays;
    if (!contents->inputs || contents->inputs > DK_MAX_ARRAYS || sizeof *contents + entries > size)
        return refuse_content(bundle, "arrays");
    DK_TRY(dk_sealed_read(bundle->file, at + sizeof *contents, bundle->arrays, entries));
    if (!arrays_fill_a_sample(bundle))
        return refuse_content(bundle, "arrays");
    const size_t length = size - sizeof *contents - entries;
    bundle->columns = calloc(length + 1, 1);
    return bundle->columns
               ? dk_sealed_read(bundle->file, at + size - length, bundle->columns, length)
               : dk_fail_memory();
}

static dk_status read_description(dk_bundle *bundle, bool labelled) {
    dk_bundle_header header;
    DK_TRY(dk_sealed_read(bundle->file, 0, &header, sizeof header));
    if (!take_shape(bundle, &header, labelled) || !take_layout(bundle, &header, labelled))
        return refuse_content(bundle, "sizes");
    if (bundle->form == DK_BUNDLE_ARRAYS)
        DK_TRY(read_contents(bundle));
    return header.names_bytes ? read_names(bundle, header.names_bytes) : DK_OK;
}

dk_status dk_bundle_open(const char *path, const dk_seal *seal, dk_sealed_kind kind,
                         dk_bundle **bundle) {
    *bundle = NULL;
    dk_bundle *opened = calloc(1, sizeof *opened);
    if (!opened)
        return dk_fail_memory();
    dk_status status = dk_sealed_open(path, seal, kind, &opened->file);
    if (status == DK_OK)
        status = read_description(opened, kind == DK_SEALED_DATASET);
    if (status == DK_OK)
        *bundle = opened;
    else
        dk_bundle_close(opened);
    return status;
}

void dk_bundle_close(dk_bundle *bundle) {
    if (!bundle)
        return;
    dk_sealed_close(bundle->file);
    dk_labels_free(&bundle->names);
    free(bundle->columns);
    free(bundle);
}

dk_status dk_bundle_fit(dk_bundle *bundle, const dk_shape *wanted) {
    dk_npy array = {.has_row_axis = true, .rows = bundle->count, .sample = bundle->sample};
    DK_TRY(dk_npy_fit(&array, wanted));
    bundle->count = array.rows;
    bundle->sample = array.sample;
    return DK_OK;
}

static dk_status decode_photo(const dk_bundle *bundle, const uint8_t *bytes, size_t size,
                              size_t limit, dk_image *photo) {
    const dk_status status = dk_photo_decode(bytes, size, limit, photo);
    if (status == DK_OK || status == DK_ERR_INPUT)
        return status == DK_OK ? DK_OK : refuse_content(bundle, "photos");
    return dk_fail(status,
                   "%s holds a photo too large for the memory allowed; raise --trusted-memory, or "
                   "seal smaller photos",
                   dk_sealed_path(bundle->file));
}

static dk_status read_photo(const dk_bundle *bundle, size_t index, const dk_preprocess *preprocess,
                            float *sample) {
    uint64_t bounds[2];
    const size_t bounds_at = bundle->samples_at + bundle->samples_bytes;
    DK_TRY(dk_sealed_read(bundle->file, bounds_at + index * sizeof *bounds, bounds, sizeof bounds));
    const size_t size = bounds[1] - bounds[0];
    if (bounds[0] >= bounds[1] || bounds[1] > bundle->samples_bytes ||
        size > DK_MAX_SEALED_PHOTO_BYTES)
        return refuse_content(bundle, "bounds of photos");
    uint8_t *bytes = dk_alloc(size, 1);
    if (!bytes)
        return dk_fail_memory();
    dk_image photo = {0};
    dk_status status = dk_sealed_read(bundle->file, bundle->samples_at + bounds[0], bytes, size);
    if (status == DK_OK)
        status = decode_photo(bundle, bytes, size, preprocess->settings.memory_limit, &photo);
    dk_free_secret(bytes, size);
    if (status == DK_OK)
        status = dk_preprocess_apply(preprocess, &photo, sample);
    dk_image_free(&photo);
    return status;
}

dk_status dk_bundle_read_floats(const dk_bundle *bundle, size_t index, size_t first, size_t count,
                                float *values) {
    const size_t at = bundle->samples_at + index * sample_bytes(bundle) + first * sizeof *values;
    DK_TRY(dk_sealed_read(bundle->file, at, values, count * sizeof *values));
    return dk_all_finite(values, count) ? DK_OK : refuse_content(bundle, "numbers");
}

dk_status dk_bundle_read(const dk_bundle *bundle, size_t index, const dk_preprocess *preprocess,
                         float *sample) {
    if (bundle->form == DK_BUNDLE_PHOTOS)
        return read_photo(bundle, index, preprocess, sample);
    return dk_bundle_read_floats(bundle, index, 0, dk_shape_elements(&bundle->sample), sample);
}

dk_status dk_bundle_read_pixels(const dk_bundle *bundle, size_t index, uint8_t *pixels) {
    const size_t bytes = sample_bytes(bundle);
    return dk_sealed_read(bundle->file, bundle->samples_at + index * bytes, pixels, bytes);
}

dk_status dk_bundle_read_labels(const dk_bundle *bundle, uint32_t *labels) {
    DK_TRY(dk_sealed_read(bundle->file, bundle->labels_at, labels, bundle->count * sizeof *labels));
    for (size_t i = 0; i < bundle->count; i++)
        if (labels[i] >= bundle->classes)
            return refuse_content(bundle, "labels");
    return DK_OK;
}
