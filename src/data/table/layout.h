/* Finds a table within a text: its separator, its header and where its data starts. */
#ifndef DK_DATA_TABLE_LAYOUT_H
#define DK_DATA_TABLE_LAYOUT_H

#include "data/table/records.h"
#include "data/table/settings.h"

/* The layout and the kinds of columns are judged on this many rows. */
#define DK_JUDGED_ROWS 256

typedef struct dk_table_layout {
    dk_records data;   /* just before the first row of data */
    size_t first_line; /* of that row */
    size_t width;
    dk_cell *names;      /* one for each column, or NULL without a header */
    size_t skipped_rows; /* above the data, not counting the header and empty ones */
} dk_table_layout;

/* `wanted` is the number of values in a sample, or 0 if that is open. `text` must outlive the
 * layout. Free `layout` whatever the result. */
DK_MUST_USE dk_status dk_table_layout_find(const char *text, const dk_table_settings *settings,
                                           size_t wanted, dk_table_layout *layout);
void dk_table_layout_free(dk_table_layout *layout);

#endif
