/* What the backward pass of each kind of node needs, and where there is one. */
#include "ops/learn/kernels.h"

static bool formula_passes_gradient(dk_formula kind, int which) {
    if (kind == DK_FORMULA_SELECT)
        return which > 0;
    return kind == DK_FORMULA_SIN || kind == DK_FORMULA_COS || kind == DK_FORMULA_QUANTISE ||
           (which == 0 && (kind == DK_FORMULA_REMAINDER || kind == DK_FORMULA_MODULO));
}

bool dk_node_passes_gradient(const dk_node *node, int which) {
    switch (node->op) {
    case DK_OP_ATTENTION:
        return which < 3 || node->matmul->mask == DK_MASK_ADDS;
    case DK_OP_GATHER:
    case DK_OP_PICK:
        return which == 0;
    case DK_OP_FORMULA:
        return formula_passes_gradient(node->formula->kind, which);
    case DK_OP_SCAN:
        return node->scan.kind == DK_SCAN_RUNNING_SUM || node->scan.kind == DK_SCAN_PRODUCT;
    case DK_OP_SORT:
    case DK_OP_INTEGER:
    case DK_OP_WHOLE:
    case DK_OP_POOL_INDEX:
        return false;
    default:
        return true;
    }
}

/* Quantising has a slope of zero, which would silently stop all learning before it. */
bool dk_node_has_backward(const dk_node *node) {
    return node->op != DK_OP_LOCAL_NORM &&
           !(node->op == DK_OP_SCAN && node->scan.kind == DK_SCAN_PRODUCT) &&
           !(node->op == DK_OP_FORMULA && node->formula->kind == DK_FORMULA_QUANTISE);
}

size_t dk_node_scratch_floats(const dk_node *node) {
    if (node->op == DK_OP_MATMUL || node->op == DK_OP_ATTENTION)
        return DK_SIMD_PICK(dk_attention_kernels)
            ->scratch_floats(node->matmul, node->op == DK_OP_ATTENTION);
    if (node->op == DK_OP_SCAN)
        return node->scan.axis.outer * node->scan.axis.length * node->scan.axis.inner;
    return node->op == DK_OP_NORM ? 2 * node->norm.length : 0;
}

bool dk_node_backward_reads_inputs(const dk_node *node) {
    switch (node->op) {
    case DK_OP_BINARY:
        return node->binary != DK_BINARY_ADD && node->binary != DK_BINARY_SUBTRACT;
    case DK_OP_POOL:
    case DK_OP_REDUCE:
        return dk_node_backward_reads_output(node);
    case DK_OP_ACTIVATION:
    case DK_OP_NORM:
    case DK_OP_MATMUL:
    case DK_OP_ATTENTION:
    case DK_OP_GATHER:
    case DK_OP_PICK:
    case DK_OP_FORMULA:
        return true;
    default:
        return false;
    }
}

bool dk_node_backward_reads_output(const dk_node *node) {
    const dk_activation_kind kind = node->activation.kind;
    switch (node->op) {
    case DK_OP_ACTIVATION:
        return kind == DK_ACT_ELU || kind == DK_ACT_SIGMOID || kind == DK_ACT_TANH ||
               kind == DK_ACT_HARD_SIGMOID || kind == DK_ACT_EXP || kind == DK_ACT_SQRT ||
               kind == DK_ACT_RECIPROCAL;
    case DK_OP_POOL:
        return !node->pool.average;
    case DK_OP_REDUCE:
        return node->reduce.kind == DK_REDUCE_MAX || node->reduce.kind == DK_REDUCE_MIN;
    default:
        return node->op == DK_OP_SOFTMAX;
    }
}
