/* The trusted side's operators, all but DK_OP_LINEAR. They allocate nothing, and give
 * the same bits on every instruction set. */
#ifndef DK_OPS_NODE_H
#define DK_OPS_NODE_H

#include "ops/graph.h"

/* Runs one sample. `inputs` has an address for each of the node's inputs, constants too. `output`
 * overlaps none of them. Returns false if it meets a bad value, which `bad_value_error` describes;
 * the output is then written all the same, but is wrong. */
bool dk_node_forward(const dk_graph *graph, const dk_node *node, const float *const *inputs,
                     float *output);

/* `output` may be `input`. */
void dk_activate(const dk_activation *activation, const float *input, float *output, size_t count);

#endif
