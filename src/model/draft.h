/* A graph under construction. Lowering fills it, fusing is optional, and dk_draft_finish makes it a
 * dk_graph. A draft has no DK_OP_RESHAPE, and its weights are not yet laid out. */
#ifndef DK_MODEL_DRAFT_H
#define DK_MODEL_DRAFT_H

#include "base/elements.h"
#include "model/graph.h"
#include "model/model.h"
#include "model/walk.h"

#define DK_NO_STEP (-1)
#define DK_MAX_PARAMETERS 5

typedef struct dk_draft_step {
    dk_node node;
    bool removed;
    /* The shapes that a BINARY or PAD needs its inputs to have. */
    dk_shape operand_shapes[2];
    /* A LINEAR's weights are this walk over node.linear.weights. */
    dk_walk weight_walk;
    /* A later LINEAR that is to run right after this one; see dk_are_siblings. */
    const struct dk_draft_step *next_sibling;
    bool follows_sibling;
    bool inference_only; /* in release 0.1; the weights of such a LINEAR still cannot be trained */
    bool trains_as_norm; /* an AFFINE that training runs as a batch norm */
    /* Before fusing: the ONNX node, and for each of its inputs the initializer whose elements it
     * holds in the same order, or NULL. */
    const Onnx__NodeProto *origin;
    const Onnx__TensorProto *initializers[DK_MAX_PARAMETERS];
} dk_draft_step;

typedef struct dk_draft_value {
    dk_value value;
    int producer; /* a step, or DK_NO_STEP */
    int mover;    /* the latest PERMUTE that reads it, or DK_NO_STEP */
    int twin;     /* a wide value with the same integers, or DK_NO_VALUE */
    int uses;     /* set by dk_draft_prune */
} dk_draft_value;

typedef struct dk_draft {
    const dk_model *model;
    dk_arena arena;
    dk_draft_value *values;
    dk_draft_step *steps;
    int value_count, step_count;
    size_t value_capacity, step_capacity;
    dk_graph_port *inputs, *outputs;
    size_t input_count, output_count, samples;
    dk_shape input_sample, output_sample;
} dk_draft;

/* These make an unfused draft. Call dk_draft_free even if they fail. */
DK_MUST_USE dk_status dk_draft_lower_samples(const dk_model *model, const dk_shape *sample,
                                             dk_draft *draft);
DK_MUST_USE dk_status dk_draft_lower_tensors(const dk_model *model, const dk_named_tensor *inputs,
                                             dk_draft *draft);
/* As the first, for samples that are several tensors. `inputs` has a batch of one for each of the
 * model's, and integers are taken as floats. */
DK_MUST_USE dk_status dk_draft_lower_named_samples(const dk_model *model,
                                                   const dk_named_tensor *inputs, dk_draft *draft);
DK_MUST_USE dk_status dk_draft_fuse(dk_draft *draft);
/* The graph takes over the draft's arena. Its nodes are the steps that are not removed, in order
 * but for siblings, and RESHAPEs between them. */
DK_MUST_USE dk_status dk_draft_finish(dk_draft *draft, dk_graph **graph);

void dk_draft_init(dk_draft *draft, const dk_model *model);
void dk_draft_free(dk_draft *draft);

DK_MUST_USE dk_status dk_draft_add_value(dk_draft *draft, dk_value value, int *index);
/* Copies the step and its list of inputs, and gives it a new output value. */
DK_MUST_USE dk_status dk_draft_add_step(dk_draft *draft, const dk_draft_step *step,
                                        const dk_shape *shape, int *output);
/* Removes the steps that no output needs, and counts the uses of each value. */
void dk_draft_prune(dk_draft *draft);

#endif
