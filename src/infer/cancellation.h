/* A step whose results are far smaller than the terms that make them magnifies the rounding error
 * of earlier layers. This estimates by how much, from a few of one sample's elements. */
#ifndef DK_INFER_CANCELLATION_H
#define DK_INFER_CANCELLATION_H

#include "infer/schedule.h"
#include "linear/balance.h"

bool dk_can_cancel(const dk_node *node);

/* Chance, and the usual centring of activations, stay below this. */
#define DK_LEAST_CANCELLATION 16

/* Sets `factor` to the usual ratio of the terms' size to a result's. `norms` is for a linear step.
 */
DK_MUST_USE dk_status dk_cancellation(const dk_graph *graph, const dk_step *step,
                                      const dk_weight_norms *norms, const float *const *inputs,
                                      const float *output, float *factor);

#endif
