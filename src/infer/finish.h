/* All that follows a linear layer's product, done to one row while it is in cache: scale, bias,
 * residual, activation, max-pooling, and measuring for the next layer's blinding. */
#ifndef DK_INFER_FINISH_H
#define DK_INFER_FINISH_H

#include "infer/plan.h"
#include "linear/finish_kernels.h"
#include "scheme/kernels.h"

typedef struct dk_finisher {
    const dk_step *step;
    const dk_finish_kernels *kernels;
    const dk_blind_kernels *blind_kernels;
    dk_row_recipe recipe;
    bool pools_first; /* the integers, which leaves fewer to finish and changes no result */

    /* Set by the caller; all but `row` hold every item of the batch. */
    float *output;
    const float *residual; /* or NULL */
    size_t residual_items; /* after so many items a constant residual repeats */
    dk_extent *extents;    /* or NULL */
    float *row;            /* scratch for one row of the product */
} dk_finisher;

dk_finisher dk_finisher_for(const dk_step *step, const float *scale, bool integers);

bool dk_finisher_only_clips(const dk_finisher *finisher);
/* NULL if the layer has none. */
const float *dk_finisher_residual(const dk_finisher *finisher, size_t item, int y);
/* For a row that was finished elsewhere. */
void dk_measure_row(const dk_finisher *finisher, size_t item, int y, const float *row);

/* An item's rows must come from the top down. They may start again, which undoes the earlier ones.
 */
void dk_finish_row(const dk_finisher *finisher, size_t item, int y, const void *values,
                   float unscale);

#endif
