#include "data/npy.h"

#include <ctype.h>
#include <string.h>

#include "base/cursor.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"

#define MAX_AXES (DK_MAX_RANK + 1)

/* The header is a Python dictionary, of which these are the only entries. */
typedef struct header {
    char descr[32];
    bool fortran_order;
    int rank;
    int64_t dims[MAX_AXES];
    bool has_order, has_shape;
} header;

static dk_status damaged(void) {
    return dk_fail(DK_ERR_INPUT, "the .npy header is damaged");
}

static void skip_space(dk_reader *text) {
    while (text->left && isspace(*text->at))
        dk_read_bytes(text, 1);
}

static bool take(dk_reader *text, const char *token) {
    skip_space(text);
    const size_t length = strlen(token);
    return text->left >= length && memcmp(text->at, token, length) == 0 &&
           dk_read_bytes(text, length);
}

static bool take_string(dk_reader *text, char *string, size_t capacity) {
    if (!take(text, "'") && !take(text, "\""))
        return false;
    const uint8_t *end = memchr(text->at, text->at[-1], DK_MIN(text->left, capacity));
    if (!end)
        return false;
    const size_t length = (size_t)(end - text->at);
    memcpy(string, text->at, length);
    string[length] = '\0';
    return dk_read_bytes(text, length + 1) != NULL;
}

static bool take_length(dk_reader *text, int64_t *length) {
    skip_space(text);
    const uint8_t *start = text->at;
    for (*length = 0; text->left && isdigit(*text->at);) {
        if (*length >= INT64_MAX / 10)
            return false;
        *length = *length * 10 + (int64_t)dk_read_uint(text, 1) - '0';
    }
    const bool has_digits = text->at != start;
    take(text, "L"); /* Python 2 wrote its long integers so */
    return has_digits;
}

static dk_status take_shape(dk_reader *text, header *found) {
    if (!take(text, "("))
        return damaged();
    found->has_shape = true;
    for (found->rank = 0; !take(text, ")"); found->rank++) {
        if (found->rank == MAX_AXES)
            return dk_fail(DK_ERR_INPUT, "the array has more than %d axes", MAX_AXES);
        if (!take_length(text, &found->dims[found->rank]))
            return damaged();
        take(text, ",");
    }
    return DK_OK;
}

static dk_status take_entry(dk_reader *text, header *found) {
    char key[16];
    if (!take_string(text, key, sizeof key) || !take(text, ":"))
        return damaged();
    if (strcmp(key, "shape") == 0)
        return take_shape(text, found);
    if (strcmp(key, "fortran_order") == 0) {
        found->has_order = true;
        found->fortran_order = take(text, "True");
        return found->fortran_order || take(text, "False") ? DK_OK : damaged();
    }
    if (strcmp(key, "descr") != 0)
        return damaged();
    if (take(text, "["))
        return dk_fail(DK_ERR_INPUT, "the array is structured; save one field of plain numbers");
    return take_string(text, found->descr, sizeof found->descr) ? DK_OK : damaged();
}

static dk_status read_header(dk_reader *file, header *found) {
    const uint8_t *magic = dk_read_bytes(file, strlen(DK_NPY_MAGIC));
    if (!magic || memcmp(magic, DK_NPY_MAGIC, strlen(DK_NPY_MAGIC)) != 0)
        return dk_fail(DK_ERR_INPUT, "not a .npy file");
    const uint64_t version = dk_read_uint(file, 2);
    if (!file->overrun && (version < 1 || version > 3))
        return dk_fail(DK_ERR_INPUT, ".npy version %d.%d is unknown; 1.0 to 3.0 are read",
                       (int)(version & 0xFF), (int)(version >> 8));
    dk_reader text = {.left = dk_read_uint(file, version == 1 ? 2 : 4)};
    text.at = dk_read_bytes(file, text.left);
    if (file->overrun)
        return dk_fail(DK_ERR_INPUT, "the file is truncated within its header");

    if (!take(&text, "{"))
        return damaged();
    while (!take(&text, "}")) {
        DK_TRY(take_entry(&text, found));
        take(&text, ",");
    }
    return found->descr[0] && found->has_order && found->has_shape ? DK_OK : damaged();
}

static dk_status refuse_sample(const dk_npy *npy) {
    return dk_fail(DK_ERR_INPUT, "a sample of shape %s is empty or has over %zu elements",
                   dk_shape_format(&npy->sample).text, DK_MAX_ELEMENTS);
}

dk_status dk_npy_require_samples(const dk_npy *npy) {
    return dk_shape_elements(&npy->sample) ? DK_OK : refuse_sample(npy);
}

dk_status dk_npy_parse_header(const uint8_t *bytes, size_t available, size_t size, dk_npy *npy) {
    dk_reader file = {.at = bytes, .left = available};
    header found = {0};
    DK_TRY(read_header(&file, &found));
    *npy = (dk_npy){
        .header_bytes = available - file.left,
        .fortran_order = found.fortran_order,
        .has_row_axis = found.rank > 0,
        .rows = found.rank ? (size_t)found.dims[0] : 1,
    };
    DK_TRY(dk_npy_type_parse(found.descr, &npy->encoding));
    for (int axis = 1; axis < found.rank; axis++)
        npy->sample.dims[npy->sample.rank++] = found.dims[axis];
    if (!dk_shape_is_valid(&npy->sample))
        return refuse_sample(npy);
    const size_t row_bytes = dk_shape_elements(&npy->sample) * npy->encoding.bytes;
    const size_t rows_present = row_bytes ? (size - npy->header_bytes) / row_bytes : npy->rows;
    if (rows_present < npy->rows)
        return dk_fail(DK_ERR_INPUT, "the file is truncated: it has the bytes of %zu of %zu rows",
                       rows_present, npy->rows);
    return DK_OK;
}

dk_status dk_npy_parse(const uint8_t *bytes, size_t size, dk_npy *npy) {
    DK_TRY(dk_npy_parse_header(bytes, size, size, npy));
    npy->data = bytes + npy->header_bytes;
    return dk_npy_require_samples(npy);
}

size_t dk_npy_elements(const dk_npy *npy) {
    return npy->rows * dk_shape_elements(&npy->sample);
}

/* In Fortran order, the first axis varies fastest. */
static size_t row_major_place(const dk_npy *npy, size_t index) {
    size_t place = index % npy->rows;
    index /= npy->rows;
    for (int axis = 0; axis < npy->sample.rank; axis++) {
        const size_t length = (size_t)npy->sample.dims[axis];
        place = place * length + index % length;
        index /= length;
    }
    return place;
}

void dk_npy_place(const dk_npy *npy, const uint8_t *from, size_t first, size_t count,
                  uint8_t *array) {
    const size_t width = npy->encoding.bytes;
    if (!npy->fortran_order && !npy->encoding.swapped) {
        memcpy(array + first * width, from, count * width);
        return;
    }
    for (size_t i = first; i < first + count; i++, from += width) {
        uint8_t *to = array + (npy->fortran_order ? row_major_place(npy, i) : i) * width;
        for (size_t byte = 0; byte < width; byte++)
            to[byte] = from[npy->encoding.swapped ? width - 1 - byte : byte];
    }
}

dk_number_table dk_npy_table(const dk_npy *npy) {
    return (dk_number_table){npy->data, npy->encoding, npy->rows, dk_shape_elements(&npy->sample),
                             npy->fortran_order};
}

static bool fits(const dk_shape *sample, const dk_shape *wanted) {
    for (int axis = 0; axis < wanted->rank; axis++)
        if (wanted->dims[axis] >= 0 && wanted->dims[axis] != sample->dims[axis])
            return false;
    return wanted->rank < 0 || sample->rank == wanted->rank;
}

static const char *channel_hint(const dk_shape *sample, const dk_shape *wanted) {
    const int64_t *dims = sample->dims;
    if (wanted->rank != 3)
        return "";
    if (sample->rank == 3 && fits(&(dk_shape){3, {dims[2], dims[0], dims[1]}}, wanted))
        return "; it wants channels first, so save x.transpose(0, 3, 1, 2)";
    if (sample->rank == 3 && fits(&(dk_shape){3, {dims[1], dims[2], dims[0]}}, wanted))
        return "; it wants channels last, so save x.transpose(0, 2, 3, 1)";
    if (sample->rank == 2 && fits(&(dk_shape){3, {1, dims[0], dims[1]}}, wanted))
        return "; it wants a channel axis, so save x[:, None]";
    return "";
}

static dk_shape_text format_with_rows(const char *rows, const dk_shape *sample) {
    dk_shape_text out = {""};
    dk_text_append(out.text, sizeof out.text, "[%s%s%s", rows, *rows && sample->rank ? ", " : "",
                   dk_shape_format(sample).text + 1);
    return out;
}

dk_status dk_npy_fit(dk_npy *npy, const dk_shape *wanted) {
    if (fits(&npy->sample, wanted))
        return DK_OK;
    if (npy->has_row_axis && npy->rows > 0 && npy->sample.rank < DK_MAX_RANK) {
        dk_shape whole = {npy->sample.rank + 1, {(int64_t)npy->rows}};
        memcpy(whole.dims + 1, npy->sample.dims, (size_t)npy->sample.rank * sizeof *whole.dims);
        if (dk_shape_is_valid(&whole) && fits(&whole, wanted)) {
            npy->has_row_axis = false;
            npy->rows = 1;
            npy->sample = whole;
            return DK_OK;
        }
    }
    char rows[24] = "";
    if (npy->has_row_axis)
        dk_text_append(rows, sizeof rows, "%zu", npy->rows);
    return dk_fail(DK_ERR_INPUT, "the array has shape %s, but the model takes %s%s",
                   format_with_rows(rows, &npy->sample).text, format_with_rows("N", wanted).text,
                   channel_hint(&npy->sample, wanted));
}
