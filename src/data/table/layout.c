/* Titles, export details and a row of units above the data are left out. A first row that is all
 * numbers is data, unless it counts up like 0,1,2 or 2020,2021 above fractions: then we ask. */
#include "data/table/layout.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "data/table/number.h"

#define BYTE_ORDER_MARK "\xEF\xBB\xBF"
#define HEADER_CURE "give --header yes or --header no"

static size_t count_cells(const dk_records *row, bool (*is)(dk_cell)) {
    size_t count = 0;
    for (size_t column = 0; column < DK_MIN(row->width, DK_MAX_TABLE_COLUMNS); column++)
        count += is(row->cells[column]);
    return count;
}

static bool is_filled(dk_cell cell) {
    return cell.length > 0;
}

static bool is_data(const dk_records *row) {
    return count_cells(row, dk_cell_is_value) || count_cells(row, dk_cell_is_missing) == row->width;
}

/* How many rows the separator splits so that a number comes out. */
static size_t score(dk_records rows, char separator) {
    rows.separator = separator;
    size_t count = 0;
    for (size_t i = 0; i < DK_JUDGED_ROWS && dk_records_next(&rows); i++)
        count += (rows.width > 1 || !separator) && count_cells(&rows, dk_cell_is_number);
    return count;
}

/* Excel's first line "sep=;". */
static bool take_separator_line(dk_records *rows) {
    const char *at = rows->at + (*rows->at == '"');
    if (strncasecmp(at, "sep=", 4) != 0 || !at[4] || !strchr(",;\t| :", at[4]))
        return false;
    rows->separator = at[4];
    rows->at += strcspn(rows->at, "\r\n");
    return true;
}

/* Every row, such as "1,5" or "1 500", is both one number and several. */
static dk_status split_or_not(dk_records *rows, const dk_table_settings *settings, size_t wanted) {
    dk_records split = *rows, whole = *rows;
    whole.separator = 0;
    (void)dk_records_next(&split);
    const bool has_header = !is_data(&split), by_comma = rows->separator == ',';
    if (wanted > 1 || settings->columns || (by_comma && has_header && split.width > 1))
        return DK_OK;
    if (has_header || (by_comma && settings->decimal == ',') ||
        (wanted == 1 && (!by_comma || settings->decimal))) {
        rows->separator = 0;
        return DK_OK;
    }
    (void)dk_records_next(&whole);
    return dk_fail(DK_ERR_INPUT,
                   "line %zu: '%s' may be one number or several; add a header, or give %s--columns",
                   whole.line, dk_cell_show(whole.cells[0]).text, by_comma ? "--decimal or " : "");
}

static dk_status choose_separator(dk_records *rows, const dk_table_settings *settings,
                                  size_t wanted) {
    if (take_separator_line(rows))
        return DK_OK;
    /* A later one also occurs within cells, so it must do far better to win. */
    size_t best = 0;
    for (const char *separator = "\t;|, "; *separator; separator++) {
        const size_t found = score(*rows, *separator);
        if (found > 2 * best) {
            best = found;
            rows->separator = *separator;
        }
    }
    if (best && score(*rows, 0) >= best)
        return split_or_not(rows, settings, wanted);
    return DK_OK;
}

/* That of most rows of data, by Boyer and Moore's vote. Of two, the later wins. */
static size_t usual_width(dk_records rows) {
    size_t width = 0, lead = 0;
    for (size_t i = 0; i < DK_JUDGED_ROWS && dk_records_next(&rows); i++) {
        if (!is_data(&rows))
            continue;
        if (rows.width == width) {
            lead++;
        } else if (lead > 1) {
            lead--;
        } else {
            width = rows.width;
            lead = 1;
        }
    }
    return width;
}

/* 0, 1, 2, as pandas names columns, or years. Gives the first, or -1. */
static long counts_up(const dk_records *row, size_t from) {
    long first = -1;
    for (size_t column = from; column < row->width; column++) {
        const dk_cell cell = dk_records_cell(row, column);
        if (cell.length < 1 || cell.length > 6 || strspn(cell.text, "0123456789") != cell.length)
            return -1;
        const long value = strtol(cell.text, NULL, 10);
        first = column == from ? value : first;
        if (value != first + (long)(column - from))
            return -1;
    }
    return first;
}

static bool is_numbered_header(const dk_records *row) {
    return !row->cells[0].length && counts_up(row, 1) == 0;
}

static dk_status take_names(const dk_records *row, dk_table_layout *layout) {
    free(layout->names);
    layout->width = row->width;
    layout->names = dk_alloc(row->width, sizeof *layout->names);
    if (!layout->names)
        return dk_fail_memory();
    for (size_t column = 0; column < row->width; column++)
        layout->names[column] = dk_records_cell(row, column);
    return DK_OK;
}

/* Of several rows of names, such as groups, columns and units, the first of the fullest counts.
 * Short rows with numbers are details of the export only if a header follows them. */
static dk_status find_header(dk_header_choice choice, dk_table_layout *layout) {
    dk_records rows = layout->data;
    const size_t width = layout->width;
    size_t most_names = 0, passed = 0;
    bool met_data = false;
    while (passed++ < DK_JUDGED_ROWS && dk_records_next(&rows)) {
        const bool full = rows.width >= width;
        const bool forced =
            full && !layout->names && (choice == DK_HEADER_YES || is_numbered_header(&rows));
        const bool data = !forced && is_data(&rows);
        /* In a single column, nothing tells a second row of text from a damaged value. */
        if ((data && full) || (layout->names && width == 1 && layout->width == 1))
            break;
        met_data = data || (met_data && !full);
        if (met_data)
            continue;
        layout->data = rows;
        layout->skipped_rows = passed;
        const size_t names = count_cells(&rows, is_filled);
        if (full && names > most_names) {
            most_names = names;
            DK_TRY(take_names(&rows, layout));
        }
    }
    layout->skipped_rows -= layout->names != NULL;
    return DK_OK;
}

static bool is_fraction(dk_cell cell) {
    return dk_cell_is_number(cell) &&
           (memchr(cell.text, '.', cell.length) || memchr(cell.text, ',', cell.length));
}

static bool has_digit(dk_cell cell) {
    for (size_t i = 0; i < cell.length; i++)
        if (cell.text[i] >= '0' && cell.text[i] <= '9')
            return true;
    return false;
}

/* Columns may be named with numbers, such as years or wavelengths. */
static dk_status check_first_row(const dk_table_layout *layout) {
    dk_records rows = layout->data;
    (void)dk_records_next(&rows);
    const dk_cell corner = rows.cells[0], last = dk_records_cell(&rows, rows.width - 1);
    const bool named = !has_digit(corner) && !dk_cell_is_number(corner) && rows.width > 1 &&
                       (!corner.length || !dk_cell_is_missing(corner));
    const long start = counts_up(&rows, named);
    const bool counts = start == 0 || (start > 0 && rows.width > (size_t)named + 1);
    const bool whole = !count_cells(&rows, is_fraction);
    bool doubt = start == 0 && rows.width > 4;
    size_t others = 0;
    for (; others < DK_JUDGED_ROWS && dk_records_next(&rows); others++) {
        const bool fractions = count_cells(&rows, is_fraction);
        doubt |=
            (counts && fractions) || (named && (has_digit(rows.cells[0]) || (whole && fractions)));
    }
    if (!doubt || !others)
        return DK_OK;
    return dk_fail(DK_ERR_INPUT,
                   "line %zu, from '%s' to '%s', may be data or the columns' names; " HEADER_CURE,
                   layout->first_line, dk_cell_show(corner).text, dk_cell_show(last).text);
}

static dk_status refuse_empty(void) {
    return dk_fail(DK_ERR_INPUT,
                   "the file is text, but has no row of numbers in its first %d; a table needs "
                   "one, with commas, semicolons or tabs between the cells",
                   DK_JUDGED_ROWS);
}

dk_status dk_table_layout_find(const char *text, const dk_table_settings *settings, size_t wanted,
                               dk_table_layout *layout) {
    if (strncmp(text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
        text += strlen(BYTE_ORDER_MARK);
    const size_t most_cells = strnlen(text, DK_MAX_TABLE_COLUMNS) + 1;
    *layout =
        (dk_table_layout){.data = {.at = text, .cells = dk_alloc(most_cells, sizeof(dk_cell))}};
    if (!layout->data.cells)
        return dk_fail_memory();
    DK_TRY(choose_separator(&layout->data, settings, wanted));
    layout->width = usual_width(layout->data);
    if (layout->width == 0)
        return refuse_empty();
    if (settings->header != DK_HEADER_NO)
        DK_TRY(find_header(settings->header, layout));
    if (layout->width > DK_MAX_TABLE_COLUMNS)
        return dk_fail(DK_ERR_INPUT, "the table has over %zu columns; save it as a .npy file",
                       DK_MAX_TABLE_COLUMNS);
    dk_records first = layout->data;
    if (!dk_records_next(&first))
        return refuse_empty();
    layout->first_line = first.line;
    return layout->names || settings->header != DK_HEADER_AUTO ? DK_OK : check_first_row(layout);
}

void dk_table_layout_free(dk_table_layout *layout) {
    free(layout->data.cells);
    free(layout->names);
    *layout = (dk_table_layout){0};
}
