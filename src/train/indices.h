/* Runs, on one sample, just those nodes that find its bad integers, such as a token id past the
 * embedding table. Integers that are computed from a weight are left to the forward pass. */
#ifndef DK_TRAIN_INDICES_H
#define DK_TRAIN_INDICES_H

#include "model/trainable.h"

typedef struct dk_index_check {
    const dk_trainable *model;
    struct dk_checked_value *values;
    size_t floats; /* of a workspace, which has a place for each of the graph's inputs */
} dk_index_check;

/* Free `check->values` whatever the result. */
DK_MUST_USE dk_status dk_index_check_plan(const dk_trainable *model, dk_index_check *check);
/* NULL for DK_NO_VALUE. */
float *dk_index_check_place(const dk_index_check *check, float *workspace, int value);
/* The inputs must be in their places. A `discreet` reason shows no value. */
DK_MUST_USE dk_status dk_index_check_run(const dk_index_check *check, float *workspace,
                                         bool discreet);

#endif
