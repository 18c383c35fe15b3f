#include "data/tensors.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/npy_header.h"
#include "base/shape.h"
#include "base/text.h"
#include "data/archive.h"
#include "data/format.h"

#define MAX_NAME_BYTES 1024

static size_t bytes_of(const dk_named_tensor *tensor) {
    return dk_shape_elements(&tensor->shape) * dk_type_describe(tensor->type).bytes;
}

static size_t place_in_fortran_order(const dk_shape *shape, size_t index) {
    size_t place = 0;
    for (int axis = shape->rank - 1; axis >= 0 && shape->dims[axis] > 0; axis--) {
        place = place * (size_t)shape->dims[axis] + index % (size_t)shape->dims[axis];
        index /= (size_t)shape->dims[axis];
    }
    return place;
}

static dk_status take_array(const dk_npy *npy, dk_named_tensor *tensor) {
    dk_shape shape = {npy->sample.rank + npy->has_row_axis, {(int64_t)npy->rows}};
    for (int axis = 1; axis < DK_MIN(shape.rank, DK_MAX_RANK); axis++)
        shape.dims[axis] = npy->sample.dims[axis - 1];
    if (!dk_shape_is_valid(&shape) || !npy->encoding.type)
        return dk_fail(DK_ERR_INPUT, "the array has over %d axes or 2^31 elements, or long doubles",
                       DK_MAX_RANK);
    const size_t count = dk_shape_elements(&shape), width = npy->encoding.bytes;
    uint8_t *data = dk_alloc(count + 1, width);
    if (!data)
        return dk_fail_memory();
    *tensor = (dk_named_tensor){tensor->name, npy->encoding.type, shape, data};
    if (!npy->fortran_order && !npy->encoding.swapped) {
        memcpy(data, npy->data, count * width);
        return DK_OK;
    }
    for (size_t i = 0; i < count; i++) {
        const size_t place = npy->fortran_order ? place_in_fortran_order(&shape, i) : i;
        for (size_t byte = 0; byte < width; byte++)
            *data++ = npy->data[place * width + (npy->encoding.swapped ? width - 1 - byte : byte)];
    }
    return DK_OK;
}

static dk_status refuse_missing(zip_t *archive, const char *wanted) {
    const dk_member_names names = dk_archive_names(archive);
    return dk_fail(DK_ERR_INPUT,
                   "it has no array '%.100s', but [%s]; save each input under the model's name "
                   "for it, with numpy.savez",
                   wanted, names.text);
}

static dk_status load_member(zip_t *archive, size_t size, bool alone, dk_named_tensor *tensor) {
    char file[MAX_NAME_BYTES] = "";
    dk_text_append(file, sizeof file, "%s.npy", tensor->name);
    const zip_int64_t index = alone && dk_archives->zip_get_num_entries(archive, 0) == 1
                                  ? 0
                                  : dk_archives->zip_name_locate(archive, file, 0);
    if (index < 0)
        return refuse_missing(archive, tensor->name);
    DK_AUTO_FREE uint8_t *bytes = NULL;
    dk_npy npy;
    dk_status status = dk_archive_load(archive, size, index, &bytes, &npy);
    if (status == DK_OK)
        status = take_array(&npy, tensor);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%.100s", tensor->name);
}

static dk_status load_file(const dk_mapped_file *file, dk_tensor_set *set) {
    const dk_format_kind kind = dk_format_of_bytes(file->data, file->size).kind;
    if (kind == DK_FORMAT_NPY && set->count == 1) {
        dk_npy npy;
        DK_TRY(dk_npy_parse(file->data, file->size, &npy));
        return take_array(&npy, set->tensors);
    }
    if (kind != DK_FORMAT_ZIP)
        return dk_fail(DK_ERR_INPUT,
                       "the model takes an .npz file with an array for each of its %zu inputs",
                       set->count);
    zip_t *archive = NULL;
    DK_TRY(dk_archive_open(file, &archive));
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < set->count; i++)
        status = load_member(archive, file->size, set->count == 1, &set->tensors[i]);
    dk_archives->zip_discard(archive);
    return status;
}

dk_status dk_tensors_load(const char *path, const dk_port *ports, size_t count,
                          dk_tensor_set *set) {
    *set = (dk_tensor_set){calloc(count + 1, sizeof *set->tensors), 0};
    if (!set->tensors)
        return dk_fail_memory();
    for (; set->count < count; set->count++)
        set->tensors[set->count].name = ports[set->count].name;
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, SIZE_MAX, &file));
    const dk_status status = load_file(&file, set);
    dk_file_unmap(&file);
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

/* `header` must outlive the archive. */
static bool add_member(zip_t *archive, const dk_named_tensor *tensor, char *header) {
    char file[MAX_NAME_BYTES] = "";
    dk_text_append(file, sizeof file, "%s.npy", tensor->name);
    make_header(tensor, header);
    const zip_buffer_fragment_t parts[] = {{(zip_uint8_t *)header, DK_NPY_HEADER_BYTES},
                                           {(zip_uint8_t *)tensor->data, bytes_of(tensor)}};
    zip_source_t *source =
        dk_archives->zip_source_buffer_fragment(archive, parts, DK_COUNT(parts), 0);
    const zip_int64_t index =
        source ? dk_archives->zip_file_add(archive, file, source, ZIP_FL_OVERWRITE) : -1;
    if (index < 0)
        dk_archives->zip_source_free(source);
    return index >= 0 && dk_archives->zip_set_file_compression(archive, (zip_uint64_t)index,
                                                               ZIP_CM_STORE, 0) == 0;
}

static dk_status pack(const dk_named_tensor *tensors, size_t count, zip_source_t *buffer) {
    DK_AUTO_FREE char *headers = dk_alloc(count, DK_NPY_HEADER_BYTES);
    zip_t *archive = headers ? dk_archives->zip_open_from_source(buffer, ZIP_TRUNCATE, NULL) : NULL;
    if (!archive)
        return dk_fail_memory();
    dk_archives->zip_source_keep(buffer);
    bool added = true;
    for (size_t i = 0; added && i < count; i++)
        added = add_member(archive, &tensors[i], headers + i * DK_NPY_HEADER_BYTES);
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

dk_status dk_tensors_write_npz(const dk_named_tensor *tensors, size_t count, dk_output *output) {
    DK_TRY(dk_archives_load());
    zip_source_t *buffer = dk_archives->zip_source_buffer_create(NULL, 0, 0, NULL);
    dk_status status = buffer ? pack(tensors, count, buffer) : dk_fail_memory();
    if (status == DK_OK)
        status = copy_out(buffer, output);
    dk_archives->zip_source_free(buffer);
    return status;
}
