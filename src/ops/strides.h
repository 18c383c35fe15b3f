/* How a node reads an array. */
#ifndef DK_OPS_STRIDES_H
#define DK_OPS_STRIDES_H

#include "base/shape.h"

/* output[i0, i1, ...] = input[offset + i0 * strides[0] + i1 * strides[1] + ...] */
typedef struct dk_permute_params {
    int64_t offset;
    int64_t strides[DK_MAX_RANK];
} dk_permute_params;

#endif
