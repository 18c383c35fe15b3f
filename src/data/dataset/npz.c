/* A zip archive of .npy files: x and y or, as Keras names them, x_train, y_test and so on. */
#include <math.h>

#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "data/archive.h"
#include "data/array.h"
#include "data/dataset/reader.h"
#include "data/unpack.h"

typedef struct member {
    char name[16]; /* as NumPy shows it */
    zip_int64_t index;
} member;

static bool locate(const dk_archive *archive, const char *array, const char *suffix,
                   member *found) {
    *found = (member){.name = ""};
    dk_text_append(found->name, sizeof found->name, "%s%s", array, suffix);
    char file[sizeof found->name + 4] = "";
    dk_text_append(file, sizeof file, "%s.npy", found->name);
    found->index = dk_archives->zip_name_locate(archive->zip, file, ZIP_FL_NOCASE);
    return found->index >= 0;
}

static dk_status find_members(const dk_archive *archive, dk_split split, member *x, member *y) {
    const char *const suffixes[] = {split == DK_SPLIT_TEST ? "_test" : "_train", ""};
    for (size_t i = 0; i < DK_COUNT(suffixes); i++)
        if (locate(archive, "x", suffixes[i], x) && locate(archive, "y", suffixes[i], y))
            return DK_OK;
    const dk_member_names names = dk_archive_names(archive);
    return dk_fail(DK_ERR_INPUT,
                   "it has no arrays x and y, but [%s]; save it with numpy.savez(file, "
                   "x=samples, y=labels)",
                   names.text);
}

static dk_status read_row(const dk_dataset *dataset, const dk_part *part, size_t row,
                          float *sample) {
    (void)part;
    const dk_npy *npy = &dataset->array;
    const size_t elements = dk_shape_elements(&npy->sample);
    dk_encoded_to_floats(npy->encoding, npy->data + row * elements * npy->encoding.bytes, elements,
                         sample);
    return DK_OK;
}

/* Reads every row, which finds NaNs. */
static dk_status check_rows(const dk_npy *x) {
    dk_array array = {.npy = *x};
    DK_AUTO_FREE uint8_t *floats = NULL;
    DK_TRY(dk_unpack_alloc(DK_MIN(x->rows, 1) * dk_shape_elements(&x->sample) * sizeof(float),
                           &floats));
    for (size_t row = 0; row < x->rows; row++)
        DK_TRY(dk_array_read_row(&array, (float *)floats));
    return DK_OK;
}

static dk_status load_samples(dk_dataset *dataset, const dk_dataset_request *request,
                              dk_archive *archive, const member *x) {
    dk_npy *npy = &dataset->array;
    DK_TRY(dk_archive_describe(archive, x->index, npy));
    DK_TRY(dk_npy_require_samples(npy));
    DK_TRY(dk_npy_fit(npy, &request->wanted));
    DK_TRY(dk_archive_reserve(archive, npy->rows * DK_BYTES_PER_SAMPLE));
    DK_TRY(dk_archive_load(archive, x->index, npy, &dataset->loaded));
    dataset->loaded_bytes = dk_npy_elements(npy) * npy->encoding.bytes;
    DK_TRY(check_rows(npy));
    const dk_number_table table = dk_npy_table(npy);
    if (dk_float32_check_table(&table) != DK_OK)
        dk_dataset_tell(request);
    return DK_OK;
}

static dk_status label_of_row(const float *values, size_t columns, size_t row, uint32_t *label) {
    if (columns == 1) {
        if (*values < 0 || *values >= DK_MAX_CLASSES || *values != floorf(*values))
            return dk_fail(DK_ERR_INPUT, "label %zu is %g; a label is a whole number from 0 to %d",
                           row, *values, DK_MAX_CLASSES - 1);
        *label = (uint32_t)*values;
        return DK_OK;
    }
    size_t nonzero = 0;
    for (size_t column = 0; column < columns; column++) {
        nonzero += values[column] != 0;
        *label = values[column] != 0 ? (uint32_t)column : *label;
    }
    if (nonzero != 1 || values[*label] != 1)
        return dk_fail(DK_ERR_INPUT,
                       "row %zu is not one-hot; save one class number for each sample", row);
    return DK_OK;
}

static dk_status take_labels(dk_dataset *dataset, const char *path, const dk_npy *y) {
    const size_t columns = dk_shape_elements(&y->sample);
    if (y->rows != dataset->array.rows)
        return dk_fail(DK_ERR_INPUT, "there are %zu labels for %zu samples", y->rows,
                       dataset->array.rows);
    if (y->sample.rank > 1 || columns > DK_MAX_CLASSES)
        return dk_fail(DK_ERR_INPUT,
                       "each label has shape %s; save one class number for each sample",
                       dk_shape_format(&y->sample).text);
    DK_TRY(dk_dataset_add_part(dataset, path, y->rows));
    dataset->classes = columns;
    DK_AUTO_FREE float *values = dk_alloc(columns, sizeof *values);
    if (!values)
        return dk_fail_memory();
    dk_array array = {.npy = *y};
    dk_status status = DK_OK;
    for (size_t row = 0; status == DK_OK && row < y->rows; row++) {
        status = dk_array_read_row(&array, values);
        if (status == DK_OK)
            status = label_of_row(values, columns, row, &dataset->labels[row]);
    }
    dk_array_close(&array);
    return status;
}

static dk_status load_labels(dk_dataset *dataset, const char *path, dk_archive *archive,
                             const member *y) {
    DK_AUTO_FREE uint8_t *bytes = NULL;
    dk_npy labels;
    DK_TRY(dk_archive_describe(archive, y->index, &labels));
    DK_TRY(dk_npy_require_samples(&labels));
    DK_TRY(dk_archive_load(archive, y->index, &labels, &bytes));
    return take_labels(dataset, path, &labels);
}

static dk_status read_archive(dk_dataset *dataset, const dk_dataset_request *request,
                              dk_archive *archive) {
    member x, y;
    DK_TRY(find_members(archive, request->split, &x, &y));
    dk_status status = load_samples(dataset, request, archive, &x);
    if (status != DK_OK)
        return dk_fail_in(status, "%s", x.name);
    dataset->sample = dataset->array.sample;
    dataset->read = read_row;
    status = load_labels(dataset, request->path, archive, &y);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", y.name);
}

dk_status dk_npz_open(dk_dataset *dataset, const dk_dataset_request *request) {
    dk_archive archive;
    dk_status status = dk_archive_open(request->path, 0, &archive);
    if (status == DK_OK)
        status = read_archive(dataset, request, &archive);
    dk_archive_close(&archive);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", request->path);
}
