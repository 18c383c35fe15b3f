/* What a caller asks of a data set, and what its readers get. */
#ifndef DK_DATA_DATASET_REQUEST_H
#define DK_DATA_DATASET_REQUEST_H

#include "data/labels.h"
#include "data/preprocess.h"
#include "data/table/settings.h"
#include "seal/seal.h"

typedef struct dk_dataset dk_dataset;

typedef enum dk_split { DK_SPLIT_TRAIN, DK_SPLIT_TEST } dk_split;

typedef struct dk_dataset_request {
    const char *path;
    dk_split split;  /* which part to take from a folder or .npz that has both */
    dk_shape wanted; /* the model's sample shape; the data settles what it leaves free */
    /* The model's. Arrays are found by their names, and `wanted` counts only for a lone one. */
    const dk_port *inputs;
    size_t input_count;
    bool takes_any_arrays; /* as when sealing, before the model is known */
    const char *target;    /* --target: an array or a table's columns; NULL for the usual ones */
    dk_table_settings table;
    dk_preprocess_settings preprocessing;
    /* Named classes are numbered by these names, such as the training set's, so that a test set
     * may lack some classes. NULL, or no names, numbers them in byte order. */
    const dk_labels *class_names;
    dk_notice_fn
        *notice; /* hears of skipped files and of numbers that float32 spoils; may be NULL */
    void *user;
    const dk_seal *seal; /* unless NULL, the path is a data set sealed with it */
} dk_dataset_request;

#endif
