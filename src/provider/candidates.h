/* Which nodes of ONNX Runtime's graph our own engine can run, whatever the shapes turn out to be.
 */
#ifndef DK_PROVIDER_CANDIDATES_H
#define DK_PROVIDER_CANDIDATES_H

#include "base/conv.h"
#include "provider/view.h"

typedef struct dk_candidate {
    bool runnable, is_layer;
    bool is_product; /* of rows and a dk_view_matrix */
    bool is_compact; /* that matrix would be larger in float32 */
    /* Of a layer, for one sample with usual lengths along its free axes. */
    dk_conv conv;
    size_t items;
} dk_candidate;

/* Fails only when memory runs out. */
DK_MUST_USE dk_status dk_candidate_examine(const dk_view *view, int node, dk_candidate *candidate);

/* On usual lengths, of a product with constant weights in a form that we do not take; else 0. */
double dk_foreign_multiplies(const dk_view *view, const dk_view_node *node);

#endif
