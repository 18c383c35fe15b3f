/* What a caller asks of a data set, and what its readers get. */
#ifndef DK_DATA_DATASET_REQUEST_H
#define DK_DATA_DATASET_REQUEST_H

#include "data/labels.h"
#include "data/preprocess.h"
#include "seal/seal.h"

typedef struct dk_dataset dk_dataset;

typedef enum dk_split { DK_SPLIT_TRAIN, DK_SPLIT_TEST } dk_split;

typedef struct dk_dataset_request {
    const char *path;
    dk_split split;  /* which part to take from a folder or .npz that has both */
    dk_shape wanted; /* the model's sample shape; the data settles what it leaves free */
    dk_preprocess_settings preprocessing;
    /* Class folders are numbered by these names, such as the training set's, so that a test set
     * may lack some classes. NULL, or no names, numbers them in byte order. */
    const dk_labels *class_names;
    dk_notice_fn
        *notice; /* hears of skipped files and of numbers that float32 spoils; may be NULL */
    void *user;
    const dk_seal *seal; /* unless NULL, the path is a data set sealed with it */
} dk_dataset_request;

#endif
