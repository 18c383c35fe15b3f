/* Turns a draft into the graph that others see. */
#include "base/memory.h"
#include "model/draft.h"
#include "model/graph_storage.h"

typedef struct finisher {
    dk_draft *draft;
    dk_graph *graph;
    int *renamed; /* from the draft's values to the graph's */
} finisher;

static int add_value(dk_graph *graph, dk_value value) {
    graph->values[graph->value_count] = value;
    return graph->value_count++;
}

static int rename_value(finisher *state, int value) {
    if (state->renamed[value] == DK_NO_VALUE)
        state->renamed[value] = add_value(state->graph, state->draft->values[value].value);
    return state->renamed[value];
}

/* Points `value` to a new one of another shape. */
static dk_status reshape(finisher *state, const char *name, const dk_shape *shape, int *value) {
    dk_graph *graph = state->graph;
    const int source = *value;
    *value = add_value(graph, (dk_value){*shape, graph->values[source].constant});
    if (graph->values[source].constant)
        return DK_OK;
    dk_node node = {DK_OP_RESHAPE, name, "Reshape", .input_count = 1, .output = *value};
    DK_TRY(dk_arena_take(&state->draft->arena, 1, sizeof *node.inputs, &node.inputs));
    node.inputs[0] = source;
    graph->nodes[graph->node_count++] = node;
    return DK_OK;
}

static dk_status leave_weights(dk_arena *arena, const dk_draft_step *step,
                               const dk_weight_store *store, dk_linear_params *linear) {
    if (store && (store->outputs != (size_t)linear->conv.out_c ||
                  store->inputs != dk_conv_terms(&linear->conv)))
        return dk_fail(DK_ERR_SYSTEM, "the weights of %s were stored for another product",
                       step->node.name);
    dk_stored_weights *stored = NULL;
    DK_TRY(dk_arena_take(arena, 1, sizeof *stored, &stored));
    *stored = (dk_stored_weights){linear->weights, step->weight_walk, store};
    linear->stored = stored;
    linear->weights = NULL;
    return DK_OK;
}

/* A graph of named tensors is built again for each new shape, so it must not copy weights. */
static dk_status lay_out_weights(dk_draft *draft, const dk_draft_step *step,
                                 dk_linear_params *linear) {
    dk_arena *arena = &draft->arena;
    const dk_walk *walk = &step->weight_walk;
    const dk_weight_store *store = dk_model_store_at(draft->model, linear->weights);
    if (draft->samples || store || dk_model_maps(draft->model, linear->weights))
        return leave_weights(arena, step, store, linear);
    if (dk_walk_is_dense(walk))
        return DK_OK;
    float *weights = NULL;
    DK_TRY(dk_arena_take(arena, dk_conv_weights(&linear->conv), sizeof *weights, &weights));
    dk_walk_copy(walk, linear->weights, sizeof *weights, weights);
    linear->weights = weights;
    return DK_OK;
}

static bool parameters_are_finite(const dk_node *node) {
    if (node->op == DK_OP_AFFINE)
        return dk_all_finite(node->affine.scale, node->affine.channels) &&
               dk_all_finite(node->affine.shift, node->affine.channels);
    if (node->op == DK_OP_NORM && node->norm.scale)
        return dk_all_finite(node->norm.scale, node->norm.length) &&
               dk_all_finite(node->norm.shift, node->norm.length);
    const dk_linear_params *linear = &node->linear;
    return node->op != DK_OP_LINEAR ||
           ((linear->stored || dk_all_finite(linear->weights, dk_conv_weights(&linear->conv))) &&
            dk_all_finite(linear->scale, (size_t)linear->conv.out_c) &&
            dk_all_finite(linear->bias, (size_t)linear->conv.out_c));
}

static dk_status add_node(finisher *state, const dk_draft_step *step) {
    dk_graph *graph = state->graph;
    dk_node node = step->node;
    if (node.op == DK_OP_LINEAR)
        DK_TRY(lay_out_weights(state->draft, step, &node.linear));
    if (!parameters_are_finite(&node))
        return dk_refuse_parameters(&node);
    for (int i = 0; i < node.input_count; i++) {
        node.inputs[i] = rename_value(state, node.inputs[i]);
        if ((node.op == DK_OP_BINARY || node.op == DK_OP_PAD) &&
            !dk_shape_equal(&graph->values[node.inputs[i]].shape, &step->operand_shapes[i]))
            DK_TRY(reshape(state, node.name, &step->operand_shapes[i], &node.inputs[i]));
    }
    node.output = rename_value(state, node.output);
    graph->nodes[graph->node_count++] = node;
    return DK_OK;
}

/* Returns the first port's value. */
static int rename_ports(finisher *state, dk_graph_port *ports, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (ports[i].value != DK_NO_VALUE)
            ports[i].value = rename_value(state, ports[i].value);
    return count ? ports->value : DK_NO_VALUE;
}

static dk_status fill(dk_draft *draft, dk_graph *graph) {
    dk_arena *arena = &draft->arena;
    const size_t values = (size_t)draft->value_count, steps = (size_t)draft->step_count;
    const size_t most_reshapes = 2 * steps + 1;
    finisher state = {draft, graph, NULL};
    DK_TRY(dk_arena_take(arena, values, sizeof *state.renamed, &state.renamed));
    DK_TRY(dk_arena_take(arena, values + most_reshapes, sizeof *graph->values, &graph->values));
    DK_TRY(dk_arena_take(arena, steps + most_reshapes, sizeof *graph->nodes, &graph->nodes));
    for (size_t i = 0; i < values; i++)
        state.renamed[i] = DK_NO_VALUE;

    dk_draft_prune(draft);
    graph->input = rename_ports(&state, draft->inputs, draft->input_count);
    for (const dk_draft_step *first = draft->steps; first < draft->steps + steps; first++) {
        if (first->removed || first->follows_sibling)
            continue;
        for (const dk_draft_step *step = first; step; step = step->next_sibling)
            DK_TRY(add_node(&state, step));
    }
    graph->output = rename_ports(&state, draft->outputs, draft->output_count);
    if (graph->output == graph->input && !draft->samples) {
        DK_TRY(reshape(&state, "output", &graph->values[graph->input].shape, &graph->output));
        draft->outputs->value = graph->output;
    }
    graph->inputs = draft->inputs;
    graph->outputs = draft->outputs;
    graph->input_count = draft->input_count;
    graph->output_count = draft->output_count;
    graph->samples = draft->samples;
    if (draft->samples) {
        draft->input_sample = draft->input_count ? draft->inputs->shape : (dk_shape){0};
        draft->output_sample = draft->outputs->shape;
    }
    graph->input_sample = draft->input_sample;
    graph->output_sample = draft->output_sample;
    graph->constant_bytes = arena->bytes + draft->model->arena.bytes;
    return DK_OK;
}

dk_status dk_draft_finish(dk_draft *draft, dk_graph **graph) {
    dk_graph filled = {0};
    DK_TRY(fill(draft, &filled));
    filled.storage = malloc(sizeof *filled.storage);
    if (!filled.storage)
        return dk_fail_memory();
    *filled.storage = (struct dk_graph_storage){filled, draft->arena};
    draft->arena = (dk_arena){0};
    *graph = &filled.storage->graph;
    return DK_OK;
}

/* `status` is that of lowering. */
static dk_status build(dk_status status, dk_draft *draft, dk_graph **graph) {
    const char *path = draft->model->path;
    *graph = NULL;
    if (status == DK_OK)
        status = dk_draft_fuse(draft);
    if (status == DK_OK)
        status = dk_draft_finish(draft, graph);
    dk_draft_free(draft);
    return status == DK_OK || !path ? status : dk_fail_in(status, "%s", path);
}

dk_status dk_graph_build(const dk_model *model, const dk_shape *sample, dk_graph **graph) {
    dk_draft draft;
    return build(dk_draft_lower_samples(model, sample, &draft), &draft, graph);
}

dk_status dk_graph_build_for_tensors(const dk_model *model, const dk_named_tensor *inputs,
                                     dk_graph **graph) {
    dk_draft draft;
    return build(dk_draft_lower_tensors(model, inputs, &draft), &draft, graph);
}
