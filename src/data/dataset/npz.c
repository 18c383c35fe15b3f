/* A zip archive of .npy files: x and y, or an array for each of the model's inputs and y. As Keras
 * has it, the names may end in _train and _test. */
#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "data/archive.h"
#include "data/array.h"
#include "data/dataset/reader.h"
#include "data/unpack.h"

typedef struct reader {
    dk_dataset *dataset;
    const dk_dataset_request *request;
    dk_archive archive;
    const char *suffix;
    zip_int64_t target, inputs[DK_MAX_ARRAYS];
} reader;

/* Negative if there is none. */
static zip_int64_t locate(const reader *r, const char *name, dk_data_array *array) {
    char file[DK_ARRAY_NAME_BYTES + 16] = "";
    if (dk_data_array_name(array, name, strlen(name)) != DK_OK)
        return -1;
    dk_text_append(file, sizeof file, "%s%s.npy", name, r->suffix);
    const zip_int64_t exact = dk_archives->zip_name_locate(r->archive.zip, file, 0);
    return exact >= 0 ? exact : dk_archives->zip_name_locate(r->archive.zip, file, ZIP_FL_NOCASE);
}

static bool find_target(reader *r) {
    static const char *const usual[] = {"y", "labels", "label"};
    const char *given = r->request->target;
    r->target = -1;
    for (size_t i = 0; r->target < 0 && i < DK_COUNT(usual); i++)
        r->target = locate(r, given ? given : usual[i], &r->dataset->targets);
    return r->target >= 0;
}

/* The length of `name` without `end`, or 0 if it ends otherwise. */
static size_t stem_length(const char *name, size_t length, const char *end) {
    const size_t cut = strlen(end);
    return length > cut && strncasecmp(name + length - cut, end, cut) == 0 ? length - cut : 0;
}

static bool has_a_row_each(const reader *r, zip_int64_t index) {
    dk_archive uncounted = r->archive;
    dk_npy own, target;
    return dk_archive_describe(&uncounted, index, &own) == DK_OK &&
           dk_archive_describe(&uncounted, r->target, &target) == DK_OK && own.rows == target.rows;
}

/* Without a model, any array with a row for each sample may be an input. */
static void find_other_inputs(reader *r) {
    dk_dataset *dataset = r->dataset;
    const zip_int64_t count = dk_archives->zip_get_num_entries(r->archive.zip, 0);
    const zip_int64_t x = dataset->array_count ? r->inputs[0] : -1;
    for (zip_int64_t i = 0; i < count && dataset->array_count < DK_MAX_ARRAYS; i++) {
        const char *name = dk_archives->zip_get_name(r->archive.zip, (zip_uint64_t)i, 0);
        const size_t whole = name ? stem_length(name, strlen(name), ".npy") : 0;
        const size_t length = stem_length(name, whole, r->suffix);
        if (length && i != r->target && i != x && !stem_length(name, length, "_train") &&
            !stem_length(name, length, "_test") && has_a_row_each(r, i) &&
            dk_data_array_name(&dataset->arrays[dataset->array_count], name, length) == DK_OK)
            r->inputs[dataset->array_count++] = i;
    }
}

static bool find_inputs(reader *r) {
    dk_dataset *dataset = r->dataset;
    const dk_dataset_request *request = r->request;
    r->inputs[0] = request->input_count > 1 ? -1 : locate(r, "x", dataset->arrays);
    dataset->array_count = r->inputs[0] >= 0;
    if (request->takes_any_arrays)
        find_other_inputs(r);
    for (size_t i = dataset->array_count; i < request->input_count; i++, dataset->array_count++)
        if ((r->inputs[i] = locate(r, request->inputs[i].name, &dataset->arrays[i])) < 0)
            return false;
    return dataset->array_count > 0;
}

static dk_status find_members(reader *r) {
    const dk_dataset_request *request = r->request;
    const char *const suffixes[] = {request->split == DK_SPLIT_TEST ? "_test" : "_train", ""};
    for (size_t i = 0; i < DK_COUNT(suffixes); i++) {
        r->suffix = suffixes[i];
        if (find_target(r) && find_inputs(r))
            return DK_OK;
    }
    char inputs[DK_ERROR_BYTES / 4] = "";
    for (size_t i = 0; request->input_count > 1 && i < request->input_count; i++)
        dk_text_append(inputs, sizeof inputs, "%s%.100s", i ? ", " : "", request->inputs[i].name);
    return dk_fail(DK_ERR_INPUT,
                   "it has no arrays %s and %.100s, but [%s]; save it with numpy.savez(file, %s, "
                   "y=labels), or see --target",
                   *inputs ? inputs : "x", request->target ? request->target : "y",
                   dk_archive_names(&r->archive).text, *inputs ? "**inputs" : "x=samples");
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

static dk_status load(reader *r, zip_int64_t index, dk_data_array *array) {
    dk_npy *npy = &array->npy;
    DK_TRY(dk_archive_load(&r->archive, index, npy, &array->bytes));
    r->dataset->loaded_bytes += dk_npy_elements(npy) * npy->encoding.bytes;
    DK_TRY(check_rows(npy));
    const dk_number_table table = dk_npy_table(npy);
    if (dk_float32_check_table(&table) != DK_OK)
        dk_dataset_tell(r->request);
    return DK_OK;
}

static dk_status load_input(reader *r, size_t input) {
    dk_data_array *first = r->dataset->arrays, *array = first + input;
    DK_TRY(dk_archive_describe(&r->archive, r->inputs[input], &array->npy));
    DK_TRY(dk_npy_require_samples(&array->npy));
    DK_TRY(dk_data_array_fit(array, r->request, input));
    if (array->npy.rows != first->npy.rows)
        return dk_fail(DK_ERR_INPUT, "it has %zu samples, but %s has %zu", array->npy.rows,
                       first->name, first->npy.rows);
    DK_TRY(dk_archive_reserve(&r->archive, input ? 0 : array->npy.rows * DK_BYTES_PER_SAMPLE));
    return load(r, r->inputs[input], array);
}

static dk_status load_target(reader *r) {
    dk_data_array *array = &r->dataset->targets;
    DK_TRY(dk_archive_describe(&r->archive, r->target, &array->npy));
    DK_TRY(dk_npy_require_samples(&array->npy));
    DK_TRY(load(r, r->target, array));
    return dk_dataset_take_targets(r->dataset, r->request->path);
}

static dk_status read_archive(reader *r) {
    dk_dataset *dataset = r->dataset;
    DK_TRY(find_members(r));
    for (size_t i = 0; i < dataset->array_count; i++) {
        const dk_status status = load_input(r, i);
        if (status != DK_OK)
            return dk_fail_in(status, "%s%s", dataset->arrays[i].name, r->suffix);
    }
    dk_dataset_use_arrays(dataset);
    const dk_status status = load_target(r);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s%s", dataset->targets.name, r->suffix);
}

dk_status dk_npz_open(dk_dataset *dataset, const dk_dataset_request *request) {
    reader r = {.dataset = dataset, .request = request};
    dk_status status = dk_archive_open(request->path, 0, &r.archive);
    if (status == DK_OK)
        status = read_archive(&r);
    dk_archive_close(&r.archive);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", request->path);
}
