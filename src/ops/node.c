#include "ops/node.h"

#include <string.h>

#include "ops/node/kernels.h"

void dk_activate(const dk_activation *activation, const float *input, float *output, size_t count) {
    if (activation->kind != DK_ACT_NONE || output != input)
        DK_SIMD_PICK(dk_activation_kernels)->forward(activation, input, output, count);
}

static dk_tensor_view input_view(const dk_graph *graph, const dk_node *node,
                                 const float *const *inputs, int index) {
    return (dk_tensor_view){&graph->values[node->inputs[index]].shape, inputs[index]};
}

static void concat(const dk_graph *graph, const dk_node *node, const float *const *inputs,
                   float *output, size_t count) {
    const size_t rows = node->concat_outer;
    const size_t row_length = count / rows;
    for (int i = 0; i < node->input_count; i++) {
        const size_t share = dk_shape_elements(&graph->values[node->inputs[i]].shape) / rows;
        for (size_t row = 0; share > 0 && row < rows; row++)
            memcpy(output + row * row_length, inputs[i] + row * share, share * sizeof *output);
        output += share;
    }
}

bool dk_node_forward(const dk_graph *graph, const dk_node *node, const float *const *inputs,
                     float *output) {
    const dk_shape *shape = &graph->values[node->output].shape;
    const size_t count = dk_shape_elements(shape);
    if (count == 0)
        return true;
    switch (node->op) {
    case DK_OP_LINEAR:
        return true;
    case DK_OP_ACTIVATION:
    case DK_OP_RESHAPE:
        dk_activate(&node->activation, inputs[0], output, count);
        return true;
    case DK_OP_AFFINE:
        DK_SIMD_PICK(dk_elementwise_kernels)->affine(&node->affine, inputs[0], output, count);
        break;
    case DK_OP_BINARY:
        DK_SIMD_PICK(dk_elementwise_kernels)
            ->binary(node->binary, input_view(graph, node, inputs, 0),
                     input_view(graph, node, inputs, 1), shape, output);
        break;
    case DK_OP_POOL:
        DK_SIMD_PICK(dk_pool_kernels)->forward(&node->pool, inputs[0], output);
        break;
    case DK_OP_REDUCE:
        DK_SIMD_PICK(dk_axis_kernels)->reduce(&node->reduce, inputs[0], output);
        break;
    case DK_OP_SOFTMAX:
        DK_SIMD_PICK(dk_axis_kernels)->softmax(&node->softmax, inputs[0], output);
        break;
    case DK_OP_CONCAT:
        concat(graph, node, inputs, output, count);
        break;
    case DK_OP_PERMUTE:
        dk_permute_forward(&node->permute, inputs[0], shape, output);
        break;
    case DK_OP_PAD:
        dk_pad_forward(&node->pad, input_view(graph, node, inputs, 0), shape, output);
        break;
    case DK_OP_NORM:
        DK_SIMD_PICK(dk_row_kernels)->norm(&node->norm, inputs[0], output, count);
        break;
    case DK_OP_BLEND:
        DK_SIMD_PICK(dk_row_kernels)->blend(&node->blend, inputs[0], output);
        break;
    case DK_OP_MATMUL:
    case DK_OP_ATTENTION:
        DK_SIMD_PICK(dk_matmul_kernels)
            ->forward(node->matmul, node->op == DK_OP_ATTENTION, inputs, output);
        break;
    case DK_OP_SCAN:
        dk_scan_forward(&node->scan, inputs[0], output);
        break;
    case DK_OP_FORMULA:
        dk_formula_forward(node->formula, inputs, node->input_count, output);
        break;
    case DK_OP_SORT:
        dk_sort_forward(&node->sort, inputs[0], output);
        break;
    case DK_OP_LOCAL_NORM:
        dk_local_norm_forward(&node->local_norm, inputs[0], output);
        break;
    case DK_OP_POOL_INDEX:
        dk_pool_index_forward(&node->pool, inputs[0], output);
        break;
    case DK_OP_GATHER:
        return dk_gather_forward(node->gather, inputs[0], input_view(graph, node, inputs, 1),
                                 output);
    case DK_OP_PICK:
        return dk_pick_forward(node->gather, inputs[0], input_view(graph, node, inputs, 1), output);
    case DK_OP_INTEGER:
        return dk_integer_forward(node->integer, inputs, node->input_count, output);
    case DK_OP_WHOLE:
        return dk_whole_forward(node->whole, inputs[0], output, count);
    }
    dk_activate(&node->activation, output, output, count);
    return true;
}
