/* The families of operators, each with its table at the end of its own file.
 *
 * An operator's function reads operands with dk_operand, calls dk_keep_samples_apart for the axes
 * that it works along, and asks dk_store for its input in the order that it needs. It adds a step
 * with dk_emit, which runs the step at once on constants. An operator that takes integers also
 * needs its name in integers.c.
 *
 * A new kind of node also needs a dk_op in ops/graph.h, a kernel in ops/node/, and a line in
 * infer/cancellation.c or infer/sensitivity.c if it magnifies errors. Give each operator a case in
 * tests/e2e/test_onnx_operators.py, and paste the table that the test infer_conformance prints into
 * docs/models.md. That test runs ONNX's own node cases, and each must be right or refused. */
#include "model/lower/operators.h"

#include <string.h>

const dk_operator_family dk_operator_families[] = {
    {"Convolutions", dk_convolution_operators},
    {"Matrix products", dk_linear_operators},
    {"Contractions", dk_einsum_operators},
    {"Attention", dk_attention_operators},
    {"Normalisation", dk_normalising_operators},
    {"Activations", dk_activation_operators},
    {"Arithmetic", dk_arithmetic_operators},
    {"Logic and rounding", dk_logic_operators},
    {"Pools", dk_pooling_operators},
    {"Along axes", dk_reducing_operators},
    {"Resizing", dk_resizing_operators},
    {"Views", dk_reshaping_operators},
    {"Slices", dk_slicing_operators},
    {"Look-ups", dk_gathering_operators},
    {"Scatters", dk_scattering_operators},
    {"Joins", dk_joining_operators},
    {"Casts", dk_casting_operators},
    {"Quantisation", dk_quantising_operators},
    {"Branches", dk_branching_operators},
    {"Constants", dk_constant_operators},
    {0},
};

const dk_operator *dk_operator_find(const Onnx__NodeProto *node) {
    if (!dk_onnx_is_standard_domain(node->domain))
        return NULL;
    for (const dk_operator_family *family = dk_operator_families; family->title; family++)
        for (const dk_operator *row = family->operators; row->name; row++)
            if (strcmp(row->name, dk_onnx_text(node->op_type)) == 0)
                return row;
    return NULL;
}
