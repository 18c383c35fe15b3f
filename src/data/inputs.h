/* Photos, folders of photos, tables and arrays as one stream of float samples. */
#ifndef DK_DATA_INPUTS_H
#define DK_DATA_INPUTS_H

#include <limits.h>

#include "data/preprocess.h"
#include "data/table/settings.h"
#include "seal/seal.h"

typedef struct dk_inputs dk_inputs;

typedef struct dk_inputs_request {
    const char *const *paths;
    size_t path_count; /* with none, only the shape is worked out */
    dk_shape wanted;   /* the model's sample shape; the first input settles what it leaves free */
    dk_preprocess_settings preprocessing;
    dk_table_settings table;
    dk_notice_fn
        *notice; /* hears of skipped files and of numbers that float32 spoils; may be NULL */
    void *user;
    const dk_seal *seal; /* unless NULL, every path is a file of inputs sealed with it */
} dk_inputs_request;

/* Lists the folders and checks every file's kind and every array's header and shape. Tables are
 * read whole, so a bad row is found before any sample is used. */
DK_MUST_USE dk_status dk_inputs_open(const dk_inputs_request *request, dk_inputs **inputs);
void dk_inputs_close(dk_inputs *inputs);

dk_shape dk_inputs_shape(const dk_inputs *inputs);
size_t dk_inputs_count(const dk_inputs *inputs);
/* How photos become samples, or NULL when there are none. */
const dk_preprocess *dk_inputs_preprocess(const dk_inputs *inputs);
bool dk_inputs_are_all_photos(const dk_inputs *inputs);
/* Whether `path` leads to one of the files that are read. */
bool dk_inputs_include(const dk_inputs *inputs, const char *path);

/* The file of a sample that is a photo on disk, or else NULL. */
const char *dk_inputs_photo_path(const dk_inputs *inputs, size_t sample);

/* Passes over the sample that dk_inputs_read has just failed on. Reading can go on, though the
 * later rows of the same array then come as zeros. */
void dk_inputs_skip(dk_inputs *inputs);

/* The next samples, as a dk_read_fn gives them. After a failure, `*count` of them are good. */
DK_MUST_USE dk_status dk_inputs_read(dk_inputs *inputs, float *samples, size_t capacity,
                                     size_t *count);

typedef struct dk_input_name {
    char text[PATH_MAX + 24];
} dk_input_name;

/* "cat.jpg" or "x.npy[3]", safe in a terminal and in a spreadsheet. */
void dk_input_name_make(const char *path, bool has_rows, size_t row, dk_input_name *name);
/* That of one sample. May be called while another thread reads. */
void dk_inputs_name(const dk_inputs *inputs, size_t sample, dk_input_name *name);

#endif
