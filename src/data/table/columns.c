#include "data/table/columns.h"

#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "data/table/number.h"

/* --columns looks each name up among all. */
#define MAX_LISTED 20000
#define MOST_FORMATTED_NAMES 2048

typedef struct column {
    bool has_numbers, has_text, filled, left_out;
} column;

dk_column_name dk_column_describe(const dk_table_layout *layout, size_t place) {
    dk_column_name name = {""};
    dk_text_append(name.text, sizeof name.text, "column %zu", place + 1);
    if (layout->names && layout->names[place].length)
        dk_text_append(name.text, sizeof name.text, " (%s)",
                       dk_cell_show(layout->names[place]).text);
    return name;
}

dk_status dk_columns_add(dk_columns *columns, size_t place) {
    if (columns->count == DK_MAX_TABLE_COLUMNS)
        return dk_fail(DK_ERR_INPUT, "over %zu columns are listed", DK_MAX_TABLE_COLUMNS);
    if (!dk_reserve(&columns->places, &columns->capacity, columns->count + 1, sizeof place))
        return dk_fail_memory();
    columns->places[columns->count++] = place;
    return DK_OK;
}

static dk_status add_range(const dk_table_layout *layout, const char *flag, dk_cell item,
                           dk_columns *columns) {
    dk_cell_text range = dk_cell_show(item);
    char *dash = strchr(range.text, '-');
    if (dash)
        *dash = '\0';
    int64_t first = 0, last = 0;
    const int64_t width = (int64_t)layout->width;
    if (dk_parse_integer(range.text, 1, width, &first) != DK_OK ||
        dk_parse_integer(dash ? dash + 1 : range.text, first, width, &last) != DK_OK)
        return dk_fail(DK_ERR_INPUT,
                       "the table has no column '%s'; give %s %snumbers from 1 to %zu",
                       dk_cell_show(item).text, flag,
                       layout->names ? "names from its header, or " : "", layout->width);
    for (int64_t number = first; number <= last; number++)
        DK_TRY(dk_columns_add(columns, (size_t)number - 1));
    return DK_OK;
}

/* A name comes before a number. */
static dk_status add_item(const dk_table_layout *layout, const char *flag, dk_cell item,
                          dk_columns *columns) {
    const size_t before = columns->count;
    for (size_t place = 0; layout->names && place < layout->width; place++)
        if (dk_cell_equal(item, layout->names[place]))
            DK_TRY(dk_columns_add(columns, place));
    if (columns->count > before + 1)
        return dk_fail(DK_ERR_INPUT, "several columns are named '%s'; give %s their numbers",
                       dk_cell_show(item).text, flag);
    return columns->count > before ? DK_OK : add_range(layout, flag, item, columns);
}

dk_status dk_columns_list(const dk_table_layout *layout, const char *flag, const char *list,
                          dk_columns *columns) {
    dk_records items = {.at = list, .separator = ',', .cells = NULL};
    DK_AUTO_FREE dk_cell *cells = dk_alloc(strnlen(list, DK_MAX_TABLE_COLUMNS) + 1, sizeof *cells);
    if (!cells)
        return dk_fail_memory();
    items.cells = cells;
    for (size_t listed = 0; dk_records_next(&items);) {
        listed += items.width;
        if (listed > MAX_LISTED)
            return dk_fail(DK_ERR_INPUT, "%s has over %d items; use ranges", flag, MAX_LISTED);
        for (size_t i = 0; i < items.width; i++)
            DK_TRY(add_item(layout, flag, cells[i], columns));
    }
    return columns->count ? DK_OK : dk_fail(DK_ERR_INPUT, "no column is chosen; give %s", flag);
}

static bool have_own_names(const dk_table_layout *layout, const dk_columns *columns) {
    if (!layout->names || columns->count > MOST_FORMATTED_NAMES)
        return false;
    for (size_t i = 0; i < columns->count; i++) {
        const dk_cell name = layout->names[columns->places[i]];
        size_t alike = 0;
        for (size_t place = 0; place < layout->width; place++)
            alike += dk_cell_equal(name, layout->names[place]);
        if (alike > 1 || !name.length)
            return false;
    }
    return true;
}

static void print_name(dk_cell name, FILE *file) {
    const char *quote = strcspn(name.text, ",\r\n") < name.length ? "\"" : "";
    (void)fprintf(file, "%s%.*s%s", quote, (int)name.length, name.text, quote);
}

dk_status dk_columns_format(const dk_table_layout *layout, const dk_columns *columns, char **list) {
    size_t length = 0;
    FILE *file = open_memstream(list, &length);
    if (!file)
        return dk_fail_memory();
    const bool by_name = have_own_names(layout, columns);
    const size_t *places = columns->places;
    for (size_t i = 0, last = 0; i < columns->count; i = ++last) {
        while (!by_name && last + 1 < columns->count && places[last + 1] == places[last] + 1)
            last++;
        (void)fputs(i ? "," : "", file);
        if (by_name)
            print_name(layout->names[places[i]], file);
        else /* always a range, since a lone number could be another column's name */
            (void)fprintf(file, "%zu-%zu", places[i] + 1, places[last] + 1);
    }
    const bool complete = !ferror(file);
    return fclose(file) == 0 && complete ? DK_OK : dk_fail_memory();
}

/* Such a column is an input that must be rewritten, never text to leave out. */
static bool is_amount(dk_cell cell) {
    static const char *const signs[] = {"%", "$", "\xE2\x82\xAC", "\xC2\xA3", "\xC2\xA5"};
    for (size_t i = 0; i < DK_COUNT(signs); i++) {
        const size_t length = strlen(signs[i]);
        if (cell.length > length &&
            (memcmp(cell.text, signs[i], length) == 0 ||
             memcmp(cell.text + cell.length - length, signs[i], length) == 0))
            return true;
    }
    return false;
}

static void survey(const dk_table_layout *layout, column *all) {
    memset(all, 0, layout->width * sizeof *all);
    dk_records rows = layout->data;
    for (size_t i = 0; dk_records_next(&rows); i++)
        for (size_t place = 0; place < DK_MIN(rows.width, layout->width); place++) {
            const dk_cell cell = rows.cells[place];
            column *c = &all[place];
            c->filled |= cell.length > 0;
            if (i >= DK_JUDGED_ROWS || c->has_numbers)
                continue;
            c->has_numbers = dk_cell_is_number(cell) || is_amount(cell);
            c->has_text |= !dk_cell_is_missing(cell);
        }
}

/* Names that pandas, R and databases give to row numbers. */
static bool is_index_name(dk_cell name) {
    static const char *const words[] = {"", "id", "index", "unnamed: 0", "#", NULL};
    return dk_cell_is_one_of(name, words);
}

/* "patient_id" or "PassengerId", but not "acid". */
static bool is_id_name(dk_cell name) {
    static const char *const words[] = {"id", "idx", "no", "no.", "nr", "nr.", "row", NULL};
    if (dk_cell_is_one_of(name, words))
        return true;
    if (name.length < 3)
        return false;
    const char *end = name.text + name.length - 2;
    return dk_cell_equal((dk_cell){end, 2}, (dk_cell){"id", 2}) &&
           (strchr("_ -.", end[-1]) || (*end == 'I' && end[-1] >= 'a'));
}

static bool counts_rows(const dk_table_layout *layout, size_t place) {
    dk_records rows = layout->data;
    size_t count = 0, start = 0;
    for (; count < DK_JUDGED_ROWS && dk_records_next(&rows); count++) {
        const dk_cell cell = dk_records_cell(&rows, place);
        start = count ? start : dk_cell_equal(cell, (dk_cell){"1", 1});
        char number[24];
        const int length = snprintf(number, sizeof number, "%zu", start + count);
        if (!dk_cell_equal(cell, (dk_cell){number, (size_t)length}))
            return false;
    }
    return count >= 3;
}

/* Text that repeats is a category, which the model may well expect as a number. */
static bool repeats(const dk_table_layout *layout, size_t place) {
    dk_cell seen[DK_JUDGED_ROWS];
    dk_records rows = layout->data;
    for (size_t count = 0; count < DK_JUDGED_ROWS && dk_records_next(&rows); count++) {
        seen[count] = dk_records_cell(&rows, place);
        for (size_t i = 0; i < count; i++)
            if (dk_cell_equal(seen[i], seen[count]))
                return true;
    }
    return false;
}

/* Ids lead a table, and a label or a remark ends it. */
#define LEADING_COLUMNS 4

static bool is_spare(const dk_table_layout *layout, const column *all, size_t place, size_t first) {
    const bool leads = place < first + LEADING_COLUMNS, ends = place + 1 == layout->width;
    if (layout->names && (leads || ends) && is_id_name(layout->names[place]))
        return true;
    return all[place].has_text && !all[place].has_numbers &&
           (ends || (leads && !repeats(layout, place)));
}

static void leave_out(const dk_table_layout *layout, column *all, size_t place,
                      dk_columns *columns) {
    all[place].left_out = true;
    dk_text_append(columns->left_out, sizeof columns->left_out, "%s%s",
                   columns->left_out[0] ? ", " : "", dk_column_describe(layout, place).text);
}

static dk_status add_unlisted(const dk_table_layout *layout, size_t wanted,
                              const dk_columns *targets, dk_columns *columns) {
    DK_AUTO_FREE column *all = dk_alloc(layout->width, sizeof *all);
    if (!all)
        return dk_fail_memory();
    survey(layout, all);
    for (size_t i = 0; i < targets->count; i++)
        all[targets->places[i]].left_out = true;
    size_t kept = 0, first = 0;
    for (size_t place = 0; place < layout->width; place++) {
        all[place].left_out |=
            !all[place].filled && !(layout->names && layout->names[place].length);
        kept += !all[place].left_out;
        first += kept == 0;
    }
    /* Even if the model could then not run: an index must never stand in for a missing input. */
    for (; kept > 1 && layout->names && is_index_name(layout->names[first]); kept--) {
        leave_out(layout, all, first, columns);
        while (all[first].left_out)
            first++;
    }
    const bool surplus = kept > wanted;
    for (size_t place = first; surplus && kept > 1 && place < layout->width; place++)
        if (!all[place].left_out && is_spare(layout, all, place, first)) {
            leave_out(layout, all, place, columns);
            kept--;
        }
    if (wanted && kept == wanted + 1 && !columns->left_out[0] && counts_rows(layout, first))
        leave_out(layout, all, first, columns);
    for (size_t place = 0; place < layout->width; place++)
        if (!all[place].left_out)
            DK_TRY(dk_columns_add(columns, place));
    return DK_OK;
}

dk_status dk_columns_choose(const dk_table_layout *layout, const char *list, size_t wanted,
                            const dk_columns *targets, dk_columns *columns) {
    *columns = (dk_columns){0};
    if (list)
        return dk_columns_list(layout, "--columns", list, columns);
    DK_TRY(add_unlisted(layout, wanted, targets, columns));
    return columns->count ? DK_OK : dk_fail(DK_ERR_INPUT, "no column is chosen; give --columns");
}
