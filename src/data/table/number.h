/* Numbers as spreadsheets write them. */
#ifndef DK_DATA_TABLE_NUMBER_H
#define DK_DATA_TABLE_NUMBER_H

#include "data/table/records.h"

/* As C writes it: with a decimal point, and no thousands separators. */
typedef struct dk_plain_number {
    char text[128];
} dk_plain_number;

/* False unless the cell is a number with that decimal mark, '.' or ','. The other mark, a space or
 * an apostrophe may set off thousands. TRUE and FALSE are 1 and 0. */
bool dk_cell_to_plain(dk_cell cell, char decimal, dk_plain_number *plain);

/* With either mark. */
bool dk_cell_is_number(dk_cell cell);
/* Empty, NaN, n/a, #DIV/0! and the like. */
bool dk_cell_is_missing(dk_cell cell);
/* Digits without letters, as in a date or "12%", or a number: data, and hardly a column's name. */
bool dk_cell_is_value(dk_cell cell);

#endif
