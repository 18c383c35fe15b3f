/* The columns of a table that training learns to predict. */
#ifndef DK_DATA_TABLE_TARGETS_H
#define DK_DATA_TABLE_TARGETS_H

#include "data/labels.h"
#include "data/table/columns.h"

/* `list` is --target, or NULL for a column named target or label, or else the last. Free
 * `targets->places` whatever the result. */
DK_MUST_USE dk_status dk_targets_choose(const dk_table_layout *layout, const char *list,
                                        dk_columns *targets);

/* Whether most of a column is words. A stray word among numbers is then an error, not a class. */
bool dk_column_has_classes(const dk_table_layout *layout, size_t place);
/* Numbers the words of a column in byte order, and gives each of the `rows` its number. Free
 * `names` whatever the result. */
DK_MUST_USE dk_status dk_column_read_classes(const dk_table_layout *layout, size_t place,
                                             size_t rows, double *numbers, dk_labels *names);
/* Their names in the header, or none if one lacks a name. Free `names` whatever the result. */
DK_MUST_USE dk_status dk_columns_read_names(const dk_table_layout *layout,
                                            const dk_columns *columns, dk_labels *names);

#endif
