/* Some nodes of ONNX Runtime's graph, as a model for our own importer. */
#ifndef DK_PROVIDER_SUBMODEL_H
#define DK_PROVIDER_SUBMODEL_H

#include "provider/matrix_store.h"

typedef struct dk_selection {
    const int *nodes, *outputs; /* of the view; the nodes in running order */
    size_t node_count, output_count;
    /* Takes the matrices. If it is NULL there must be none, and the model points into ONNX
     * Runtime's weights, so it must not outlive them. */
    dk_matrix_store *store;
    bool in_branch; /* so another selection may have the same matrices */
} dk_selection;

/* All in it that was float16 or quantised is float32. Its inputs declare no shape.
 * Close the model whatever the result. */
DK_MUST_USE dk_status dk_submodel_make(const dk_view *view, dk_selection selection,
                                       dk_model **model);

#endif
