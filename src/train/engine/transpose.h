/* A layer's input gradient as a forward convolution of its output gradient, so that it is blinded,
 * computed and checked like any other.
 *
 * With a stride s, the inputs fall into s phases along an axis, each fed by its own taps. The
 * phases become output channels, [group][phase y][phase x][channel in group], and are then
 * scattered to their pixels. */
#ifndef DK_TRAIN_ENGINE_TRANSPOSE_H
#define DK_TRAIN_ENGINE_TRANSPOSE_H

#include <stdbool.h>

#include "base/conv.h"

typedef struct dk_phases {
    int count;  /* those that any tap feeds */
    int origin; /* the input of output 0 in phase 0 */
} dk_phases;

typedef struct dk_transpose {
    dk_conv forward, conv;
    dk_phases y, x;
} dk_transpose;

DK_MUST_USE dk_status dk_transpose_init(dk_transpose *transpose, const dk_conv *forward);

/* Writes the weights of `conv` from those of `forward`. Its other elements must be zero already. */
void dk_transpose_weights(const dk_transpose *transpose, const float *weights, float *transposed);

/* Whether the outputs of `conv` are the input gradient as they stand. */
bool dk_transpose_is_direct(const dk_transpose *transpose);

/* Puts output row `y` in its place in one item's input gradient. Row 0 must come first. */
void dk_transpose_scatter(const dk_transpose *transpose, int y, const float *row, float *item);

#endif
