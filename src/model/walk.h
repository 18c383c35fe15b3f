/* A strided read of an array: how transposes, slices and broadcasts are all described. */
#ifndef DK_MODEL_WALK_H
#define DK_MODEL_WALK_H

#include <stdbool.h>

#include "ops/strides.h"

/* Visits offset + i0 * strides[0] + i1 * strides[1] + ... for each index of `shape`, row-major. */
typedef struct dk_walk {
    dk_shape shape;
    int64_t offset;
    int64_t strides[DK_MAX_RANK];
} dk_walk;

/* Axes from the outermost to the innermost. */
typedef struct dk_order {
    int axes[DK_MAX_RANK];
} dk_order;

#define DK_PLAIN_ORDER ((dk_order){{0, 1, 2, 3, 4, 5, 6, 7}})

dk_order dk_order_moving_last(int rank, int axis);
dk_order dk_order_inverse(int rank, dk_order order);
dk_shape dk_shape_in_order(const dk_shape *shape, dk_order order);
/* Drops axis i where bit i of `mask` is set. */
dk_shape dk_shape_without(const dk_shape *shape, unsigned mask);
/* The product of the axes [first, end). */
int64_t dk_shape_product(const dk_shape *shape, int first, int end);
/* Whether `declared`, which may have free axes or no rank, allows `shape` from axis `first` on. */
bool dk_shape_fits(const dk_shape *shape, const dk_shape *declared, int first);

dk_walk dk_walk_dense(const dk_shape *shape);
/* Reads a tensor of shape `from` as if it were broadcast to `to`. */
dk_walk dk_walk_broadcast(const dk_shape *from, const dk_shape *to);
dk_walk dk_walk_in_order(const dk_walk *walk, dk_order order);
/* The same visits with the fewest axes, and at least one. */
dk_walk dk_walk_simplified(const dk_walk *walk);
bool dk_walk_is_dense(const dk_walk *walk);
bool dk_walk_equal(const dk_walk *a, const dk_walk *b);
/* The axes from the longest stride to the shortest, after those of length 1. */
dk_order dk_walk_storage_order(const dk_walk *walk);

dk_permute_params dk_walk_strides(const dk_walk *walk);
dk_walk dk_walk_over(const dk_shape *shape, const dk_permute_params *strides);
/* Turns a walk over the result of `inner` into one over its source. False if strides cannot. */
bool dk_walk_compose(const dk_walk *walk, const dk_walk *inner, dk_walk *composed);
/* The same visits with the axes of `shape`, of as many elements. False if strides cannot. */
bool dk_walk_reshape(const dk_walk *walk, const dk_shape *shape, dk_walk *reshaped);

/* A walk cut so that axis i of a shape is the walk's axes [first[i], first[i + 1]). */
typedef struct dk_split_walk {
    dk_walk walk;
    int first[DK_MAX_RANK + 1];
} dk_split_walk;

/* `shape` has as many elements as the walk, and at least one. False if no such cut exists. */
bool dk_walk_split(const dk_walk *walk, const dk_shape *shape, dk_split_walk *split);

/* `size` is that of a float or of an int64_t. */
void dk_walk_copy(const dk_walk *walk, const void *from, size_t size, void *to);

#endif
