/* How much a layer's results depend on each of its input channels. That needs no data, and tells
 * how to balance the channels before rounding. */
#ifndef DK_LINEAR_BALANCE_H
#define DK_LINEAR_BALANCE_H

#include "ops/graph.h"

/* Start from zero. */
typedef struct dk_weight_norms {
    float *rows;     /* [out_c] */
    float *columns;  /* [in_c], of the weights with each row divided by its norm */
    size_t outputs;  /* the rows that those are of */
    double *squares; /* of the columns, until the last row has been added */
} dk_weight_norms;

/* Adds `count` output channels from `first` on. They must come in order, and 0 starts over. */
DK_MUST_USE dk_status dk_weight_norms_add(dk_weight_norms *norms, const dk_conv *conv, size_t first,
                                          size_t count, const float *weights);
void dk_weight_norms_release(dk_weight_norms *norms);

/* Sets `*balance` as scheme/rounding.h describes it, or to NULL if the channels are even.
 * `source` is the normalisation that makes the layer's input, or NULL. */
DK_MUST_USE dk_status dk_balance_make(const dk_weight_norms *norms, const dk_conv *conv,
                                      const dk_norm_params *source, float **balance);

#endif
