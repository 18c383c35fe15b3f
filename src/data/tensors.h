/* Named tensors in .npz and .npy files, with their element types kept. */
#ifndef DK_DATA_TENSORS_H
#define DK_DATA_TENSORS_H

#include "base/file.h"

/* Owns the data of its tensors, but not their names. */
typedef struct dk_tensor_set {
    dk_named_tensor *tensors;
    size_t count;
} dk_tensor_set;

/* Reads an array for each port. A file with just one array serves one port whatever its name.
 * `limit` is --trusted-memory, or 0. Free the set whatever the result. */
DK_MUST_USE dk_status dk_tensors_load(const char *path, const dk_port *ports, size_t count,
                                      size_t limit, dk_tensor_set *set);
void dk_tensor_set_free(dk_tensor_set *set);

DK_MUST_USE dk_status dk_tensor_write_npy(const dk_named_tensor *tensor, dk_output *output);
/* `notice` hears of each name that had to be changed. */
DK_MUST_USE dk_status dk_tensors_write_npz(const dk_named_tensor *tensors, size_t count,
                                           dk_notice_fn *notice, dk_output *output);

#endif
