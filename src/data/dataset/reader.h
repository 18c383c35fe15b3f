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
    dk_npy array;      /* within `loaded` */
    dk_bundle *bundle; /* the samples of a sealed data set */
};

/* Adds a file whose samples' labels are then the last `count` of `labels`, to be filled in. */
DK_MUST_USE dk_status dk_dataset_add_part(dk_dataset *dataset, const char *path, size_t count);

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
DK_MUST_USE dk_status dk_npz_open(dk_dataset *dataset, const dk_dataset_request *request);
DK_MUST_USE dk_status dk_class_folders_open(dk_dataset *dataset, const dk_dataset_request *request,
                                            const dk_listing *listing);

#endif
