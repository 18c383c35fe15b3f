#include "data/inputs.h"

#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "data/array.h"
#include "data/bundle.h"
#include "data/folder.h"
#include "data/format.h"
#include "data/table.h"

typedef struct source {
    char *path;
    size_t first, count; /* its samples within the stream */
    bool is_array, has_row_axis;
    dk_bundle *bundle;   /* if it is sealed */
    dk_data_table table; /* if it is one; it is then read as an array */
} source;

struct dk_inputs {
    source *sources; /* these never change after opening */
    size_t source_count, source_capacity;
    size_t count;
    size_t table_bytes; /* held for all tables */
    dk_shape sample;
    bool has_photos;
    dk_preprocess preprocess;
    dk_notice_fn *notice;
    void *user;

    size_t next_source, next_sample;
    const source *skipped; /* the last one that had a bad sample */
    dk_array array;        /* open only part-way through an array */
    bool told_of_loss;     /* once is enough for all arrays */
};

static dk_status add_source(dk_inputs *inputs, const char *path, source added) {
    if (!dk_reserve(&inputs->sources, &inputs->source_capacity, inputs->source_count + 1,
                    sizeof added))
        return dk_fail_memory();
    added.path = strdup(path);
    if (!added.path)
        return dk_fail_memory();
    added.first = inputs->count;
    inputs->sources[inputs->source_count++] = added;
    inputs->count += added.count;
    return DK_OK;
}

static dk_status add_photo(void *inputs, const char *path) {
    return add_source(inputs, path, (source){.count = 1});
}

static dk_status add_array(dk_inputs *inputs, const char *path) {
    dk_array array;
    const dk_status status = dk_array_open(path, &inputs->sample, &array);
    const dk_npy npy = array.npy;
    dk_array_close(&array);
    DK_TRY(status);
    inputs->sample = npy.sample;
    return add_source(
        inputs, path,
        (source){.count = npy.rows, .is_array = true, .has_row_axis = npy.has_row_axis});
}

static dk_status add_table(dk_inputs *inputs, const dk_inputs_request *request, const char *path) {
    const size_t limit = request->preprocessing.memory_limit;
    /* What earlier tables hold is less than the limit. */
    const dk_table_request asked = {request->table, inputs->sample,
                                    limit ? limit - inputs->table_bytes : 0, request->notice,
                                    request->user};
    source added = {.is_array = true, .has_row_axis = true};
    dk_status status = dk_table_load(path, &asked, &added.table);
    added.count = added.table.rows;
    if (status == DK_OK)
        status = add_source(inputs, path, added);
    if (status != DK_OK) {
        dk_table_free(&added.table);
        return status;
    }
    inputs->sample = added.table.sample;
    inputs->table_bytes += added.count * dk_shape_elements(&inputs->sample) * sizeof(double);
    return DK_OK;
}

static dk_status add_folder(dk_inputs *inputs, const dk_inputs_request *request, const char *path) {
    dk_skipped skipped = {0};
    DK_TRY(dk_folder_find_photos(path, add_photo, inputs, &skipped));
    dk_skipped_tell(&skipped, path, request->notice, request->user);
    return DK_OK;
}

static dk_status expect_photos(dk_inputs *inputs, const dk_inputs_request *request) {
    if (inputs->has_photos)
        return DK_OK;
    DK_TRY(dk_preprocess_init(&inputs->preprocess, &request->preprocessing, &inputs->sample));
    inputs->sample = inputs->preprocess.sample;
    inputs->has_photos = true;
    return DK_OK;
}

static dk_status fit_bundle(dk_inputs *inputs, const dk_inputs_request *request,
                            dk_bundle *bundle) {
    if (bundle->form == DK_BUNDLE_PHOTOS)
        return expect_photos(inputs, request);
    DK_TRY(dk_bundle_fit(bundle, &inputs->sample));
    inputs->sample = bundle->sample;
    return DK_OK;
}

static dk_status add_sealed(dk_inputs *inputs, const dk_inputs_request *request, const char *path) {
    dk_bundle *bundle = NULL;
    DK_TRY(dk_bundle_open(path, request->seal, DK_SEALED_INPUTS, &bundle));
    dk_status status = fit_bundle(inputs, request, bundle);
    if (status != DK_OK)
        dk_prefix_error("%s", path);
    else
        status = add_source(
            inputs, path, (source){.count = bundle->count, .has_row_axis = true, .bundle = bundle});
    if (status != DK_OK)
        dk_bundle_close(bundle);
    return status;
}

static dk_status add_path(dk_inputs *inputs, const dk_inputs_request *request, const char *path) {
    if (request->seal)
        return add_sealed(inputs, request, path);
    const bool is_folder = dk_is_folder(path);
    dk_status status = DK_OK;
    if (!is_folder) {
        dk_format format;
        DK_TRY(dk_format_of_file(path, &format));
        if (format.kind == DK_FORMAT_NPY)
            return add_array(inputs, path);
        if (format.kind == DK_FORMAT_TEXT)
            return add_table(inputs, request, path);
        status = dk_format_require_photo(format);
    }
    if (status == DK_OK)
        status = expect_photos(inputs, request);
    if (status != DK_OK)
        return dk_fail_in(status, "%s", path);
    return is_folder ? add_folder(inputs, request, path) : add_photo(inputs, path);
}

static dk_status add_all(dk_inputs *inputs, const dk_inputs_request *request) {
    for (size_t i = 0; i < request->path_count; i++)
        DK_TRY(add_path(inputs, request, request->paths[i]));
    const bool asks_for_crop = dk_preprocess_is_set(&request->preprocessing, DK_SETTING_CROP);
    if (request->path_count == 0 && (asks_for_crop || !dk_shape_is_valid(&inputs->sample)))
        return expect_photos(inputs, request);
    return DK_OK;
}

dk_status dk_inputs_open(const dk_inputs_request *request, dk_inputs **inputs) {
    *inputs = NULL;
    dk_inputs *opened = calloc(1, sizeof *opened);
    if (!opened)
        return dk_fail_memory();
    opened->sample = request->wanted;
    opened->notice = request->notice;
    opened->user = request->user;
    const dk_status status = add_all(opened, request);
    if (status == DK_OK)
        *inputs = opened;
    else
        dk_inputs_close(opened);
    return status;
}

void dk_inputs_close(dk_inputs *inputs) {
    if (!inputs)
        return;
    for (size_t i = 0; i < inputs->source_count; i++) {
        free(inputs->sources[i].path);
        dk_bundle_close(inputs->sources[i].bundle);
        dk_table_free(&inputs->sources[i].table);
    }
    free(inputs->sources);
    dk_array_close(&inputs->array);
    free(inputs);
}

dk_shape dk_inputs_shape(const dk_inputs *inputs) {
    return inputs->sample;
}

size_t dk_inputs_count(const dk_inputs *inputs) {
    return inputs->count;
}

const dk_preprocess *dk_inputs_preprocess(const dk_inputs *inputs) {
    return inputs->has_photos ? &inputs->preprocess : NULL;
}

bool dk_inputs_are_all_photos(const dk_inputs *inputs) {
    for (const source *s = inputs->sources; s < inputs->sources + inputs->source_count; s++)
        if (s->is_array || (s->bundle && s->bundle->form != DK_BUNDLE_PHOTOS))
            return false;
    return true;
}

bool dk_inputs_include(const dk_inputs *inputs, const char *path) {
    for (size_t i = 0; i < inputs->source_count; i++)
        if (dk_same_file(path, inputs->sources[i].path))
            return true;
    return false;
}

static void tell_of_loss(dk_inputs *inputs, const source *from) {
    const dk_number_table table = dk_npy_table(&inputs->array.npy);
    const size_t row = inputs->array.next_row;
    if (inputs->told_of_loss || ((row > 0 || (dk_table_check_integers(&from->table) == DK_OK &&
                                              dk_float32_check_columns(&table) == DK_OK)) &&
                                 dk_float32_check_row(&table, row) == DK_OK))
        return;
    inputs->told_of_loss = true;
    dk_prefix_error("%s", from->path);
    if (inputs->notice)
        inputs->notice(inputs->user, dk_last_error());
}

static dk_status read_row(dk_inputs *inputs, const source *from, float *sample) {
    dk_array *array = &inputs->array;
    if (from == inputs->skipped) {
        memset(sample, 0, dk_shape_elements(&inputs->sample) * sizeof *sample);
        return DK_OK;
    }
    if (inputs->next_sample == from->first) {
        dk_array_close(array);
        if (from->table.values)
            array->npy = dk_table_array(&from->table);
        else
            DK_TRY(dk_array_open(from->path, &inputs->sample, array));
        if (array->npy.rows != from->count)
            return dk_fail(DK_ERR_INPUT, "%s changed during the run", from->path);
    }
    tell_of_loss(inputs, from);
    const dk_status status = dk_array_read_row(array, sample);
    if (array->next_row == from->count)
        dk_array_close(array);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", from->path);
}

static dk_status read_sample(dk_inputs *inputs, const source *from, float *sample) {
    if (from->bundle)
        return dk_bundle_read(from->bundle, inputs->next_sample - from->first, &inputs->preprocess,
                              sample);
    return from->is_array ? read_row(inputs, from, sample)
                          : dk_preprocess_load(&inputs->preprocess, from->path, sample);
}

dk_status dk_inputs_read(dk_inputs *inputs, float *samples, size_t capacity, size_t *count) {
    const size_t elements = dk_shape_elements(&inputs->sample);
    for (*count = 0; *count < capacity && inputs->next_sample < inputs->count; ++*count) {
        const source *from = &inputs->sources[inputs->next_source];
        while (inputs->next_sample == from->first + from->count)
            from = &inputs->sources[++inputs->next_source];
        DK_TRY(read_sample(inputs, from, samples + *count * elements));
        inputs->next_sample++;
    }
    return DK_OK;
}

void dk_inputs_skip(dk_inputs *inputs) {
    dk_array_close(&inputs->array);
    inputs->skipped = &inputs->sources[inputs->next_source];
    inputs->next_sample++;
}

static int locate_sample(const void *key, const void *item) {
    const size_t sample = *(const size_t *)key;
    const source *within = item;
    return sample < within->first ? -1 : sample >= within->first + within->count;
}

static const source *source_of(const dk_inputs *inputs, size_t sample) {
    return bsearch(&sample, inputs->sources, inputs->source_count, sizeof(source), locate_sample);
}

const char *dk_inputs_photo_path(const dk_inputs *inputs, size_t sample) {
    const source *from = source_of(inputs, sample);
    return from && !from->is_array && !from->bundle ? from->path : NULL;
}

void dk_input_name_make(const char *path, bool has_rows, size_t row, dk_input_name *name) {
    (void)snprintf(name->text, sizeof name->text, "%s%s", dk_text_is_formula(path) ? "./" : "",
                   path);
    if (has_rows)
        dk_text_append(name->text, sizeof name->text, "[%zu]", row);
    dk_text_make_printable(name->text);
}

void dk_inputs_name(const dk_inputs *inputs, size_t sample, dk_input_name *name) {
    const source *from = source_of(inputs, sample);
    name->text[0] = '\0';
    if (!from)
        return;
    dk_input_name_make(from->path, from->has_row_axis, sample - from->first, name);
}
