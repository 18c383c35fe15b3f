/* The samples inside a sealed data set or sealed inputs, by index. They are stored before any
 * preprocessing, so one file serves every model.
 *
 * Integers are little-endian. The content is the header below, whose `rank` is 0 for photos and
 * whose `classes` and `names_bytes` are 0 for inputs; the class names in UTF-8, each ended by NUL;
 * in a data set, a uint32 label for each sample; and the samples. Photos are followed by a uint64
 * for where each starts among the samples, and one for where the last ends. */
#ifndef DK_DATA_BUNDLE_H
#define DK_DATA_BUNDLE_H

#include "data/labels.h"
#include "data/preprocess.h"
#include "seal/sealed.h"

#define DK_MAX_SEALED_PHOTO_BYTES ((size_t)1 << 30)

typedef enum dk_bundle_form {
    DK_BUNDLE_PHOTOS = 1, /* photo files, as they were */
    DK_BUNDLE_PIXELS = 2, /* [channels][height][width] bytes; in data sets only */
    DK_BUNDLE_FLOATS = 3,
    DK_BUNDLE_ARRAYS = 4 /* each sample is named arrays of floats, end to end; in data sets only */
} dk_bundle_form;

/* As stored. */
typedef struct dk_bundle_header {
    uint64_t count;
    uint32_t form, classes, names_bytes, rank;
    uint32_t dims[8];
} dk_bundle_header;

_Static_assert(sizeof(dk_bundle_header) == 56 && DK_MAX_RANK == 8, "this would be a new format");

#define DK_MAX_ARRAYS 64
#define DK_ARRAY_NAME_BYTES 128

/* In the form of arrays, these follow the samples: the contents, an entry for each input and then
 * one for the target, and a table's input columns as text. */
typedef struct dk_bundle_contents {
    uint32_t inputs;
    uint32_t has_targets; /* 1 if a sample ends with its target, or 0 if its label is that */
} dk_bundle_contents;

typedef struct dk_bundle_array {
    char name[DK_ARRAY_NAME_BYTES]; /* padded with NUL */
    uint32_t rank, dims[8];
} dk_bundle_array;

dk_shape dk_bundle_array_shape(const dk_bundle_array *array);

typedef struct dk_bundle {
    dk_sealed *file;
    dk_bundle_form form;
    size_t count, classes;
    dk_shape sample; /* unless they are photos */
    dk_labels names;
    size_t labels_at, samples_at, samples_bytes;
    dk_bundle_contents contents;
    dk_bundle_array arrays[DK_MAX_ARRAYS + 1];
    char *columns;
} dk_bundle;

DK_MUST_USE dk_status dk_bundle_open(const char *path, const dk_seal *seal, dk_sealed_kind kind,
                                     dk_bundle **bundle);
void dk_bundle_close(dk_bundle *bundle);

/* For floats, as dk_npy_fit. The reason of a failure does not name the file. */
DK_MUST_USE dk_status dk_bundle_fit(dk_bundle *bundle, const dk_shape *wanted);

/* Any threads may call these three at the same time. `preprocess` is for photos. */
DK_MUST_USE dk_status dk_bundle_read(const dk_bundle *bundle, size_t index,
                                     const dk_preprocess *preprocess, float *sample);
/* Of a sample's floats, `count` from `first` on. */
DK_MUST_USE dk_status dk_bundle_read_floats(const dk_bundle *bundle, size_t index, size_t first,
                                            size_t count, float *values);
DK_MUST_USE dk_status dk_bundle_read_pixels(const dk_bundle *bundle, size_t index, uint8_t *pixels);

/* Of a data set: `count` labels, each below `classes`. */
DK_MUST_USE dk_status dk_bundle_read_labels(const dk_bundle *bundle, uint32_t *labels);

#endif
