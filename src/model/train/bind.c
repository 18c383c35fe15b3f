/* Ties the steps of a draft to the initializers that they read. */
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "model/train/binder.h"

/* Nothing that is learnt is this low, and masks are. */
#define MASKED (-100)

static void warn_untrained(const dk_binder *b, const dk_draft_step *step) {
    char line[DK_ERROR_BYTES];
    (void)snprintf(line, sizeof line,
                   "%s '%s' will not be trained: its weights are computed, reordered or not "
                   "float32; export the model in float32 with its constants folded",
                   step->node.onnx_type, step->node.name);
    if (b->request->notice)
        b->request->notice(b->request->user, line);
}

/* Maps the output of an Unsqueeze, Squeeze or Reshape to its input, if each has one reader. */
static void see_through_views(dk_binder *b, size_t *readers) {
    const dk_resolved_node *const first = b->editable->calls, *const end =
                                                                  first + b->editable->call_count;
    for (int symbol = 0; symbol < b->editable->symbol_count; symbol++)
        b->source_of[symbol] = symbol;
    for (const dk_resolved_node *call = first; call < end; call++)
        for (size_t i = 0; i < call->node->n_input; i++)
            if (call->inputs[i] != DK_NO_SYMBOL)
                readers[call->inputs[i]]++;
    for (const dk_resolved_node *call = first; call < end; call++) {
        const bool is_view = dk_node_is(call->node, "Unsqueeze") ||
                             dk_node_is(call->node, "Squeeze") || dk_node_is(call->node, "Reshape");
        if (is_view && call->node->n_output == 1 && readers[call->inputs[0]] == 1 &&
            readers[call->outputs[0]] == 1)
            b->source_of[call->outputs[0]] = b->source_of[call->inputs[0]];
    }
}

/* The floats of the call's input, if they are an initializer's. */
static const float *stored_floats(const dk_binder *b, size_t input, size_t *count) {
    if (input >= b->call->node->n_input || b->call->inputs[input] == DK_NO_SYMBOL)
        return NULL;
    return dk_tensor_floats(b->editable->symbols[b->source_of[b->call->inputs[input]]].initializer,
                            count);
}

static dk_status add_parameter(dk_binder *b, const char *name, dk_parameter_role role,
                               size_t count) {
    dk_parameter *added = &b->model->parameters[b->model->parameter_count];
    *added = (dk_parameter){.name = name,
                            .node_name = dk_onnx_node_name(b->call->node),
                            .role = role,
                            .count = count,
                            .in_head = b->head && b->call >= b->head,
                            .adapter = DK_NO_PARAMETER};
    if (b->extended)
        DK_TRY(dk_node_module(&b->editable->arena, b->call->node, &added->module));
    DK_TRY(dk_arena_take(&b->editable->arena, DK_MAX(count, 1), sizeof(float), &added->values));
    b->model->parameter_count++;
    return DK_OK;
}

dk_status dk_bind_symbol(dk_binder *b, int symbol, dk_parameter_role role,
                         const dk_parameter_source *home, int *index) {
    dk_trainable *model = b->model;
    if (!b->parameter_of[symbol]) {
        DK_TRY(add_parameter(b, home->tensor->name, role, dk_shape_elements(&home->walk.shape)));
        b->parameter_of[symbol] = (int)model->parameter_count;
        model->source->homes[model->parameter_count - 1] = *home;
        dk_walk_copy(&home->walk, dk_tensor_floats(home->tensor, &(size_t){0}), sizeof(float),
                     model->parameters[model->parameter_count - 1].values);
    }
    *index = b->parameter_of[symbol] - 1;
    if (model->parameters[*index].role != role ||
        !dk_walk_equal(&model->source->homes[*index].walk, &home->walk))
        return dk_fail(DK_ERR_INPUT,
                       "layers use the tensor '%.100s' in different ways; give each its own copy",
                       home->tensor->name);
    return DK_OK;
}

/* `walk` is NULL for the stored order. */
static dk_status bind(dk_binder *b, size_t input, const dk_walk *walk, dk_learner *learner) {
    const int symbol = b->source_of[b->call->inputs[input]];
    const dk_parameter_role role = dk_node_is(b->call->node, "Gather")
                                       ? DK_ROLE_OPERAND
                                       : dk_role_of_input(b->call->node, input);
    size_t count = 0;
    (void)stored_floats(b, input, &count);
    const dk_parameter_source home = {
        .tensor = b->editable->symbols[symbol].initializer,
        .walk = walk ? *walk : dk_walk_dense(&(dk_shape){1, {(int64_t)count}})};
    return dk_bind_symbol(b, symbol, role, &home, &learner->parameters[role]);
}

static float float_attribute(const Onnx__NodeProto *node, const char *name, float fallback) {
    const Onnx__AttributeProto *found = dk_node_attribute(node, name);
    return found ? found->f : fallback;
}

static dk_status require_no_scale(const dk_draft_step *step) {
    for (int c = 0; c < step->node.linear.conv.out_c; c++)
        if (step->node.linear.scale[c] != 1)
            return dk_fail(DK_ERR_INPUT,
                           "%s '%s' runs in inference only: it scales its outputs; export the "
                           "model in float32",
                           step->origin->op_type, step->node.name);
    return DK_OK;
}

static dk_status bind_linear(dk_binder *b, dk_draft_step *step, dk_learner *learner) {
    dk_linear_params *linear = &step->node.linear;
    if (step->inference_only) {
        const char *name = NULL;
        DK_TRY(dk_arena_text(&b->editable->arena, &name, "%s '%s'", step->origin->op_type,
                             step->node.name));
        DK_TRY(add_parameter(b, name, DK_ROLE_WEIGHTS, 0));
        b->model->parameters[b->model->parameter_count - 1].is_fixed = true;
        return require_no_scale(step);
    }
    if (linear->scale[0] != 1 || float_attribute(step->origin, "beta", 1) != 1)
        return dk_fail(DK_ERR_INPUT,
                       "Gemm '%s' has an alpha or beta other than 1; fold it into "
                       "the weights before training",
                       step->node.name);
    size_t count = 0;
    const size_t side = stored_floats(b, 1, &count) ? 1 : 0;
    if (!stored_floats(b, side, &count)) {
        warn_untrained(b, step);
        return DK_OK;
    }
    DK_TRY(bind(b, side, &step->weight_walk, learner));
    dk_parameter *weights = &b->model->parameters[learner->parameters[DK_ROLE_WEIGHTS]];
    weights->fan_in = dk_conv_terms(&linear->conv);
    weights->is_matrix = !dk_node_is(step->origin, "Conv");
    learner->parts[learner->part_count++] = learner->parameters[DK_ROLE_WEIGHTS];
    if (b->call == b->head)
        b->model->head = learner->parameters[DK_ROLE_WEIGHTS];
    linear->weights = weights->values; /* laid out already, which saves the graph a copy */
    step->weight_walk = dk_walk_dense(&(dk_shape){1, {(int64_t)count}});
    const float *bias = side == 1 ? stored_floats(b, 2, &count) : NULL;
    const bool is_bias = bias && count == (size_t)linear->conv.out_c &&
                         memcmp(bias, linear->bias, count * sizeof *bias) == 0;
    return is_bias ? bind(b, 2, NULL, learner) : DK_OK;
}

static dk_status bind_norm(dk_binder *b, dk_draft_step *step, dk_learner *learner) {
    size_t count = 0;
    for (size_t input = 1; input < 5; input++)
        if (!stored_floats(b, input, &count)) {
            warn_untrained(b, step);
            return DK_OK;
        }
    step->trains_as_norm = true;
    learner->kind = DK_LEARNER_NORM;
    learner->epsilon = float_attribute(step->origin, "epsilon", 1e-5F);
    learner->momentum = float_attribute(step->origin, "momentum", 0.9F);
    if (!(learner->momentum >= 0 && learner->momentum <= 1))
        return dk_fail(DK_ERR_INPUT, "BatchNormalization '%s' has a momentum outside [0, 1]",
                       step->node.name);
    for (size_t input = 1; input < 5; input++)
        DK_TRY(bind(b, input, NULL, learner));
    return DK_OK;
}

/* Exporters store masks and tables of rotations just as they store parameters. */
bool dk_is_learnt_operand(const dk_binder *b, const dk_draft_step *step, int side) {
    const dk_value *value = &b->draft.values[step->node.inputs[side]].value;
    const size_t count = dk_shape_elements(&value->shape);
    if (step->node.binary == DK_BINARY_ADD) {
        for (size_t i = 0; i < count; i++)
            if (value->constant[i] <= MASKED)
                return false;
        return true;
    }
    bool is_vector = false;
    for (int axis = 0; axis < step->operand_shapes[side].rank; axis++)
        is_vector |= (size_t)step->operand_shapes[side].dims[axis] == count;
    return step->node.binary == DK_BINARY_PRELU ||
           (step->node.binary == DK_BINARY_MULTIPLY && is_vector);
}

/* What comes before the first layer is preprocessing, and a lone number is part of a formula. */
static dk_status bind_operand(dk_binder *b, const dk_draft_step *step, dk_learner *learner) {
    for (int side = 0; side < 2; side++) {
        size_t count = 0;
        const size_t input = !dk_node_is_layer_norm(step->origin)      ? (size_t)side
                             : step->node.binary == DK_BINARY_MULTIPLY ? 1
                                                                       : 2;
        const float *stored = stored_floats(b, input, &count);
        if (!stored ||
            !(b->follows_layer[step->node.inputs[1 - side]] ||
              dk_node_is_layer_norm(step->origin)) ||
            (count == 1 && step->node.binary != DK_BINARY_PRELU))
            continue;
        const dk_value *value = &b->draft.values[step->node.inputs[side]].value;
        if (value->constant != stored || dk_shape_elements(&value->shape) != count) {
            if (!b->extended)
                warn_untrained(b, step);
            continue;
        }
        if (b->extended && !dk_is_learnt_operand(b, step, side))
            continue;
        learner->operand = side;
        return bind(b, input, NULL, learner);
    }
    if (step->node.binary == DK_BINARY_PRELU && !b->extended)
        warn_untrained(b, step);
    return DK_OK;
}

static dk_status bind_table(dk_binder *b, const dk_draft_step *step, dk_learner *learner) {
    size_t count = 0;
    const float *stored = stored_floats(b, 0, &count);
    if (!stored || stored != b->draft.values[step->node.inputs[0]].value.constant)
        return DK_OK;
    b->follows_layer[step->node.output] = true;
    DK_TRY(bind(b, 0, NULL, learner));
    dk_parameter *table = &b->model->parameters[learner->parameters[DK_ROLE_OPERAND]];
    table->is_table = true;
    table->fan_in = step->node.gather.inner;
    return DK_OK;
}

/* Steps come in the order of their calls, but for a few that fusing has moved. */
void dk_bind_seek(dk_binder *b, const dk_draft_step *step) {
    const dk_resolved_node *const first = b->editable->calls;
    while (b->call->node != step->origin)
        b->call = first + (b->call - first + 1) % b->editable->call_count;
}

static dk_status bind_step(dk_binder *b, dk_draft_step *step, dk_learner *learner) {
    const dk_node *node = &step->node;
    dk_bind_seek(b, step);
    b->follows_layer[node->output] = node->op == DK_OP_LINEAR;
    for (int i = 0; i < node->input_count; i++)
        b->follows_layer[node->output] |= b->follows_layer[node->inputs[i]];
    if (node->op == DK_OP_LINEAR)
        return bind_linear(b, step, learner);
    if (node->op == DK_OP_AFFINE && dk_node_is(step->origin, "BatchNormalization"))
        return bind_norm(b, step, learner);
    if (node->op == DK_OP_GATHER && dk_node_is(step->origin, "Gather"))
        return bind_table(b, step, learner);
    if (node->op == DK_OP_BINARY && dk_role_of_input(step->origin, 1) == DK_ROLE_OPERAND)
        return bind_operand(b, step, learner);
    if (node->op == DK_OP_ACTIVATION && strcmp(node->onnx_type, "Dropout") == 0) {
        learner->kind = DK_LEARNER_DROPOUT;
        learner->ratio =
            b->request->dropout < 0 ? node->activation.alpha : (float)b->request->dropout;
    }
    return DK_OK;
}

dk_learner dk_plain_learner(void) {
    dk_learner learner = {.kind = DK_LEARNER_PLAIN};
    for (dk_parameter_role role = 0; role < DK_ROLE_COUNT; role++)
        learner.parameters[role] = DK_NO_PARAMETER;
    return learner;
}

dk_status dk_bind_steps(dk_binder *b) {
    dk_arena *arena = &b->editable->arena;
    dk_trainable *model = b->model;
    const size_t steps = (size_t)b->draft.step_count, values = (size_t)b->draft.value_count;
    const size_t symbols = (size_t)b->editable->symbol_count;
    /* Each initializer may get an adapter, and each step a fixed parameter. */
    const size_t most = 2 * b->editable->proto->graph->n_initializer + steps;
    DK_TRY(dk_arena_take(arena, most, sizeof(dk_parameter), &model->parameters));
    DK_TRY(dk_arena_take_zeros(arena, most, sizeof(dk_parameter_source), &model->source->homes));
    DK_TRY(dk_arena_take(arena, steps + values, sizeof(dk_learner), &b->learners));
    DK_TRY(dk_arena_take_zeros(arena, symbols, sizeof(int), &b->parameter_of));
    DK_TRY(dk_arena_take_zeros(arena, values, sizeof(bool), &b->follows_layer));
    size_t *readers = NULL;
    DK_TRY(dk_arena_take_zeros(arena, symbols, sizeof *readers, &readers));
    DK_TRY(dk_arena_take(arena, symbols, sizeof(int), &b->source_of));
    see_through_views(b, readers);
    b->call = b->editable->calls;
    b->head = dk_find_head(b->editable);
    for (size_t i = 0; i < steps; i++) {
        b->learners[i] = dk_plain_learner();
        if (!b->draft.steps[i].removed)
            DK_TRY(bind_step(b, &b->draft.steps[i], &b->learners[i]));
    }
    return DK_OK;
}
