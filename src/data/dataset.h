/* Labelled samples for training, by index: class folders of photos, CIFAR-10 and CIFAR-100 binary,
 * IDX, .npz and tables. Once a data set is open, any threads may use it at the same time. */
#ifndef DK_DATA_DATASET_H
#define DK_DATA_DATASET_H

#include "data/dataset/request.h"

/* Checks every label, and every sample but photos, which are decoded only when they are read. */
DK_MUST_USE dk_status dk_dataset_open(const dk_dataset_request *request, dk_dataset **dataset);
void dk_dataset_close(dk_dataset *dataset);

/* At least one. */
size_t dk_dataset_count(const dk_dataset *dataset);
/* Of the first input. */
dk_shape dk_dataset_shape(const dk_dataset *dataset);
/* Names live as long as the data set. */
const dk_field *dk_dataset_inputs(const dk_dataset *dataset, size_t *count);
dk_field dk_dataset_target(const dk_dataset *dataset);
/* Whether each target is one class number, which dk_dataset_label then gives. */
bool dk_dataset_has_labels(const dk_dataset *dataset);
/* The input columns of a table, as --columns takes them, or NULL. */
const char *dk_dataset_columns(const dk_dataset *dataset);
/* The number of class names or one-hot columns, or else the largest label plus one. */
size_t dk_dataset_classes(const dk_dataset *dataset);
/* One for each class or column of targets, or none. They live as long as the data set. */
const dk_labels *dk_dataset_class_names(const dk_dataset *dataset);
/* How pixels become samples, or NULL for arrays, which reach the model as they are. */
const dk_preprocess *dk_dataset_preprocess(const dk_dataset *dataset);
/* Whether `path` leads to one of the files that hold samples or labels. */
bool dk_dataset_includes(const dk_dataset *dataset, const char *path);

/* Fails, naming a sample, unless every label is `ignored` or below the model's `outputs`. */
DK_MUST_USE dk_status dk_dataset_check_labels(const dk_dataset *dataset, size_t outputs,
                                              int64_t ignored);

/* For all three, `index` must be below the count. A sample is finite and row-major. */
uint32_t dk_dataset_label(const dk_dataset *dataset, size_t index);
DK_MUST_USE dk_status dk_dataset_read(const dk_dataset *dataset, size_t index, float *sample);
/* Every input, and the target. */
DK_MUST_USE dk_status dk_dataset_read_example(const dk_dataset *dataset, size_t index,
                                              float *const *inputs, float *target);

#endif
