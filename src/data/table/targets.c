#include "data/table/targets.h"

#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "data/table/number.h"

dk_status dk_targets_choose(const dk_table_layout *layout, const char *list, dk_columns *targets) {
    static const char *const words[] = {"target", "label", NULL};
    *targets = (dk_columns){0};
    if (list)
        return dk_columns_list(layout, "--target", list, targets);
    size_t place = layout->width - 1, found = 0;
    for (size_t i = 0; layout->names && i < layout->width; i++)
        if (dk_cell_is_one_of(layout->names[i], words)) {
            place = i;
            found++;
        }
    if (found > 1)
        return dk_fail(DK_ERR_INPUT, "several columns are named target or label; give --target");
    return dk_columns_add(targets, place);
}

bool dk_column_has_classes(const dk_table_layout *layout, size_t place) {
    size_t words = 0, values = 0;
    for (dk_records rows = layout->data; dk_records_next(&rows);) {
        const dk_cell cell = dk_records_cell(&rows, place);
        values += dk_cell_is_value(cell);
        words += !dk_cell_is_value(cell) && !dk_cell_is_missing(cell);
    }
    return words > values;
}

static int compare_cells(const void *first, const void *second) {
    const dk_cell *a = first, *b = second;
    const int order = memcmp(a->text, b->text, DK_MIN(a->length, b->length));
    return order ? order : (a->length > b->length) - (a->length < b->length);
}

/* A quote within a quoted cell is written twice. */
static dk_status copy_names(const dk_cell *cells, size_t count, dk_labels *names) {
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++)
        bytes += cells[i].length + 1;
    if (count > DK_MAX_CLASSES || bytes > DK_MAX_LABEL_BYTES)
        return dk_fail(DK_ERR_INPUT,
                       "the target has over %d classes or %zu MiB of names; see --target",
                       DK_MAX_CLASSES, DK_MAX_LABEL_BYTES >> 20);
    DK_AUTO_FREE char *text = dk_alloc(bytes, 1);
    DK_AUTO_FREE char **starts = dk_alloc(count, sizeof *starts);
    if (!text || !starts)
        return dk_fail_memory();
    char *to = text;
    for (size_t i = 0; i < count; i++, *to++ = '\0') {
        starts[i] = to;
        for (const char *at = cells[i].text, *end = at + cells[i].length; at < end; at++) {
            *to++ = *at;
            at += *at == '"' && at + 1 < end && at[1] == '"';
        }
    }
    return dk_labels_copy(starts, count, names);
}

dk_status dk_column_read_classes(const dk_table_layout *layout, size_t place, size_t rows,
                                 double *numbers, dk_labels *names) {
    static const char *const classes_too[] = {"none", "-", NULL};
    DK_AUTO_FREE dk_cell *cells = dk_alloc(rows, sizeof *cells);
    if (!cells)
        return dk_fail_memory();
    dk_records records = layout->data;
    for (size_t i = 0; i < rows && dk_records_next(&records); i++) {
        cells[i] = dk_records_cell(&records, place);
        if (dk_cell_is_missing(cells[i]) && !dk_cell_is_one_of(cells[i], classes_too))
            return dk_fail(DK_ERR_INPUT,
                           "line %zu, %s: '%s' is a missing class; fill it in, or remove the row",
                           records.line, dk_column_describe(layout, place).text,
                           dk_cell_show(cells[i]).text);
    }
    qsort(cells, rows, sizeof *cells, compare_cells);
    size_t count = 0;
    for (size_t i = 0; i < rows; i++)
        if (count == 0 || compare_cells(&cells[count - 1], &cells[i]) != 0)
            cells[count++] = cells[i];
    records = layout->data;
    for (size_t i = 0; i < rows && dk_records_next(&records); i++) {
        const dk_cell cell = dk_records_cell(&records, place);
        const dk_cell *found = bsearch(&cell, cells, count, sizeof cell, compare_cells);
        numbers[i] = (double)(found - cells);
    }
    return copy_names(cells, count, names);
}

dk_status dk_columns_read_names(const dk_table_layout *layout, const dk_columns *columns,
                                dk_labels *names) {
    DK_AUTO_FREE dk_cell *cells = dk_alloc(columns->count, sizeof *cells);
    if (!cells)
        return dk_fail_memory();
    for (size_t i = 0; i < columns->count; i++) {
        if (!layout->names || !layout->names[columns->places[i]].length)
            return DK_OK;
        cells[i] = layout->names[columns->places[i]];
    }
    return copy_names(cells, columns->count, names);
}
