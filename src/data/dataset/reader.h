/* What the readers of the formats share. Each fills in a data set that starts as zeros, and
 * may leave it half filled when it fails. */
#ifndef DK_DATA_DATASET_READER_H
#define DK_DATA_DATASET_READER_H

#include "base/file.h"
#include "data/bundle.h"
#include "data/dataset/request.h"
#include "data/folder.h"
#include "data/npy.h"

/* What training keeps for each sample: its label, and its place in an epoch's order. */
#define DK_BYTES_PER_SAMPLE (sizeof(uint32_t) + sizeof(size_t))

/* A file of samples. */
typedef struct dk_part {
    char *path;
    size_t first, count;
    dk_mapped_file file;
} dk_part;

/* An input or the target, with a row for each sample. */
typedef struct dk_data_array {
    char name[DK_ARRAY_NAME_BYTES];
    dk_npy npy;     /* in a sealed file, only its shape */
    uint8_t *bytes; /* owns its data */
    size_t offset;  /* in a sealed file: the floats before it in a sample */
} dk_data_array;

typedef dk_status dk_read_sample_fn(const dk_dataset *dataset, const dk_part *part, size_t row,
                                    float *sample);

struct dk_dataset {
    dk_part *parts;
    size_t part_count, part_capacity;
    uint32_t *labels;
    size_t count, label_capacity;
    char *labels_path; /* when they have a file of their own */
    size_t classes;
    dk_labels names;

    dk_shape sample;
    dk_read_sample_fn *read;
    bool has_pixels;
    dk_preprocess preprocess;
    dk_image picture; /* the size and channels of stored pictures; no pixels */
    uint8_t *loaded;  /* the samples of a format that is held in memory */
    size_t loaded_bytes;
    dk_bundle *bundle; /* the samples of a sealed data set */

    dk_data_array arrays[DK_MAX_ARRAYS], targets; /* of an .npz file or a table, sealed or not */
    size_t array_count;
    bool has_targets; /* they are not just a class for each sample, so `labels` is all zero */
    char *columns;    /* of a table's inputs, as --columns takes them */
    dk_field fields[DK_MAX_ARRAYS];
};

/* Adds a file whose samples' labels are then the last `count` of `labels`, to be filled in. */
DK_MUST_USE dk_status dk_dataset_add_part(dk_dataset *dataset, const char *path, size_t count);

/* Takes the names by which `labels` is numbered, and renumbers it by the request's, if any. */
DK_MUST_USE dk_status dk_dataset_name_classes(dk_dataset *dataset,
                                              const dk_dataset_request *request,
                                              const dk_labels *own);

DK_MUST_USE dk_status dk_data_array_name(dk_data_array *array, const char *name, size_t length);
/* As dk_npy_fit, for one of the request's inputs. */
DK_MUST_USE dk_status dk_data_array_fit(dk_data_array *array, const dk_dataset_request *request,
                                        size_t input);
DK_MUST_USE dk_status dk_data_array_read(const dk_dataset *dataset, const dk_data_array *array,
                                         size_t row, float *values);
/* Makes the first array the data set's samples. */
void dk_dataset_use_arrays(dk_dataset *dataset);
/* Adds the file of the arrays in memory, with the targets as labels if they are class numbers. */
DK_MUST_USE dk_status dk_dataset_take_targets(dk_dataset *dataset, const char *path);

/* Sets up the preprocessing of pictures that all have one size. `path` is for messages. */
DK_MUST_USE dk_status dk_dataset_expect_pictures(dk_dataset *dataset,
                                                 const dk_dataset_request *request,
                                                 const char *path, dk_image picture);
/* Turns a stored picture, whose channels are interleaved unless `planar`, into a sample. */
DK_MUST_USE dk_status dk_dataset_convert_picture(const dk_dataset *dataset, const uint8_t *stored,
                                                 bool planar, float *sample);

/* Gives the last error's reason as a notice about the data set. */
void dk_dataset_tell(const dk_dataset_request *request);

dk_split dk_split_of_name(const char *name);
const char *dk_split_name(dk_split split);

/* Each takes the request's file, or with a `listing`, that of the request's folder. */
DK_MUST_USE dk_status dk_cifar_open(dk_dataset *dataset, const dk_dataset_request *request,
                                    const dk_listing *listing);
DK_MUST_USE dk_status dk_idx_open(dk_dataset *dataset, const dk_dataset_request *request,
                                  const dk_listing *listing);
bool dk_is_cifar_name(const char *name);
bool dk_is_idx_images_name(const char *name);

DK_MUST_USE dk_status dk_sealed_dataset_open(dk_dataset *dataset,
                                             const dk_dataset_request *request);
DK_MUST_USE dk_status dk_csv_open(dk_dataset *dataset, const dk_dataset_request *request);
DK_MUST_USE dk_status dk_npz_open(dk_dataset *dataset, const dk_dataset_request *request);
DK_MUST_USE dk_status dk_class_folders_open(dk_dataset *dataset, const dk_dataset_request *request,
                                            const dk_listing *listing);

#endif
