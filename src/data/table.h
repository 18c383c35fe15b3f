/* A CSV or TSV file as rows of numbers in memory. */
#ifndef DK_DATA_TABLE_H
#define DK_DATA_TABLE_H

#include "data/labels.h"
#include "data/npy.h"
#include "data/table/settings.h"

#define DK_MAX_TABLE_BYTES ((size_t)1 << 30)

typedef struct dk_table_request {
    dk_table_settings settings;
    dk_shape wanted;      /* the model's sample shape, which may have a free axis or no rank */
    size_t memory_limit;  /* --trusted-memory, or 0 */
    dk_notice_fn *notice; /* hears which columns are used, and what is left out; may be NULL */
    void *user;
} dk_table_request;

typedef struct dk_data_table {
    size_t rows; /* at least one */
    dk_shape sample;
    double *values;      /* row by row; each is finite as a float too */
    size_t rounded_line; /* the first with an integer that float32 rounds, or 0 */
} dk_data_table;

/* Both check every row. Free `table` whatever the result. `name` is for notices. */
DK_MUST_USE dk_status dk_table_parse(const uint8_t *bytes, size_t size, const char *name,
                                     const dk_table_request *request, dk_data_table *table);
DK_MUST_USE dk_status dk_table_load(const char *path, const dk_table_request *request,
                                    dk_data_table *table);
void dk_table_free(dk_data_table *table);

/* What training learns from a table. The caller sets the first two fields, and zeroes the rest. */
typedef struct dk_table_targets {
    const char *list;     /* --target, or NULL */
    bool expects_classes; /* a lone column holds names, even if they look like numbers */
    dk_data_table table;  /* a class that has a name is its place among `names` */
    dk_labels names;      /* of the classes in a lone column, or of several columns; or none */
    char name[64];        /* of a lone column, or "y" */
    char *input_columns;  /* a value for --columns */
} dk_table_targets;

/* Free both whatever the result. */
DK_MUST_USE dk_status dk_table_load_labelled(const char *path, const dk_table_request *request,
                                             dk_data_table *table, dk_table_targets *targets);
void dk_table_targets_free(dk_table_targets *targets);

/* As those of base/float32_loss.h, for cells that were written as integers. */
DK_MUST_USE dk_status dk_table_check_integers(const dk_data_table *table);
/* The same memory as an array. */
dk_npy dk_table_array(const dk_data_table *table);

#endif
