/* Splits UTF-8 text into rows of cells, as RFC 4180 does, with any separator and line ending. */
#ifndef DK_DATA_TABLE_RECORDS_H
#define DK_DATA_TABLE_RECORDS_H

#include <stdbool.h>

#include "base/status.h"

#define DK_MAX_TABLE_COLUMNS ((size_t)1 << 18)

/* Without the quotes and blanks around it. */
typedef struct dk_cell {
    const char *text;
    size_t length;
} dk_cell;

/* A copy resumes from the same place, but shares `cells`. */
typedef struct dk_records {
    const char *at;
    size_t lines_passed;
    char separator;    /* a space stands for any run of them; 0 gives a single column */
    dk_cell *cells;    /* room for DK_MAX_TABLE_COLUMNS; any further ones are only counted */
    size_t line;       /* where the last row starts, from 1 */
    size_t width;      /* its cells, up to the last that is not empty */
    size_t empty_rows; /* passed over so far */
} dk_records;

/* Reads the next row that is not empty. False at the end. */
bool dk_records_next(dk_records *records);
/* Of the last row. Empty past its end. */
dk_cell dk_records_cell(const dk_records *records, size_t column);

/* The bytes of the blank at `at`, or 0 if there is none. */
size_t dk_blank_length(const char *at);

/* Both ignore the case of ASCII letters. `words` end with NULL. */
bool dk_cell_equal(dk_cell a, dk_cell b);
bool dk_cell_is_one_of(dk_cell cell, const char *const *words);

typedef struct dk_cell_text {
    char text[48];
} dk_cell_text;

/* For a message: short and printable. */
dk_cell_text dk_cell_show(dk_cell cell);

#endif
