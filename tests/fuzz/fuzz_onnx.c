/* Imports any bytes as a model. A graph that comes out is also run, but for its products, so that
 * the sanitizers check every size and stride in it. */
#include "base/memory.h"
#include "model/graph.h"
#include "model/model.h"
#include "ops/node.h"

#define MAX_RUN_ELEMENTS 4096
#define MAX_RUN_TAPS 4096
#define FREE_LENGTH 8

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static size_t elements(const dk_graph *graph, int value) {
    return dk_shape_elements(&graph->values[value].shape);
}

static bool is_small(const dk_graph *graph) {
    for (int i = 0; i < graph->value_count; i++)
        if (elements(graph, i) > MAX_RUN_ELEMENTS)
            return false;
    for (const dk_node *node = graph->nodes; node < graph->nodes + graph->node_count; node++)
        if (node->op == DK_OP_POOL &&
            (int64_t)node->pool.window.kernel_h * node->pool.window.kernel_w > MAX_RUN_TAPS)
            return false;
    return true;
}

static void check_linear(const dk_graph *graph, const dk_node *node) {
    const dk_linear_params *linear = &node->linear;
    const size_t outputs = linear->items * dk_conv_outputs(&linear->conv);
    if (dk_conv_validate(&linear->conv) != DK_OK || elements(graph, node->output) != outputs ||
        elements(graph, node->inputs[0]) != linear->items * dk_conv_inputs(&linear->conv) ||
        (node->input_count == 2 && elements(graph, node->inputs[1]) != outputs))
        abort();
}

static void run(const dk_graph *graph) {
    DK_AUTO_FREE float **memory = dk_alloc((size_t)graph->value_count, sizeof *memory);
    for (int i = 0; i < graph->value_count; i++)
        memory[i] = calloc(elements(graph, i), sizeof(float));
    for (const dk_node *node = graph->nodes; node < graph->nodes + graph->node_count; node++) {
        DK_AUTO_FREE const float **inputs = dk_alloc((size_t)node->input_count, sizeof *inputs);
        for (int i = 0; i < node->input_count; i++) {
            const float *constant = graph->values[node->inputs[i]].constant;
            inputs[i] = constant ? constant : memory[node->inputs[i]];
        }
        if (node->op == DK_OP_LINEAR)
            check_linear(graph, node);
        else
            dk_node_forward(graph, node, inputs, memory[node->output]);
    }
    for (int i = 0; i < graph->value_count; i++)
        free(memory[i]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    dk_model *model = NULL;
    if (dk_model_from_bytes(data, size, &model) != DK_OK)
        return 0;
    dk_shape sample = dk_model_sample_shape(model);
    if (sample.rank < 0)
        sample = (dk_shape){3, {2, FREE_LENGTH, FREE_LENGTH}};
    for (int axis = 0; axis < sample.rank; axis++)
        if (sample.dims[axis] < 0)
            sample.dims[axis] = FREE_LENGTH;
    dk_graph *graph = NULL;
    if (dk_graph_build(model, &sample, &graph) == DK_OK) {
        if (elements(graph, graph->output) != dk_shape_elements(&graph->output_sample))
            abort();
        if (is_small(graph))
            run(graph);
    }
    dk_graph_free(graph);
    dk_model_close(model);
    return 0;
}
