/* Finds inputs that lose their meaning in float32, in which models are computed.
 *
 * Rounding changes nearly every float64, and that is harmless. It does harm where values are so
 * close, for their size, that it changes the differences between them: timestamps, for example. */
#ifndef DK_BASE_FLOAT32_LOSS_H
#define DK_BASE_FLOAT32_LOSS_H

#include "base/elements.h"

/* A row for each sample. */
typedef struct dk_number_table {
    const void *data;
    dk_encoding encoding;
    size_t rows, columns;
    bool column_major;
} dk_number_table;

/* Each fails with DK_ERR_INPUT and a reason that is meant for a notice. */

/* Differences between samples, and between neighbouring columns. Reads at most 64 rows. */
DK_MUST_USE dk_status dk_float32_check_columns(const dk_number_table *table);
/* Differences within one sample, and its integers. */
DK_MUST_USE dk_status dk_float32_check_row(const dk_number_table *table, size_t row);
/* The columns and every row. */
DK_MUST_USE dk_status dk_float32_check_table(const dk_number_table *table);

#endif
