/* Some nodes of ONNX Runtime's graph, as a model for our own importer. */
#ifndef DK_PROVIDER_SUBMODEL_H
#define DK_PROVIDER_SUBMODEL_H

#include "provider/view.h"

typedef struct dk_selection {
    const int *nodes, *outputs; /* of the view; the nodes in running order */
    size_t node_count, output_count;
    bool borrows; /* the model points into ONNX Runtime's weights, so it must not outlive them */
} dk_selection;

/* Its inputs are float32 and declare no shape. Close the model whatever the result. */
DK_MUST_USE dk_status dk_submodel_make(const dk_view *view, dk_selection selection,
                                       dk_model **model);

#endif
