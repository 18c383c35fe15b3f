/* Finds the steps that run in the same pass over memory as an earlier one, their head: a residual
 * addition, then an activation, then a max pool. Inference and training differ only in rules. */
#ifndef DK_MODEL_FUSE_EPILOGUE_H
#define DK_MODEL_FUSE_EPILOGUE_H

#include "model/draft.h"

typedef struct dk_epilogue_rules {
    /* Whether the head's kernel can do the follower's work too. `residual` is the value that an
     * addition adds, or DK_NO_VALUE. */
    bool (*takes)(const dk_draft_step *head, const dk_node *follower, int residual);
    bool earlier_head_wins; /* where both operands of an addition could take it */
} dk_epilogue_rules;

/* Sets `fused` and `fused_input` in each follower's node, and changes nothing else. */
void dk_mark_epilogues(dk_draft *draft, const dk_epilogue_rules *rules);

#endif
