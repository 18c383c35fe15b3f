/* What the rules that merge steps share. */
#ifndef DK_MODEL_FUSE_RULES_H
#define DK_MODEL_FUSE_RULES_H

#include "model/draft.h"

/* The step that makes `value`, or NULL. */
static inline dk_draft_step *dk_source(const dk_draft *draft, int value) {
    const int producer = value == DK_NO_VALUE ? DK_NO_STEP : draft->values[value].producer;
    return producer == DK_NO_STEP ? NULL : &draft->steps[producer];
}

/* The same, if nothing else reads the value. */
static inline dk_draft_step *dk_sole_source(const dk_draft *draft, int value) {
    return draft->values[value].uses == 1 ? dk_source(draft, value) : NULL;
}

static inline dk_shape *dk_output_shape(const dk_draft *draft, const dk_draft_step *step) {
    return &draft->values[step->node.output].value.shape;
}

static inline bool dk_is_bare(const dk_draft_step *step, dk_op op) {
    return step && step->node.op == op && step->node.activation.kind == DK_ACT_NONE &&
           (op != DK_OP_LINEAR || step->node.input_count == 1);
}

static inline bool dk_is_binary(const dk_draft_step *step, dk_binary_kind kind) {
    return dk_is_bare(step, DK_OP_BINARY) && step->node.binary == kind;
}

static inline bool dk_is_activation(const dk_draft_step *step, dk_activation_kind kind) {
    return step && step->node.op == DK_OP_ACTIVATION && step->node.activation.kind == kind;
}

/* Whether `value` is one constant number. */
static inline bool dk_is_number(const dk_draft *draft, int value, float *number) {
    const dk_value *found = &draft->values[value].value;
    if (!found->constant || dk_shape_elements(&found->shape) != 1)
        return false;
    *number = *found->constant;
    return true;
}

bool dk_joins_equal_activations(const dk_draft *draft, const dk_draft_step *step);

typedef struct dk_scalar_affine {
    double scale, shift;
} dk_scalar_affine;

/* The x of a step that computes x * scale + shift with two numbers, or DK_NO_VALUE. */
int dk_input_of_scalar_affine(const dk_draft *draft, const dk_draft_step *step,
                              dk_scalar_affine *found);

/* How a product or an attention reads an operand, by the axes of its stack of matrices. */
dk_walk dk_operand_walk(const dk_matmul_params *p, int operand);

/* Each rule looks at one step and at those that feed it, and may replace the step. */
DK_MUST_USE dk_status dk_match_sixth(dk_draft *draft, dk_draft_step *step);
DK_MUST_USE dk_status dk_match_gate(dk_draft *draft, dk_draft_step *step);
DK_MUST_USE dk_status dk_match_gelu(dk_draft *draft, dk_draft_step *step);
DK_MUST_USE dk_status dk_match_norm(dk_draft *draft, dk_draft_step *step);
DK_MUST_USE dk_status dk_match_attention(dk_draft *draft, dk_draft_step *step);
DK_MUST_USE dk_status dk_read_in_place(dk_draft *draft, dk_draft_step *step);

/* After all rules, since it leaves pointers to steps. */
DK_MUST_USE dk_status dk_gather_siblings(dk_draft *draft);

/* Replaces `step` by `source`, which has been changed to do the work of both. */
DK_MUST_USE dk_status dk_absorb(dk_draft *draft, dk_draft_step *source, dk_draft_step *step);

#endif
