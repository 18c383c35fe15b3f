#include "data/table.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "data/charset.h"
#include "data/table/number.h"
#include "data/table/targets.h"
#include "data/unpack.h"

#define NAMES_TOLD 8
#define MEMORY_CURE "split the table, or save it as a .npy file"

/* A cell, and where it is. */
typedef struct witness {
    dk_cell cell;
    size_t line, place; /* the line is 0 until one is found */
} witness;

typedef struct reader {
    const dk_table_request *request;
    dk_table_layout layout;
    dk_columns columns, targets;
    dk_table_targets *learnt; /* NULL in inference */
    bool has_classes;         /* the target is a column of names */
    witness point, comma;     /* numbers that only one decimal mark explains */
    witness either;           /* one whose value depends on the mark */
    size_t empty_rows;        /* between rows of data */
} reader;

/* 0 where the model leaves it open. */
static size_t count_wanted(const dk_shape *wanted) {
    return dk_shape_is_valid(wanted) ? dk_shape_elements(wanted) : 0;
}

/* A row fills a sample in row-major order. */
static dk_status fit(const reader *r, dk_shape *sample) {
    const int64_t count = (int64_t)r->columns.count;
    const dk_shape *wanted = &r->request->wanted;
    *sample = wanted->rank < 0 ? (dk_shape){1, {count}} : *wanted;
    int64_t *free_axis = NULL;
    for (int axis = 0; !free_axis && axis < sample->rank; axis++)
        if (sample->dims[axis] < 0)
            *(free_axis = &sample->dims[axis]) = 1;
    const int64_t fixed = (int64_t)count_wanted(sample);
    if (free_axis && fixed)
        *free_axis = count / fixed;
    if (count_wanted(sample) == r->columns.count)
        return DK_OK;
    const char *left_out = r->columns.left_out;
    return dk_fail(DK_ERR_INPUT,
                   "from line %zu the table gives %zu columns%s%s, but the model takes samples of "
                   "shape %s; name its inputs with --columns",
                   r->layout.first_line, r->columns.count, *left_out ? " without " : "", left_out,
                   dk_shape_format(wanted).text);
}

static dk_status refuse_cell(const reader *r, witness at, const char *fault) {
    const bool may_be_header = !r->layout.names && at.line == r->layout.first_line;
    return dk_fail(DK_ERR_INPUT, "line %zu, %s: '%s' %s%s", at.line,
                   dk_column_describe(&r->layout, at.place).text, dk_cell_show(at.cell).text, fault,
                   may_be_header ? "; if the line names the columns, give --header yes" : "");
}

static dk_status check_cell(reader *r, witness at) {
    const char decimal = r->request->settings.decimal;
    dk_plain_number with_point, with_comma;
    const bool point = decimal != ',' && dk_cell_to_plain(at.cell, '.', &with_point);
    const bool comma = decimal != '.' && dk_cell_to_plain(at.cell, ',', &with_comma);
    if (!point && !comma)
        return refuse_cell(r, at,
                           dk_cell_is_missing(at.cell)
                               ? "is a missing or infinite value; fill it in, or remove the row"
                           : dk_cell_is_number(at.cell)
                               ? "does not fit --decimal; correct it or the flag"
                               : "is not a number; write a plain one such as -12.5, or leave the "
                                 "column out with --columns");
    witness *kind = !comma ? &r->point : !point ? &r->comma : &r->either;
    if (point && comma && strcmp(with_point.text, with_comma.text) == 0)
        return DK_OK;
    /* Where commas or spaces separate cells, 1.234 is a fraction unless another cell says no. */
    const char separator = r->layout.data.separator;
    if (kind == &r->either && (separator == ',' || separator == ' ') &&
        strchr(with_point.text, '.'))
        return DK_OK;
    if (!kind->line)
        *kind = at;
    return DK_OK;
}

static dk_status check_cells(reader *r, const dk_records *row, const dk_columns *columns) {
    for (size_t i = 0; i < columns->count; i++) {
        const size_t place = columns->places[i];
        DK_TRY(check_cell(r, (witness){dk_records_cell(row, place), row->line, place}));
    }
    return DK_OK;
}

static dk_status check_row(reader *r, const dk_records *row) {
    static const char *const summaries[] = {"total", "totals", "grand total", "subtotal",
                                            "sum",   "mean",   "average",     NULL};
    if (row->width > r->layout.width)
        return dk_fail(DK_ERR_INPUT,
                       "line %zu has %zu cells, up to '%s', but the table has %zu columns; put "
                       "quotes around a cell that holds the separator, or remove the extra ones",
                       row->line, row->width,
                       dk_cell_show(dk_records_cell(row, row->width - 1)).text, r->layout.width);
    const bool leads_with_class = r->has_classes && r->targets.places[0] == 0;
    if (!r->request->settings.columns && !leads_with_class &&
        dk_cell_is_one_of(row->cells[0], summaries))
        return dk_fail(DK_ERR_INPUT,
                       "line %zu: '%s' looks like a summary of other rows; remove it, or give "
                       "--columns to keep it",
                       row->line, dk_cell_show(row->cells[0]).text);
    DK_TRY(check_cells(r, row, &r->columns));
    return r->has_classes ? DK_OK : check_cells(r, row, &r->targets);
}

static dk_status check_rows(reader *r, size_t *count) {
    dk_records rows = r->layout.data;
    for (size_t above = 0; dk_records_next(&rows); ++*count) {
        above = *count ? above : rows.empty_rows;
        r->empty_rows = rows.empty_rows - above;
        DK_TRY(check_row(r, &rows));
    }
    return DK_OK;
}

static dk_status choose_decimal(const reader *r, char *decimal) {
    if (r->point.line && r->comma.line)
        return dk_fail(DK_ERR_INPUT,
                       "'%s' in line %zu needs a decimal point, but '%s' in line %zu a decimal "
                       "comma; write all numbers one way",
                       dk_cell_show(r->point.cell).text, r->point.line,
                       dk_cell_show(r->comma.cell).text, r->comma.line);
    if (!r->point.line && !r->comma.line && r->either.line)
        return refuse_cell(r, r->either,
                           "may have a decimal mark or a thousands separator; give --decimal point "
                           "or --decimal comma");
    *decimal = r->comma.line ? ',' : '.';
    return DK_OK;
}

static dk_status convert_rows(const reader *r, const dk_columns *columns, char decimal,
                              dk_data_table *table) {
    double *value = table->values;
    for (dk_records rows = r->layout.data; dk_records_next(&rows);)
        for (size_t i = 0; i < columns->count; i++, value++) {
            const size_t place = columns->places[i];
            const witness at = {dk_records_cell(&rows, place), rows.line, place};
            dk_plain_number plain;
            if (!dk_cell_to_plain(at.cell, decimal, &plain) ||
                dk_parse_real(plain.text, -FLT_MAX, FLT_MAX, value) != DK_OK)
                return refuse_cell(r, at, "is too large for float32; rescale the column");
            if (!table->rounded_line && (float)*value != *value && !strpbrk(plain.text, ".e"))
                table->rounded_line = rows.line;
        }
    return DK_OK;
}

static void tell(const reader *r, char *line) {
    dk_text_make_printable(line);
    if (r->request->notice)
        r->request->notice(r->request->user, line);
}

/* Nothing in a model shows that a table has its columns in another order. */
static void tell_of_order(const reader *r, const char *name) {
    if (!r->layout.names || r->request->settings.columns || r->columns.count < 2)
        return;
    char line[DK_ERROR_BYTES] = "";
    dk_text_append(line, sizeof line, "%s: the model gets", name);
    for (size_t i = 0; i < DK_MIN(r->columns.count, NAMES_TOLD); i++)
        dk_text_append(line, sizeof line, " '%s',",
                       dk_cell_show(r->layout.names[r->columns.places[i]]).text);
    dk_text_append(line, sizeof line, " %sin this order; --columns changes it",
                   r->columns.count > NAMES_TOLD ? "and so on, " : "");
    tell(r, line);
}

static void tell_of_omissions(const reader *r, const char *name) {
    char list[DK_ERROR_BYTES / 2] = "";
    if (r->columns.left_out[0])
        dk_text_append(list, sizeof list, ", %s", r->columns.left_out);
    if (r->layout.skipped_rows)
        dk_text_append(list, sizeof list, ", %zu row%s above the data in line %zu",
                       r->layout.skipped_rows, r->layout.skipped_rows == 1 ? "" : "s",
                       r->layout.first_line);
    if (r->empty_rows)
        dk_text_append(list, sizeof list, ", %zu empty row%s within the data", r->empty_rows,
                       r->empty_rows == 1 ? "" : "s");
    if (!list[0])
        return;
    char line[DK_ERROR_BYTES] = "";
    dk_text_append(line, sizeof line, "%s: left out%s", name, list + 1);
    tell(r, line);
}

static void tell_of_targets(const reader *r, const char *name) {
    const dk_labels *classes = &r->learnt->names;
    if (r->learnt->list && !r->has_classes)
        return;
    char line[DK_ERROR_BYTES] = "";
    dk_text_append(line, sizeof line, "%s: the target is %s", name,
                   dk_column_describe(&r->layout, r->targets.places[0]).text);
    if (r->has_classes)
        dk_text_append(line, sizeof line, ", with %zu class%s:", classes->count,
                       classes->count == 1 ? "" : "es");
    for (size_t i = 0; r->has_classes && i < DK_MIN(classes->count, NAMES_TOLD); i++)
        dk_text_append(line, sizeof line, "%s '%.40s'", i ? "," : "", classes->names[i]);
    dk_text_append(line, sizeof line, "%s%s", classes->count > NAMES_TOLD ? ", and so on" : "",
                   r->learnt->list ? "" : "; --target changes it");
    tell(r, line);
}

static dk_status choose_columns(reader *r, size_t wanted) {
    const dk_table_layout *layout = &r->layout;
    if (r->learnt) {
        DK_TRY(dk_targets_choose(layout, r->learnt->list, &r->targets));
        r->has_classes =
            r->targets.count == 1 &&
            (r->learnt->expects_classes || dk_column_has_classes(layout, *r->targets.places));
    }
    DK_TRY(
        dk_columns_choose(layout, r->request->settings.columns, wanted, &r->targets, &r->columns));
    for (size_t i = 0; r->learnt && !r->learnt->list && i < r->columns.count; i++)
        if (r->columns.places[i] == *r->targets.places)
            return dk_fail(DK_ERR_INPUT, "%s would be both an input and the target; give --target",
                           dk_column_describe(layout, *r->targets.places).text);
    return DK_OK;
}

static dk_status allocate(size_t columns, dk_data_table *table) {
    const size_t bytes = table->rows * columns * sizeof *table->values;
    DK_TRY(dk_unpack_check(bytes, bytes));
    uint8_t *memory = NULL;
    DK_TRY(dk_unpack_alloc(bytes, &memory));
    table->values = (double *)memory;
    return DK_OK;
}

static dk_status read_targets(const reader *r, size_t rows, char decimal) {
    dk_table_targets *learnt = r->learnt;
    const dk_table_layout *layout = &r->layout;
    const size_t count = r->targets.count, first = *r->targets.places;
    const bool has_name = count == 1 && layout->names && layout->names[first].length;
    dk_text_append(learnt->name, sizeof learnt->name, "%s",
                   has_name ? dk_cell_show(layout->names[first]).text : "y");
    learnt->table = (dk_data_table){.rows = rows, .sample = {1, {(int64_t)count}}};
    DK_TRY(dk_columns_format(layout, &r->columns, &learnt->input_columns));
    DK_TRY(allocate(count, &learnt->table));
    if (r->has_classes)
        return dk_column_read_classes(layout, first, rows, learnt->table.values, &learnt->names);
    DK_TRY(convert_rows(r, &r->targets, decimal, &learnt->table));
    return count > 1 ? dk_columns_read_names(layout, &r->targets, &learnt->names) : DK_OK;
}

static dk_status read_text(reader *r, const char *text, dk_data_table *table) {
    const dk_table_request *request = r->request;
    const size_t wanted = count_wanted(&request->wanted);
    DK_TRY(dk_table_layout_find(text, &request->settings, r->learnt ? DK_MAX(wanted, 2) : wanted,
                                &r->layout));
    DK_TRY(choose_columns(r, wanted));
    /* A bad cell says more than the wrong count of columns that it may cause. */
    DK_TRY(check_rows(r, &table->rows));
    DK_TRY(fit(r, &table->sample));
    char decimal = 0;
    DK_TRY(choose_decimal(r, &decimal));
    const size_t bytes = table->rows * r->columns.count * sizeof *table->values;
    DK_TRY(dk_unpack_check_limit(strlen(text) + bytes, request->memory_limit, MEMORY_CURE));
    DK_TRY(allocate(r->columns.count, table));
    DK_TRY(convert_rows(r, &r->columns, decimal, table));
    return r->learnt ? read_targets(r, table->rows, decimal) : DK_OK;
}

static dk_status parse(const uint8_t *bytes, size_t size, const char *name,
                       const dk_table_request *request, dk_data_table *table,
                       dk_table_targets *targets) {
    *table = (dk_data_table){0};
    if (size > DK_MAX_TABLE_BYTES)
        return dk_fail(DK_ERR_INPUT, "the table is past the limit of 1 GiB; " MEMORY_CURE);
    DK_TRY(dk_unpack_check_limit(size, request->memory_limit, MEMORY_CURE));
    DK_AUTO_FREE char *text = NULL;
    DK_TRY(dk_charset_decode_any(bytes, size, &text));
    reader r = {.request = request, .learnt = targets};
    const dk_status status = read_text(&r, text, table);
    if (status == DK_ERR_INPUT && targets && !targets->list && r.columns.count)
        dk_set_error("%s. The target was taken to be %s; --target changes it", dk_last_error(),
                     dk_column_describe(&r.layout, *r.targets.places).text);
    if (status == DK_OK) {
        tell_of_order(&r, name);
        tell_of_omissions(&r, name);
        if (targets)
            tell_of_targets(&r, name);
    }
    free(r.targets.places);
    free(r.columns.places);
    dk_table_layout_free(&r.layout);
    return status;
}

dk_status dk_table_parse(const uint8_t *bytes, size_t size, const char *name,
                         const dk_table_request *request, dk_data_table *table) {
    return parse(bytes, size, name, request, table, NULL);
}

dk_status dk_table_load(const char *path, const dk_table_request *request, dk_data_table *table) {
    return dk_table_load_labelled(path, request, table, NULL);
}

dk_status dk_table_load_labelled(const char *path, const dk_table_request *request,
                                 dk_data_table *table, dk_table_targets *targets) {
    *table = (dk_data_table){0};
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, SIZE_MAX, &file));
    const dk_status status = parse(file.data, file.size, path, request, table, targets);
    dk_file_unmap(&file);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}

void dk_table_free(dk_data_table *table) {
    free(table->values);
    *table = (dk_data_table){0};
}

void dk_table_targets_free(dk_table_targets *targets) {
    dk_table_free(&targets->table);
    dk_labels_free(&targets->names);
    free(targets->input_columns);
    targets->input_columns = NULL;
}

dk_status dk_table_check_integers(const dk_data_table *table) {
    if (!table->rounded_line)
        return DK_OK;
    return dk_fail(
        DK_ERR_INPUT,
        "float32, in which models are computed, rounds an integer past 2^24 in line %zu, "
        "so results may be wrong; subtract the offset or rescale, in the data and in "
        "the model",
        table->rounded_line);
}

dk_npy dk_table_array(const dk_data_table *table) {
    return (dk_npy){.data = (const uint8_t *)table->values,
                    .encoding = dk_encoding_of(DK_TYPE_FLOAT64),
                    .has_row_axis = true,
                    .rows = table->rows,
                    .sample = table->sample};
}
