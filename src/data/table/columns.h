/* Chooses the columns of a table that a model gets. */
#ifndef DK_DATA_TABLE_COLUMNS_H
#define DK_DATA_TABLE_COLUMNS_H

#include "data/table/layout.h"

typedef struct dk_columns {
    size_t *places; /* from 0, in the model's order */
    size_t count, capacity;
    char left_out[DK_ERROR_BYTES / 4]; /* those that nobody asked to leave out, for messages */
} dk_columns;

/* `list` is --columns, or NULL for all that look like inputs and are not `targets`. `wanted` is as
 * for the layout, and the count may still differ from it. Free `columns->places` whatever the
 * result. */
DK_MUST_USE dk_status dk_columns_choose(const dk_table_layout *layout, const char *list,
                                        size_t wanted, const dk_columns *targets,
                                        dk_columns *columns);
DK_MUST_USE dk_status dk_columns_add(dk_columns *columns, size_t place);
/* Adds the columns that `list` names, which is the value of `flag`. */
DK_MUST_USE dk_status dk_columns_list(const dk_table_layout *layout, const char *flag,
                                      const char *list, dk_columns *columns);
/* Gives a list that chooses the same columns again. Free it whatever the result. */
DK_MUST_USE dk_status dk_columns_format(const dk_table_layout *layout, const dk_columns *columns,
                                        char **list);

typedef struct dk_column_name {
    char text[sizeof(dk_cell_text) + 32];
} dk_column_name;

/* "column 2 (dose)" */
dk_column_name dk_column_describe(const dk_table_layout *layout, size_t place);

#endif
