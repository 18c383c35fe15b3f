#include "data/table/records.h"

#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "base/utf8.h"
#include "data/charset.h"

static bool ends_cell(char c, char separator) {
    return c == separator || c == '\n' || c == '\r' || c == '\0';
}

static bool ends_line(const char *at) {
    return *at == '\n' || (*at == '\r' && at[1] != '\n');
}

/* The length of the blank at `at`, or 0. */
size_t dk_blank_length(const char *at) {
    uint32_t code = (unsigned char)*at;
    if (code > ' ' && code < 0x80)
        return 0;
    const size_t length = code < 0x80 ? 1 : dk_utf8_decode(at, strnlen(at, 4), &code);
    return dk_is_blank(code) ? length : 0;
}

static const char *skip_blanks(const char *at, char separator) {
    for (size_t length; *at != separator && (length = dk_blank_length(at));)
        at += length;
    return at;
}

static dk_cell trim(const char *start, const char *end) {
    start = DK_MIN(skip_blanks(start, 0), end);
    while (end > start) {
        const char *last = end - 1;
        while (last > start && ((unsigned char)*last & 0xC0) == 0x80)
            last--;
        if (!dk_blank_length(last))
            break;
        end = last;
    }
    return (dk_cell){start, (size_t)(end - start)};
}

/* Quotes count only around a whole cell, so that a stray one swallows no rows. */
static bool take_quoted(dk_records *records, const char *open, dk_cell *cell) {
    const char *close = strchr(open + 1, '"');
    while (close && close[1] == '"')
        close = strchr(close + 2, '"');
    const char *after = close ? skip_blanks(close + 1, records->separator) : NULL;
    if (!after || !ends_cell(*after, records->separator))
        return false;
    for (const char *at = open; at < close; at++)
        records->lines_passed += ends_line(at);
    *cell = trim(open + 1, close);
    records->at = after;
    return true;
}

static dk_cell take_cell(dk_records *records) {
    const char separator = records->separator;
    const char *start = skip_blanks(records->at, (char)(separator == ' ' ? 0 : separator));
    dk_cell cell;
    if (*start == '"' && take_quoted(records, start, &cell))
        return cell;
    for (records->at = start; !ends_cell(*records->at, separator);)
        records->at++;
    return trim(start, records->at);
}

static void take_row(dk_records *records) {
    records->line = records->lines_passed + 1;
    records->width = 0;
    /* numpy.savetxt starts its header so. */
    if (records->separator == ' ' && strncmp(records->at, "# ", 2) == 0)
        records->at += 2;
    for (size_t column = 0;; column++, records->at++) {
        const dk_cell cell = take_cell(records);
        if (column < DK_MAX_TABLE_COLUMNS)
            records->cells[column] = cell;
        if (cell.length)
            records->width = column + 1;
        if (ends_cell(*records->at, 0))
            break;
    }
    if (*records->at)
        records->at += ends_line(records->at) ? 1 : 2;
    records->lines_passed++;
}

bool dk_records_next(dk_records *records) {
    for (; *records->at; records->empty_rows++) {
        take_row(records);
        if (records->width)
            return true;
    }
    return false;
}

dk_cell dk_records_cell(const dk_records *records, size_t column) {
    return column < DK_MIN(records->width, DK_MAX_TABLE_COLUMNS) ? records->cells[column]
                                                                 : (dk_cell){"", 0};
}

bool dk_cell_equal(dk_cell a, dk_cell b) {
    return a.length == b.length && strncasecmp(a.text, b.text, a.length) == 0;
}

bool dk_cell_is_one_of(dk_cell cell, const char *const *words) {
    for (; *words; words++)
        if (dk_cell_equal(cell, (dk_cell){*words, strlen(*words)}))
            return true;
    return false;
}

dk_cell_text dk_cell_show(dk_cell cell) {
    dk_cell_text shown;
    const size_t kept = DK_MIN(cell.length, sizeof shown.text - sizeof "...");
    (void)snprintf(shown.text, sizeof shown.text, "%.*s%s", (int)kept, cell.text,
                   kept < cell.length ? "..." : "");
    dk_text_make_printable(shown.text);
    return shown;
}
