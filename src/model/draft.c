#include "model/draft.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "base/memory.h"

#define BASE_MEMORY ((size_t)256 << 20)
#define MEMORY_PER_MODEL_BYTE 8
#define MAX_STEPS 400000

void dk_draft_init(dk_draft *draft, const dk_model *model) {
    *draft = (dk_draft){.model = model};
    draft->arena.limit = BASE_MEMORY + MEMORY_PER_MODEL_BYTE * model->arena.bytes;
}

void dk_draft_free(dk_draft *draft) {
    dk_arena_free(&draft->arena);
    free(draft->values);
    free(draft->steps);
    *draft = (dk_draft){0};
}

dk_status dk_draft_add_value(dk_draft *draft, dk_value value, int *index) {
    if (draft->value_count == 2 * MAX_STEPS || draft->step_count == MAX_STEPS)
        return dk_fail(DK_ERR_INPUT, "the model is past the limit of %d operations", MAX_STEPS);
    if (!dk_reserve(&draft->values, &draft->value_capacity, (size_t)draft->value_count + 1,
                    sizeof *draft->values))
        return dk_fail_memory();
    *index = draft->value_count++;
    draft->values[*index] = (dk_draft_value){value, DK_NO_STEP, DK_NO_STEP, DK_NO_VALUE, 0};
    return DK_OK;
}

dk_status dk_draft_add_step(dk_draft *draft, const dk_draft_step *step, const dk_shape *shape,
                            int *output) {
    dk_draft_step added = *step;
    const size_t count = (size_t)step->node.input_count;
    /* One more, for a residual. */
    DK_TRY(dk_arena_take(&draft->arena, count + 1, sizeof(int), &added.node.inputs));
    memcpy(added.node.inputs, step->node.inputs, count * sizeof(int));
    DK_TRY(dk_draft_add_value(draft, (dk_value){*shape, NULL}, &added.node.output));
    if (!dk_reserve(&draft->steps, &draft->step_capacity, (size_t)draft->step_count + 1,
                    sizeof *draft->steps))
        return dk_fail_memory();
    *output = added.node.output;
    draft->values[*output].producer = draft->step_count;
    draft->steps[draft->step_count++] = added;
    return DK_OK;
}

void dk_draft_prune(dk_draft *draft) {
    for (int i = 0; i < draft->value_count; i++)
        draft->values[i].uses = 0;
    for (size_t i = 0; i < draft->output_count; i++)
        if (draft->outputs[i].value != DK_NO_VALUE)
            draft->values[draft->outputs[i].value].uses++;
    for (int i = draft->step_count - 1; i >= 0; i--) {
        dk_draft_step *step = &draft->steps[i];
        step->removed |= draft->values[step->node.output].uses == 0;
        for (int j = 0; !step->removed && j < step->node.input_count; j++)
            draft->values[step->node.inputs[j]].uses++;
    }
}
