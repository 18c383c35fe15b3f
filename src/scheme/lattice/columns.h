/* The order in which a round goes through a row of its tiles. Columns of one *kind* have the same
 * slots in Freivalds' check, and so can share a strip. */
#ifndef DK_SCHEME_LATTICE_COLUMNS_H
#define DK_SCHEME_LATTICE_COLUMNS_H

#include "scheme/passes.h"

typedef struct dk_column {
    uint32_t x;
    uint32_t cell, phase;          /* x, as cells and pixels within one */
    uint32_t first_entry, entries; /* of the check */
    uint32_t kind_end;             /* in the first column of a kind: the index of the next */
} dk_column;

/* Lists all the columns of a tally's row, a kind at a time. `alone` makes each its own kind. */
void dk_sort_columns(const dk_tally *tally, size_t phases, bool alone, dk_column *columns);

#endif
