/* What the stages of dk_trainable_build share. */
#ifndef DK_MODEL_TRAIN_BINDER_H
#define DK_MODEL_TRAIN_BINDER_H

#include "model/draft.h"
#include "model/train/source.h"

typedef struct dk_binder {
    const dk_trainable_request *request;
    dk_trainable *model;
    dk_model *editable;
    dk_draft draft;
    /* Checkpoints identify a graph and its parameters. So one that release 0.1 could train is left
     * as it was then, and only others are fused and searched for more parameters. */
    bool extended;
    const dk_resolved_node *call, *head; /* `call` made the step at hand */
    int *source_of;                      /* for each symbol: the one that it is a view of */
    int *parameter_of;                   /* for each symbol, plus one */
    bool *follows_layer;                 /* for each of the draft's values */
    dk_learner *learners;                /* for each step, with room for one more for each value */
} dk_binder;

/* ---- bind.c: parameters that a step reads as they are stored ---- */

DK_MUST_USE dk_status dk_bind_steps(dk_binder *b);
dk_learner dk_plain_learner(void);
/* Sets `b->call`. */
void dk_bind_seek(dk_binder *b, const dk_draft_step *step);
/* Makes the symbol's initializer a parameter, unless it is one. */
DK_MUST_USE dk_status dk_bind_symbol(dk_binder *b, int symbol, dk_parameter_role role,
                                     const dk_parameter_source *home, int *index);
/* Whether a constant input of an Add or Mul is of a kind that models learn. */
bool dk_is_learnt_operand(const dk_binder *b, const dk_draft_step *step, int side);

/* ---- moved.c: parameters that lowering has sliced, repeated or reordered ---- */

DK_MUST_USE dk_status dk_bind_moved(dk_binder *b);

/* ---- fold.c ---- */

/* Before binding: GELU, layer norm and attention become one step each. */
DK_MUST_USE dk_status dk_train_match_patterns(dk_draft *draft);
/* After it: biases and scales join their layers, and frozen projections each other. */
DK_MUST_USE dk_status dk_train_fold(dk_binder *b);

/* ---- trainable.c ---- */

DK_MUST_USE dk_status dk_train_lower(const dk_binder *b, dk_draft *draft);

#endif
