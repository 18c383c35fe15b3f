/* Visits an output in order, a plane of rows and columns at a time, beside strided inputs. */
#ifndef DK_OPS_NODE_WALK_H
#define DK_OPS_NODE_WALK_H

#include "base/shape.h"

#define DK_WALK_INPUTS 2

typedef struct dk_loop {
    size_t length;
    int64_t strides[DK_WALK_INPUTS];
} dk_loop;

typedef struct dk_loop_nest {
    dk_loop columns, rows;
    dk_loop outer[DK_MAX_RANK]; /* innermost first */
    int outer_count;
    size_t planes;
} dk_loop_nest;

/* Merges the axes that both inputs cross evenly, so that rows are as long as they can be. */
dk_loop_nest dk_walk_plan(const dk_shape *shape, const int64_t *first_strides,
                          const int64_t *second_strides);

/* Where a plane starts in one of the inputs. */
int64_t dk_walk_offset(const dk_loop_nest *walk, size_t plane, int input);

/* Where the row of a walk that has the given number starts in one of the inputs. */
static inline int64_t dk_walk_row_start(const dk_loop_nest *walk, size_t row, int input) {
    return dk_walk_offset(walk, row / walk->rows.length, input) +
           (int64_t)(row % walk->rows.length) * walk->rows.strides[input];
}

/* Row-major strides, but 0 along each axis of length 1. */
void dk_broadcast_strides(const dk_shape *shape, int64_t strides[DK_MAX_RANK]);

#endif
