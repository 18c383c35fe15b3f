/* All that follows a linear layer's product, done to one row while it is in cache: scale, bias,
 * residual, activation, max-pooling, and measuring for the next layer's blinding. */
#ifndef DK_LINEAR_FINISH_H
#define DK_LINEAR_FINISH_H

#include "linear/finish_kernels.h"
#include "model/graph.h"

/* output = pool(activation(product * scale + bias + residual)), for every item of a call. */
typedef struct dk_finishing {
    const float *scale, *bias; /* [out_c] */
    const float *residual;     /* or NULL */
    size_t residual_items;     /* after so many items the residual repeats; 0 if it does not */
    dk_activation activation;
    const dk_window *pool; /* or NULL */
    float *output;
    bool streamed;        /* the output is too large to stay in cache */
    dk_extent *extents;   /* of each item's output, or NULL */
    const float *balance; /* of the layer that they are for, or NULL */
} dk_finishing;

typedef struct dk_finisher {
    dk_finishing wanted;
    const dk_conv *conv;
    const dk_finish_kernels *kernels;
    const dk_blind_kernels *blind_kernels;
    dk_row_recipe recipe;
    bool pools_first; /* the integers, which leaves fewer to finish and changes no result */
    float *row;
} dk_finisher;

/* `integers` says what the product is in. A pooling needs `row`, with room for one row of it. */
dk_finisher dk_finisher_make(const dk_conv *conv, const dk_finishing *wanted, bool integers,
                             float *row);

bool dk_finisher_only_clips(const dk_finisher *finisher);
/* NULL if the layer has none. */
const float *dk_finisher_residual(const dk_finisher *finisher, size_t item, int y);
/* For a row that was finished elsewhere. */
void dk_measure_row(const dk_finisher *finisher, size_t item, int y, const float *row);

/* An item's rows must come from the top down. They may start again, which undoes the earlier ones.
 */
void dk_finish_row(const dk_finisher *finisher, size_t item, int y, const void *values,
                   float unscale);
/* Finishes one pixel of an item's product, in floats and in place, up to the pooling. */
void dk_finish_pixel(const dk_finisher *finisher, size_t item, int y, int x, float *product);
/* For the whole products of `count` items from `first` on, in floats. They may be the output. */
void dk_finish_items(const dk_finisher *finisher, size_t first, size_t count,
                     const float *products);

#endif
