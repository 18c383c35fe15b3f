#include "data/table/targets.h"

#include <string.h>

#include "base/memory.h"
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

/* Makes each run of blanks one space, and a doubled quote one quote. Returns the end. */
static char *spell(dk_cell cell, char *to) {
    bool after_blank = false;
    for (const char *at = cell.text, *end = at + cell.length; at < end;) {
        const size_t blank = *at == '\r' || *at == '\n' ? 1 : dk_blank_length(at);
        if (!blank)
            *to++ = *at;
        else if (!after_blank)
            *to++ = ' ';
        after_blank = blank > 0;
        at += DK_MAX(blank, 1) + (*at == '"' && at + 1 < end && at[1] == '"');
    }
    *to = '\0';
    return to + 1;
}

/* `*words` is one block: a pointer for each cell, room for as many again, and then their texts. */
static dk_status spell_all(const dk_cell *cells, size_t count, char ***words) {
    size_t bytes = 2 * count * sizeof **words;
    for (size_t i = 0; i < count; i++)
        bytes += cells[i].length + 1;
    if (!(*words = dk_alloc(bytes, 1)))
        return dk_fail_memory();
    char *to = (char *)(*words + 2 * count);
    for (size_t i = 0; i < count; i++)
        to = spell(cells[i], (*words)[i] = to);
    return DK_OK;
}

static int compare_words(const void *first, const void *second) {
    return strcmp(*(char *const *)first, *(char *const *)second);
}

static dk_status number_words(char **words, size_t rows, double *numbers, dk_labels *names) {
    char **sorted = memcpy(words + rows, words, rows * sizeof *words);
    qsort(sorted, rows, sizeof *sorted, compare_words);
    size_t count = 0;
    for (size_t i = 0; i < rows; i++)
        if (count == 0 || strcmp(sorted[count - 1], sorted[i]) != 0)
            sorted[count++] = sorted[i];
    if (count > DK_MAX_CLASSES)
        return dk_fail(DK_ERR_INPUT, "the target has over %d classes; see --target",
                       DK_MAX_CLASSES);
    for (size_t i = 0; i < rows; i++) {
        char **found = bsearch(&words[i], sorted, count, sizeof *sorted, compare_words);
        numbers[i] = (double)(found - sorted);
    }
    return dk_labels_copy(sorted, count, names);
}

dk_status dk_column_read_classes(const dk_table_layout *layout, size_t place, size_t rows,
                                 double *numbers, dk_labels *names) {
    static const char *const classes_too[] = {"none", "-", NULL};
    DK_AUTO_FREE dk_cell *cells = dk_alloc(rows, sizeof *cells);
    if (!cells)
        return dk_fail_memory();
    dk_records records = layout->data;
    for (size_t i = 0; i < rows; i++) {
        (void)dk_records_next(&records);
        cells[i] = dk_records_cell(&records, place);
        if (dk_cell_is_missing(cells[i]) && !dk_cell_is_one_of(cells[i], classes_too))
            return dk_fail(DK_ERR_INPUT,
                           "line %zu, %s: '%s' is a missing class; fill it in, or remove the row",
                           records.line, dk_column_describe(layout, place).text,
                           dk_cell_show(cells[i]).text);
    }
    DK_AUTO_FREE char **words = NULL;
    DK_TRY(spell_all(cells, rows, &words));
    return number_words(words, rows, numbers, names);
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
    DK_AUTO_FREE char **words = NULL;
    DK_TRY(spell_all(cells, columns->count, &words));
    return dk_labels_copy(words, columns->count, names);
}
