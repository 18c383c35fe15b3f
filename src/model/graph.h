/* Builds the graph of a model. */
#ifndef DK_MODEL_GRAPH_H
#define DK_MODEL_GRAPH_H

#include "ops/graph.h"

/* The graph of the model's first output, with constants folded, batch norm folded into scales, and
 * activations and residuals fused. `sample` may be NULL when the model fixes the shape. The model
 * must outlive the graph. */
DK_MUST_USE dk_status dk_graph_build(const dk_model *model, const dk_shape *sample,
                                     dk_graph **graph);
/* The graph of all outputs, for `inputs` in the model's order. Only parameters' data is read. */
DK_MUST_USE dk_status dk_graph_build_for_tensors(const dk_model *model,
                                                 const dk_named_tensor *inputs, dk_graph **graph);
void dk_graph_free(dk_graph *graph);

/* Points `weights` at `rows` output channels of a linear node. If they had to be read from a file,
 * `copy` is the same, and is to be freed whatever the result. Channels past the node's own are
 * those of the siblings that follow it. */
DK_MUST_USE dk_status dk_linear_weights(const dk_node *node, size_t first, size_t rows,
                                        const float **weights, float **copy);
/* Whether two linear nodes from graphs of named tensors have the same geometry and weights. */
bool dk_linear_same_product(const dk_node *a, const dk_node *b);
/* False if its weights are in a dk_weight_store. */
bool dk_linear_is_resident(const dk_node *node);
/* Whether two nodes multiply the same rows by matrices, and add no residual. A graph for inference
 * has such nodes side by side. */
bool dk_are_siblings(const dk_node *a, const dk_node *b);

#endif
