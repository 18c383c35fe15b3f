/* The fusing that training can do. Unlike in inference, no parameter's values are changed. */
#include <string.h>

#include "base/memory.h"
#include "model/fuse/rules.h"
#include "model/train/binder.h"

dk_status dk_train_match_patterns(dk_draft *draft) {
    for (dk_draft_step *step = draft->steps; step < draft->steps + draft->step_count; step++) {
        dk_status (*const rules[])(dk_draft *, dk_draft_step *) = {
            dk_match_gate, dk_match_gelu, dk_match_norm, dk_match_attention, dk_read_in_place};
        for (size_t i = 0; i < DK_COUNT(rules) && !step->removed; i++)
            DK_TRY(rules[i](draft, step));
    }
    dk_draft_prune(draft);
    return DK_OK;
}

static dk_learner *learner_of(const dk_binder *b, const dk_draft_step *step) {
    return &b->learners[step - b->draft.steps];
}

static bool is_free(const dk_binder *b, const dk_draft_step *step, const float *shift,
                    size_t channels) {
    for (size_t c = 0; c < channels; c++)
        if (shift[c] != 0)
            return false;
    return learner_of(b, step)->parameters[DK_ROLE_BIAS] == DK_NO_PARAMETER;
}

/* Makes the parameter of an Add or Mul the bias or scale of the layer before it. */
static dk_status fold_vector(dk_binder *b, dk_draft_step *step) {
    const dk_learner *learner = learner_of(b, step);
    const int index = learner->parameters[DK_ROLE_OPERAND], side = learner->operand;
    if (step->node.op != DK_OP_BINARY || index == DK_NO_PARAMETER)
        return DK_OK;
    const dk_parameter *vector = &b->model->parameters[index];
    const dk_shape *shape = &step->operand_shapes[side];
    dk_draft_step *source = dk_sole_source(&b->draft, step->node.inputs[1 - side]);
    if (!source || (size_t)shape->dims[shape->rank - 1] != vector->count ||
        !dk_shape_equal(&step->operand_shapes[1 - side], dk_output_shape(&b->draft, step)))
        return DK_OK;
    dk_node *layer = &source->node;
    const bool adds = step->node.binary == DK_BINARY_ADD;
    const bool norms = layer->op == DK_OP_NORM && layer->norm.length == vector->count;
    if (adds && layer->op == DK_OP_LINEAR && (size_t)layer->linear.conv.out_c == vector->count &&
        is_free(b, source, layer->linear.bias, vector->count)) {
        layer->linear.bias = vector->values;
    } else if (adds && norms && layer->norm.scale &&
               is_free(b, source, layer->norm.shift, vector->count)) {
        layer->norm.shift = vector->values;
    } else if (step->node.binary == DK_BINARY_MULTIPLY && norms && !layer->norm.scale) {
        layer->norm.scale = vector->values;
        DK_TRY(
            dk_arena_take_zeros(&b->draft.arena, vector->count, sizeof(float), &layer->norm.shift));
    } else {
        return DK_OK;
    }
    learner_of(b, source)->parameters[adds ? DK_ROLE_BIAS : DK_ROLE_SCALE] = index;
    *learner_of(b, step) = *learner_of(b, source);
    return dk_absorb(&b->draft, source, step);
}

/* ---- The query, key and value layers as one, so that their input is blinded and sent once ---- */

typedef struct projections {
    dk_draft_step *steps[DK_MOST_PARTS]; /* in running order */
    int operands[DK_MOST_PARTS];         /* of the attention */
    int count;
} projections;

static bool is_frozen_matrix(const dk_binder *b, const dk_draft_step *step) {
    if (!dk_is_bare(step, DK_OP_LINEAR) || learner_of(b, step)->part_count != 1)
        return false;
    const dk_parameter *weights = &b->model->parameters[learner_of(b, step)->parts[0]];
    return weights->is_matrix && !weights->in_head;
}

static projections find_projections(const dk_binder *b, const dk_node *attention) {
    projections found = {0};
    const dk_draft_step *keys = dk_sole_source(&b->draft, attention->inputs[1]);
    for (int i = 0; i < DK_MOST_PARTS && is_frozen_matrix(b, keys); i++) {
        dk_draft_step *part = dk_sole_source(&b->draft, attention->inputs[i]);
        if (!is_frozen_matrix(b, part) || !dk_are_siblings(&keys->node, &part->node))
            continue;
        int at = found.count++;
        for (; at > 0 && found.steps[at - 1] > part; at--) {
            found.steps[at] = found.steps[at - 1];
            found.operands[at] = found.operands[at - 1];
        }
        found.steps[at] = part;
        found.operands[at] = i;
    }
    return found;
}

/* Has the attention read each part from its columns of `shape`. False if strides cannot. */
static bool read_columns(const projections *parts, const dk_shape *shape,
                         dk_matmul_params *params) {
    dk_matmul_params changed = *params;
    for (int i = 0, first = 0; i < parts->count; i++) {
        const int width = parts->steps[i]->node.linear.conv.out_c;
        const dk_walk columns = {{2, {shape->dims[0], width}}, first, {shape->dims[1], 1}};
        dk_walk read = dk_operand_walk(params, parts->operands[i]);
        if (!dk_walk_compose(&read, &columns, &read))
            return false;
        changed.reads[parts->operands[i]] = dk_walk_strides(&read);
        first += width;
    }
    *params = changed;
    return true;
}

/* The earliest layer becomes the merged one, with a matrix that no parameter stands for. */
static dk_status merge_projections(dk_binder *b, dk_node *attention) {
    const projections parts = find_projections(b, attention);
    if (parts.count < 2)
        return DK_OK;
    dk_draft_step *whole = parts.steps[0];
    dk_shape shape = {2, {(int64_t)whole->node.linear.items, 0}};
    for (int i = 0; i < parts.count; i++)
        shape.dims[1] += parts.steps[i]->node.linear.conv.out_c;
    if (!dk_shape_is_valid(&shape))
        return DK_OK;
    const dk_conv conv = dk_conv_dense(whole->node.linear.conv.in_c, (int)shape.dims[1]);
    if (dk_conv_validate(&conv) != DK_OK || !read_columns(&parts, &shape, attention->matmul))
        return DK_OK;
    const size_t count = dk_conv_weights(&conv), channels = (size_t)conv.out_c;
    float *weights = NULL;
    DK_TRY(dk_arena_take(&b->draft.arena, count + 2 * channels, sizeof *weights, &weights));
    float *scale = weights + count, *bias = scale + channels;
    dk_learner learner = dk_plain_learner();
    size_t first = 0;
    for (int i = 0; i < parts.count; i++) {
        const dk_linear_params *own = &parts.steps[i]->node.linear;
        const size_t width = (size_t)own->conv.out_c;
        dk_walk_copy(&parts.steps[i]->weight_walk, own->weights, sizeof *weights,
                     weights + first * (size_t)conv.in_c);
        memcpy(scale + first, own->scale, width * sizeof *scale);
        memcpy(bias + first, own->bias, width * sizeof *bias);
        learner.parts[learner.part_count++] = learner_of(b, parts.steps[i])->parts[0];
        attention->inputs[parts.operands[i]] = whole->node.output;
        first += width;
    }
    *learner_of(b, whole) = learner;
    whole->node.linear = (dk_linear_params){.conv = conv,
                                            .items = (size_t)shape.dims[0],
                                            .weights = weights,
                                            .scale = scale,
                                            .bias = bias};
    whole->weight_walk = dk_walk_dense(&(dk_shape){1, {(int64_t)count}});
    *dk_output_shape(&b->draft, whole) = shape;
    return DK_OK;
}

dk_status dk_train_fold(dk_binder *b) {
    dk_draft *draft = &b->draft;
    dk_draft_step *const end = draft->steps + draft->step_count;
    for (dk_draft_step *step = draft->steps; step < end; step++)
        if (!step->removed)
            DK_TRY(fold_vector(b, step));
    dk_draft_prune(draft);
    for (dk_draft_step *step = draft->steps; b->request->for_adapters && step < end; step++)
        if (!step->removed && step->node.op == DK_OP_ATTENTION)
            DK_TRY(merge_projections(b, &step->node));
    dk_draft_prune(draft);
    return DK_OK;
}
