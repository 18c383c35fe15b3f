#include "data/tensors.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/npy_header.h"
#include "base/shape.h"
#include "base/text.h"
#include "data/archive.h"
#include "data/format.h"
#include "data/unpack.h"

#define MAX_NAME_BYTES 1024

static size_t bytes_of(const dk_named_tensor *tensor) {
    return dk_shape_elements(&tensor->shape) * dk_type_describe(tensor->type).bytes;
}

static dk_status take_shape(const dk_npy *npy, dk_named_tensor *tensor) {
    dk_shape shape = {npy->sample.rank + npy->has_row_axis, {(int64_t)npy->rows}};
    for (int axis = 1; axis < DK_MIN(shape.rank, DK_MAX_RANK); axis++)
        shape.dims[axis] = npy->sample.dims[axis - 1];
    if (!dk_shape_is_valid(&shape) || !npy->encoding.type)
        return dk_fail(DK_ERR_INPUT, "the array has over %d axes or 2^31 elements, or long doubles",
                       DK_MAX_RANK);
    *tensor = (dk_named_tensor){tensor->name, npy->encoding.type, shape, NULL};
    return DK_OK;
}

static dk_status copy_array(const dk_mapped_file *file, size_t limit, dk_named_tensor *tensor) {
    dk_npy npy;
    uint8_t *data = NULL;
    DK_TRY(dk_npy_parse(file->data, file->size, &npy));
    DK_TRY(take_shape(&npy, tensor));
    DK_TRY(dk_unpack_check_limit(bytes_of(tensor), limit, "give fewer samples"));
    DK_TRY(dk_unpack_alloc(bytes_of(tensor), &data));
    tensor->data = data;
    dk_npy_place(&npy, npy.data, 0, dk_npy_elements(&npy), data);
    return DK_OK;
}

static dk_status load_npy(const char *path, size_t limit, dk_named_tensor *tensor) {
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, SIZE_MAX, &file));
    const dk_status status = copy_array(&file, limit, tensor);
    dk_file_unmap(&file);
    return status;
}

typedef struct member_name {
    char text[MAX_NAME_BYTES + sizeof ".npy"];
} member_name;

/* A name that leads out of the folder in which the archive is unzipped loses its separators. */
static member_name safe_name(const char *name) {
    member_name safe;
    (void)snprintf(safe.text, MAX_NAME_BYTES, "%s", name);
    dk_text_make_printable(safe.text);
    const char *text = safe.text;
    const bool escapes = text[0] == '/' || (text[0] && text[1] == ':' && text[2] == '/') ||
                         strstr(text, "../") || strchr(text, '\\');
    for (char *at = safe.text; escapes && (at = strpbrk(at, "/\\"));)
        *at = '_';
    return safe;
}

static zip_int64_t locate(zip_t *archive, const char *name) {
    member_name file;
    (void)snprintf(file.text, sizeof file.text, "%.*s.npy", MAX_NAME_BYTES, name);
    return dk_archives->zip_name_locate(archive, file.text, 0);
}

static dk_status unpack_member(dk_archive *archive, zip_int64_t index, dk_named_tensor *tensor) {
    dk_npy npy;
    DK_TRY(dk_archive_describe(archive, index, &npy));
    DK_TRY(take_shape(&npy, tensor));
    uint8_t *data = NULL;
    const dk_status status = dk_archive_load(archive, index, &npy, &data);
    tensor->data = data;
    return status;
}

static dk_status load_member(dk_archive *archive, bool alone, dk_named_tensor *tensor) {
    const zip_int64_t index = alone && dk_archives->zip_get_num_entries(archive->zip, 0) == 1
                                  ? 0
                                  : locate(archive->zip, tensor->name);
    if (index < 0)
        return dk_fail(DK_ERR_INPUT,
                       "it has no array '%.100s', but [%s]; save each input under the model's name "
                       "for it, with numpy.savez",
                       tensor->name, dk_archive_names(archive).text);
    const dk_status status = unpack_member(archive, index, tensor);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%.100s", tensor->name);
}

static dk_status load_file(const char *path, dk_format_kind kind, size_t limit,
                           dk_tensor_set *set) {
    if (kind == DK_FORMAT_NPY && set->count == 1)
        return load_npy(path, limit, set->tensors);
    if (kind != DK_FORMAT_ZIP)
        return dk_fail(DK_ERR_INPUT,
                       "the model takes an .npz file with an array for each of its %zu inputs",
                       set->count);
    dk_archive archive;
    dk_status status = dk_archive_open(path, limit, &archive);
    for (size_t i = 0; status == DK_OK && i < set->count; i++)
        status = load_member(&archive, set->count == 1, &set->tensors[i]);
    dk_archive_close(&archive);
    return status;
}

dk_status dk_tensors_load(const char *path, const dk_port *ports, size_t count, size_t limit,
                          dk_tensor_set *set) {
    *set = (dk_tensor_set){calloc(count + 1, sizeof *set->tensors), 0};
    if (!set->tensors)
        return dk_fail_memory();
    for (; set->count < count; set->count++)
        set->tensors[set->count].name = ports[set->count].name;
    dk_format format;
    DK_TRY(dk_format_of_file(path, &format));
    const dk_status status = load_file(path, format.kind, limit, set);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}

void dk_tensor_set_free(dk_tensor_set *set) {
    for (size_t i = 0; i < set->count; i++)
        dk_free_secret((void *)set->tensors[i].data, bytes_of(&set->tensors[i]));
    free(set->tensors);
    *set = (dk_tensor_set){0};
}

static void make_header(const dk_named_tensor *tensor, char header[DK_NPY_HEADER_BYTES]) {
    dk_npy_header_of(dk_npy_code_of(dk_encoding_of(tensor->type)).text, &tensor->shape, header);
}

dk_status dk_tensor_write_npy(const dk_named_tensor *tensor, dk_output *output) {
    char header[DK_NPY_HEADER_BYTES];
    make_header(tensor, header);
    DK_TRY(dk_output_write(output, header, sizeof header));
    return dk_output_write(output, tensor->data, bytes_of(tensor));
}

typedef struct writer {
    const dk_named_tensor *tensors;
    size_t count;
    dk_notice_fn *notice;
} writer;

/* A changed name must not be another output's. */
static member_name choose_name(const writer *w, zip_t *archive, const char *name) {
    member_name chosen = safe_name(name);
    if (strcmp(chosen.text, name) == 0)
        return chosen;
    const member_name stem = chosen;
    for (size_t copy = 2;; copy++) {
        bool taken = locate(archive, chosen.text) >= 0;
        for (size_t i = 0; i < w->count; i++)
            taken |= strcmp(w->tensors[i].name, chosen.text) == 0;
        if (!taken)
            break;
        (void)snprintf(chosen.text, sizeof chosen.text, "%.1000s_%zu", stem.text, copy);
    }
    dk_set_error("the output '%.200s' is saved as '%.200s', which is safe to unzip", name,
                 chosen.text);
    w->notice(NULL, dk_last_error());
    return chosen;
}

/* `header` must outlive the archive. */
static bool add_member(const writer *w, zip_t *archive, const dk_named_tensor *tensor,
                       char *header) {
    member_name file = choose_name(w, archive, tensor->name);
    dk_text_append(file.text, sizeof file.text, ".npy");
    make_header(tensor, header);
    const zip_buffer_fragment_t parts[] = {{(zip_uint8_t *)header, DK_NPY_HEADER_BYTES},
                                           {(zip_uint8_t *)tensor->data, bytes_of(tensor)}};
    zip_source_t *source =
        dk_archives->zip_source_buffer_fragment(archive, parts, DK_COUNT(parts), 0);
    const zip_int64_t index =
        source ? dk_archives->zip_file_add(archive, file.text, source, ZIP_FL_OVERWRITE) : -1;
    if (index < 0)
        dk_archives->zip_source_free(source);
    return index >= 0 && dk_archives->zip_set_file_compression(archive, (zip_uint64_t)index,
                                                               ZIP_CM_STORE, 0) == 0;
}

static dk_status pack(const writer *w, zip_source_t *buffer) {
    const size_t count = w->count;
    DK_AUTO_FREE char *headers = dk_alloc(count, DK_NPY_HEADER_BYTES);
    zip_t *archive = headers ? dk_archives->zip_open_from_source(buffer, ZIP_TRUNCATE, NULL) : NULL;
    if (!archive)
        return dk_fail_memory();
    dk_archives->zip_source_keep(buffer);
    bool added = true;
    for (size_t i = 0; added && i < count; i++)
        added = add_member(w, archive, &w->tensors[i], headers + i * DK_NPY_HEADER_BYTES);
    if (added && dk_archives->zip_close(archive) == 0)
        return DK_OK;
    dk_set_error("cannot make the .npz file: %s", dk_archives->zip_strerror(archive));
    dk_archives->zip_discard(archive);
    return DK_ERR_SYSTEM;
}

static dk_status copy_out(zip_source_t *buffer, dk_output *output) {
    if (dk_archives->zip_source_open(buffer) != 0)
        return dk_fail_memory();
    char chunk[1 << 16];
    dk_status status = DK_OK;
    for (zip_int64_t got;
         status == DK_OK && (got = dk_archives->zip_source_read(buffer, chunk, sizeof chunk));)
        status = got < 0 ? dk_fail_memory() : dk_output_write(output, chunk, (size_t)got);
    (void)dk_archives->zip_source_close(buffer);
    return status;
}

dk_status dk_tensors_write_npz(const dk_named_tensor *tensors, size_t count, dk_notice_fn *notice,
                               dk_output *output) {
    DK_TRY(dk_archives_load());
    zip_source_t *buffer = dk_archives->zip_source_buffer_create(NULL, 0, 0, NULL);
    dk_status status = buffer ? pack(&(writer){tensors, count, notice}, buffer) : dk_fail_memory();
    if (status == DK_OK)
        status = copy_out(buffer, output);
    dk_archives->zip_source_free(buffer);
    return status;
}
