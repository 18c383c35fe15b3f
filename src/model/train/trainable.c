/* Lowers an editable model without fusing it, and ties the steps to their parameters. */
#include "model/trainable.h"

#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "model/fuse/epilogue.h"
#include "model/lower/lowering.h"
#include "model/train/source.h"

#define MOST_WRITTEN_BYTES (((size_t)1 << 31) - ((size_t)1 << 26)) /* with room for metadata */

/* ---- Dropout, which inference lowers to nothing ---- */

static dk_status emit_dropout(dk_lowering *lowering, float ratio, dk_tensor *tensor) {
    if (tensor->data)
        return DK_OK;
    int input = DK_NO_VALUE;
    const dk_order order = dk_stored_order(lowering, tensor);
    dk_draft_step step = {.node = {DK_OP_ACTIVATION, .onnx_type = "Dropout", .inputs = &input,
                                   .input_count = 1, .activation = {DK_ACT_NONE, ratio, 0}}};
    DK_TRY(dk_store(lowering, tensor, order, &input));
    return dk_emit(lowering, &step, order, tensor);
}

static dk_status lower_dropout(dk_lowering *lowering) {
    float ratio = 0.5F;
    DK_TRY(dk_float_argument(lowering, "ratio", 1, &ratio));
    if (!(ratio >= 0 && ratio < 1))
        return dk_fail(DK_ERR_INPUT, "its ratio, %g, is not in [0, 1)", ratio);
    *dk_result(lowering, 0) = *dk_operand(lowering, 0);
    return emit_dropout(lowering, ratio, dk_result(lowering, 0));
}

static dk_status lower_dropout_and_head(dk_lowering *lowering) {
    dk_tensor *input = &lowering->tensors[lowering->call->inputs[0]];
    const dk_tensor undropped = *input;
    DK_TRY(emit_dropout(lowering, 0, input));
    DK_TRY(dk_operator_find(lowering->call->node)->lower(lowering));
    *input = undropped;
    return DK_OK;
}

static dk_status enable_dropout(dk_model *editable, bool wanted) {
    static const dk_operator dropout = {"Dropout", lower_dropout, 1, DK_DATA_FIRST, 0};
    for (int i = 0; i < editable->call_count; i++)
        if (dk_node_is(editable->calls[i].node, "Dropout")) {
            editable->calls[i].definition = &dropout;
            wanted = false;
        }
    const dk_resolved_node *head = dk_find_head(editable);
    if (!wanted || !head)
        return DK_OK;
    dk_operator *both = NULL;
    DK_TRY(dk_arena_take(&editable->arena, 1, sizeof *both, &both));
    *both = *head->definition;
    both->lower = lower_dropout_and_head;
    editable->calls[head - editable->calls].definition = both;
    return DK_OK;
}

/* ---- Parameters ---- */

typedef struct binder {
    const dk_trainable_request *request;
    dk_trainable *model;
    dk_model *editable;
    dk_draft draft;
    const dk_resolved_node *call, *head; /* `call` made the step at hand */
    int *source_of;                      /* for each symbol: the one that it is a view of */
    int *parameter_of;                   /* for each symbol, plus one */
    bool *follows_layer;                 /* for each of the draft's values */
    dk_learner *learners;                /* for each step */
} binder;

static void warn_untrained(const binder *b, const dk_draft_step *step) {
    char line[DK_ERROR_BYTES];
    (void)snprintf(line, sizeof line,
                   "%s '%s' will not be trained: its weights are computed, reordered or not "
                   "float32; export the model in float32 with its constants folded",
                   step->node.onnx_type, step->node.name);
    if (b->request->notice)
        b->request->notice(b->request->user, line);
}

/* Maps the output of an Unsqueeze, Squeeze or Reshape to its input, if each has one reader. */
static void see_through_views(binder *b, size_t *readers) {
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
static const float *stored_floats(const binder *b, size_t input, size_t *count) {
    if (input >= b->call->node->n_input || b->call->inputs[input] == DK_NO_SYMBOL)
        return NULL;
    return dk_tensor_floats(b->editable->symbols[b->source_of[b->call->inputs[input]]].initializer,
                            count);
}

/* `walk` is NULL for the stored order. */
static dk_status bind(binder *b, size_t input, const dk_walk *walk, dk_learner *learner) {
    const int symbol = b->source_of[b->call->inputs[input]];
    const dk_parameter_role role = dk_role_of_input(b->call->node, input);
    size_t count = 0;
    const float *stored = stored_floats(b, input, &count);
    const dk_parameter_source home = {b->editable->symbols[symbol].initializer,
                                      walk ? *walk
                                           : dk_walk_dense(&(dk_shape){1, {(int64_t)count}})};
    dk_trainable *model = b->model;
    if (!b->parameter_of[symbol]) {
        dk_parameter *added = &model->parameters[model->parameter_count];
        *added = (dk_parameter){.name = home.tensor->name,
                                .node_name = dk_onnx_node_name(b->call->node),
                                .role = role,
                                .count = count,
                                .in_head = b->head && b->call >= b->head};
        DK_TRY(dk_arena_take(&b->editable->arena, count, sizeof(float), &added->values));
        dk_walk_copy(&home.walk, stored, sizeof(float), added->values);
        model->source->homes[model->parameter_count++] = home;
        b->parameter_of[symbol] = (int)model->parameter_count;
    }
    const int index = learner->parameters[role] = b->parameter_of[symbol] - 1;
    if (model->parameters[index].role != role ||
        !dk_walk_equal(&model->source->homes[index].walk, &home.walk))
        return dk_fail(DK_ERR_INPUT,
                       "layers use the tensor '%.100s' in different ways; give each its own copy",
                       home.tensor->name);
    return DK_OK;
}

static float float_attribute(const Onnx__NodeProto *node, const char *name, float fallback) {
    const Onnx__AttributeProto *found = dk_node_attribute(node, name);
    return found ? found->f : fallback;
}

static dk_status bind_linear(binder *b, dk_draft_step *step, dk_learner *learner) {
    dk_linear_params *linear = &step->node.linear;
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
    linear->weights = weights->values; /* laid out already, which saves the graph a copy */
    step->weight_walk = dk_walk_dense(&(dk_shape){1, {(int64_t)count}});
    const float *bias = side == 1 ? stored_floats(b, 2, &count) : NULL;
    const bool is_bias = bias && count == (size_t)linear->conv.out_c &&
                         memcmp(bias, linear->bias, count * sizeof *bias) == 0;
    return is_bias ? bind(b, 2, NULL, learner) : DK_OK;
}

static dk_status bind_norm(binder *b, dk_draft_step *step, dk_learner *learner) {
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

/* What comes before the first layer is preprocessing, and a lone number is part of a formula. */
static dk_status bind_operand(binder *b, const dk_draft_step *step, dk_learner *learner) {
    for (int side = 0; side < 2; side++) {
        size_t count = 0;
        const float *stored = stored_floats(b, (size_t)side, &count);
        if (!stored || !b->follows_layer[step->node.inputs[1 - side]] ||
            (count == 1 && step->node.binary != DK_BINARY_PRELU))
            continue;
        const dk_value *value = &b->draft.values[step->node.inputs[side]].value;
        if (value->constant != stored || dk_shape_elements(&value->shape) != count) {
            warn_untrained(b, step);
            continue;
        }
        learner->operand = side;
        return bind(b, (size_t)side, NULL, learner);
    }
    if (step->node.binary == DK_BINARY_PRELU)
        warn_untrained(b, step);
    return DK_OK;
}

static dk_status bind_step(binder *b, dk_draft_step *step, dk_learner *learner) {
    const dk_node *node = &step->node;
    while (b->call->node != step->origin)
        b->call++;
    b->follows_layer[node->output] = node->op == DK_OP_LINEAR;
    for (int i = 0; i < node->input_count; i++)
        b->follows_layer[node->output] |= b->follows_layer[node->inputs[i]];
    if (node->op == DK_OP_LINEAR)
        return bind_linear(b, step, learner);
    if (node->op == DK_OP_AFFINE && dk_node_is(step->origin, "BatchNormalization"))
        return bind_norm(b, step, learner);
    if (node->op == DK_OP_BINARY && dk_role_of_input(step->origin, 0) == DK_ROLE_OPERAND)
        return bind_operand(b, step, learner);
    if (node->op == DK_OP_ACTIVATION && strcmp(node->onnx_type, "Dropout") == 0) {
        learner->kind = DK_LEARNER_DROPOUT;
        learner->ratio =
            b->request->dropout < 0 ? node->activation.alpha : (float)b->request->dropout;
    }
    return DK_OK;
}

static dk_learner plain_learner(void) {
    dk_learner learner = {.kind = DK_LEARNER_PLAIN};
    for (dk_parameter_role role = 0; role < DK_ROLE_COUNT; role++)
        learner.parameters[role] = DK_NO_PARAMETER;
    return learner;
}

/* A linear layer takes a clip and a max pool. A batch norm takes a residual and a clip. */
static bool takes_in_training(const dk_draft_step *head, const dk_node *follower, int residual) {
    const bool linear = head->node.op == DK_OP_LINEAR;
    if (follower->op == DK_OP_ACTIVATION)
        return (linear || head->trains_as_norm) && follower->activation.kind == DK_ACT_CLIP;
    if (follower->op == DK_OP_POOL)
        return linear && follower->pool.channels == (size_t)head->node.linear.conv.out_c;
    return head->trains_as_norm && residual != head->node.inputs[0];
}

static dk_status bind_all(binder *b) {
    dk_arena *arena = &b->editable->arena;
    dk_trainable *model = b->model;
    const size_t most = b->editable->proto->graph->n_initializer;
    const size_t steps = (size_t)b->draft.step_count, symbols = (size_t)b->editable->symbol_count;
    DK_TRY(dk_arena_take(arena, most, sizeof(dk_parameter), &model->parameters));
    DK_TRY(dk_arena_take(arena, most, sizeof(dk_parameter_source), &model->source->homes));
    DK_TRY(dk_arena_take(arena, steps, sizeof(dk_learner), &b->learners));
    DK_TRY(dk_arena_take_zeros(arena, symbols, sizeof(int), &b->parameter_of));
    DK_TRY(
        dk_arena_take_zeros(arena, (size_t)b->draft.value_count, sizeof(bool), &b->follows_layer));
    size_t *readers = NULL;
    DK_TRY(dk_arena_take_zeros(arena, symbols, sizeof *readers, &readers));
    DK_TRY(dk_arena_take(arena, symbols, sizeof(int), &b->source_of));
    see_through_views(b, readers);
    b->call = b->editable->calls;
    b->head = dk_find_head(b->editable);
    dk_draft_prune(&b->draft);
    size_t kept = 0;
    for (size_t i = 0; i < steps; i++) {
        if (b->draft.steps[i].removed)
            continue;
        if (b->draft.steps[i].inference_only)
            return dk_fail(DK_ERR_INPUT,
                           "%s '%s' runs in inference only: training cannot differentiate it",
                           b->draft.steps[i].origin->op_type, b->draft.steps[i].node.name);
        b->learners[kept] = plain_learner();
        DK_TRY(bind_step(b, &b->draft.steps[i], &b->learners[kept++]));
    }
    dk_mark_epilogues(&b->draft,
                      &(dk_epilogue_rules){takes_in_training, .earlier_head_wins = true});
    DK_TRY(dk_draft_finish(&b->draft, &model->graph));
    const dk_graph *graph = model->graph;
    DK_TRY(dk_arena_take(arena, (size_t)graph->node_count, sizeof(dk_learner), &model->learners));
    kept = 0;
    for (int i = 0; i < graph->node_count; i++)
        model->learners[i] =
            graph->nodes[i].op == DK_OP_RESHAPE ? plain_learner() : b->learners[kept++];
    return DK_OK;
}

static dk_status build(binder *b) {
    const dk_trainable_request *request = b->request;
    if (request->model->lean)
        return dk_fail(DK_ERR_USAGE, "a lean model cannot be trained; open it with dk_model_open");
    DK_TRY(dk_editable_make(request->model, request->classes, b->editable));
    if (onnx__model_proto__get_packed_size(b->editable->proto) > MOST_WRITTEN_BYTES)
        return dk_fail(DK_ERR_INPUT, "the trained model would not fit one ONNX file of 2 GiB");
    DK_TRY(enable_dropout(b->editable, request->dropout > 0));
    const dk_status status =
        request->inputs ? dk_draft_lower_named_samples(b->editable, request->inputs, &b->draft)
                        : dk_draft_lower_samples(b->editable, request->sample, &b->draft);
    if (status != DK_OK)
        return request->classes
                   ? dk_fail_in(status, "with a head for %zu classes", request->classes)
                   : status;
    DK_TRY(bind_all(b));
    b->model->bytes = request->model->arena.bytes + b->model->graph->constant_bytes;
    return DK_OK;
}

dk_status dk_trainable_build(const dk_trainable_request *request, dk_trainable **trainable) {
    dk_trainable *model = *trainable = calloc(1, sizeof *model);
    if (model)
        model->source = calloc(1, sizeof *model->source);
    binder b = {.request = request, .model = model};
    b.editable = model && model->source ? &model->source->editable : NULL;
    const dk_status status = b.editable ? build(&b) : dk_fail_memory();
    dk_draft_free(&b.draft);
    if (status == DK_OK)
        return DK_OK;
    dk_trainable_free(model);
    *trainable = NULL;
    return request->model->path ? dk_fail_in(status, "%s", request->model->path) : status;
}

void dk_trainable_free(dk_trainable *trainable) {
    if (!trainable)
        return;
    for (size_t i = 0; i < trainable->parameter_count; i++)
        explicit_bzero(trainable->parameters[i].values,
                       trainable->parameters[i].count * sizeof(float));
    dk_graph_free(trainable->graph);
    if (trainable->source)
        dk_arena_free(&trainable->source->editable.arena);
    free(trainable->source);
    free(trainable);
}
