/* Resolves tensor names, and orders the nodes that the outputs need: the first output's come first.
 */
#include <string.h>

#include "base/memory.h"
#include "model/lower/operators.h"
#include "model/model.h"

static int compare_names(const void *left, const void *right) {
    const dk_symbol *a = left, *b = right;
    const int order = strcmp(a->name, b->name);
    return order ? order : a->scope - b->scope;
}

static bool is_if(const Onnx__NodeProto *node) {
    return dk_onnx_is_standard_domain(node->domain) &&
           strcmp(dk_onnx_text(node->op_type), "If") == 0;
}

/* Adds the two branches of an If as neighbours. `model->scopes` grows outside the arena. */
static dk_status add_branches(dk_model *model, size_t *capacity, dk_scope branch) {
    if (!dk_reserve(&model->scopes, capacity, (size_t)model->scope_count + 2, sizeof branch))
        return dk_fail_memory();
    for (int side = 0; side < 2; side++) {
        const Onnx__AttributeProto *given =
            dk_onnx_attribute(branch.owner, side ? "else_branch" : "then_branch");
        if (!given || !given->g || given->g->n_output != branch.owner->n_output ||
            branch.owner->n_input != 1)
            return dk_fail(DK_ERR_INPUT,
                           "If '%.100s' needs a condition, and two branches that give its outputs",
                           dk_onnx_node_name(branch.owner));
        branch.graph = given->g;
        branch.taken_if = !side;
        model->scopes[model->scope_count++] = branch;
    }
    return DK_OK;
}

static dk_status find_branches(dk_model *model, size_t *capacity, size_t *nodes) {
    for (int scope = 0; scope < model->scope_count; scope++) {
        const Onnx__GraphProto *graph = model->scopes[scope].graph;
        if (*nodes + graph->n_node > DK_MAX_NODES)
            return dk_fail(DK_ERR_INPUT, "the model has %zu nodes, past the limit of %d",
                           *nodes + graph->n_node, DK_MAX_NODES);
        for (size_t i = 0; i < graph->n_node; i++, ++*nodes)
            if (is_if(graph->node[i]))
                DK_TRY(add_branches(
                    model, capacity,
                    (dk_scope){NULL, scope, graph->node[i], *nodes, DK_NO_SYMBOL, false}));
    }
    return DK_OK;
}

static dk_status collect_scopes(dk_model *model, size_t *nodes) {
    size_t capacity = 0;
    model->scopes = NULL;
    if (!dk_reserve(&model->scopes, &capacity, 1, sizeof *model->scopes))
        return dk_fail_memory();
    model->scopes[0] = (dk_scope){.graph = model->proto->graph};
    model->scope_count = 1;
    const dk_status status = find_branches(model, &capacity, nodes);
    DK_AUTO_FREE dk_scope *found = model->scopes;
    model->scopes = NULL;
    DK_TRY(status);
    DK_TRY(dk_arena_take(&model->arena, (size_t)model->scope_count, sizeof *found, &model->scopes));
    memcpy(model->scopes, found, (size_t)model->scope_count * sizeof *found);
    return DK_OK;
}

static void add_symbol(dk_model *model, dk_symbol symbol) {
    if (symbol.name && *symbol.name)
        model->symbols[model->symbol_count++] = symbol;
}

/* Old exporters list every initializer among the inputs too. */
static dk_status merge_duplicates(dk_model *model) {
    int kept = 0;
    for (int i = 0; i < model->symbol_count; i++) {
        const dk_symbol next = model->symbols[i];
        if (kept == 0 || compare_names(&model->symbols[kept - 1], &next) != 0) {
            model->symbols[kept++] = next;
            continue;
        }
        dk_symbol *last = &model->symbols[kept - 1];
        if (last->input && next.initializer)
            *last = next;
        else if (!last->initializer || !next.input)
            return dk_fail(DK_ERR_INPUT, "the tensor '%.100s' is defined twice", next.name);
    }
    model->symbol_count = kept;
    return DK_OK;
}

static dk_status collect_symbols(dk_model *model) {
    const Onnx__GraphProto *top = model->proto->graph;
    size_t count = top->n_input, index = 0;
    for (int scope = 0; scope < model->scope_count; scope++) {
        const Onnx__GraphProto *graph = model->scopes[scope].graph;
        count += graph->n_initializer;
        for (size_t i = 0; i < graph->n_node; i++)
            count += graph->node[i]->n_output;
    }
    DK_TRY(dk_arena_take(&model->arena, count, sizeof *model->symbols, &model->symbols));
    for (size_t i = 0; i < top->n_input; i++)
        add_symbol(model, (dk_symbol){top->input[i]->name, .input = top->input[i]});
    for (int scope = 0; scope < model->scope_count; scope++) {
        const Onnx__GraphProto *graph = model->scopes[scope].graph;
        for (size_t i = 0; i < graph->n_initializer; i++)
            add_symbol(model, (dk_symbol){graph->initializer[i]->name, scope,
                                          .initializer = graph->initializer[i]});
        for (size_t i = 0; i < graph->n_node; i++, index++)
            for (size_t j = 0; j < graph->node[i]->n_output; j++)
                add_symbol(model, (dk_symbol){graph->node[i]->output[j], scope,
                                              .producer = graph->node[i], .producer_index = index});
    }
    qsort(model->symbols, (size_t)model->symbol_count, sizeof *model->symbols, compare_names);
    return merge_duplicates(model);
}

/* A branch also sees the tensors of the graphs around it. */
static int find_from(const dk_model *model, int scope, const char *name) {
    for (;; scope = model->scopes[scope].parent) {
        const dk_symbol key = {.name = name, .scope = scope};
        const dk_symbol *found =
            bsearch(&key, model->symbols, (size_t)model->symbol_count, sizeof key, compare_names);
        if (found || scope == 0)
            return found ? (int)(found - model->symbols) : DK_NO_SYMBOL;
    }
}

int dk_model_find_symbol(const dk_model *model, const char *name) {
    return find_from(model, 0, name);
}

static dk_status resolve(const dk_model *model, int scope, const char *name, int *symbol) {
    *symbol = find_from(model, scope, name);
    if (*name && *symbol == DK_NO_SYMBOL)
        return dk_fail(DK_ERR_INPUT, "the tensor '%.100s' is used but never defined%s", name,
                       model->proto->graph->n_sparse_initializer
                           ? "; sparse initializers are not supported"
                           : "");
    return DK_OK;
}

static dk_status resolve_all(dk_model *model, int scope, char *const *names, size_t count,
                             int **symbols) {
    DK_TRY(dk_arena_take(&model->arena, count, sizeof **symbols, symbols));
    for (size_t i = 0; i < count; i++)
        DK_TRY(resolve(model, scope, names[i], &(*symbols)[i]));
    return DK_OK;
}

static int compare_owners(const void *left, const void *right) {
    const dk_scope *a = left, *b = right;
    return a->owner_index != b->owner_index ? (a->owner_index > b->owner_index ? 1 : -1)
                                            : b->taken_if - a->taken_if;
}

/* The call gets a copy of the node, with the branches' results as further inputs. */
static dk_status resolve_branches(dk_model *model, size_t node_index, dk_resolved_node *call) {
    const dk_scope key = {.owner_index = node_index, .taken_if = true};
    dk_scope *branches = bsearch(&key, model->scopes + 1, (size_t)model->scope_count - 1,
                                 sizeof key, compare_owners);
    const int condition = call->inputs[0];
    const size_t results = call->node->n_output;
    Onnx__NodeProto *node = NULL;
    DK_TRY(dk_arena_take(&model->arena, 1, sizeof *node, &node));
    *node = *call->node;
    node->n_input = 1 + 2 * results;
    DK_TRY(dk_arena_take(&model->arena, node->n_input, sizeof *node->input, &node->input));
    DK_TRY(dk_arena_take(&model->arena, node->n_input, sizeof *call->inputs, &call->inputs));
    node->input[0] = call->node->input[0];
    call->inputs[0] = condition;
    call->node = node;
    for (size_t i = 1; i < node->n_input; i++) {
        dk_scope *branch = &branches[i > results];
        branch->condition = condition;
        node->input[i] = (char *)dk_onnx_text(branch->graph->output[(i - 1) % results]->name);
        DK_TRY(resolve(model, (int)(branch - model->scopes), node->input[i], &call->inputs[i]));
    }
    for (size_t i = 0; i < node->n_input; i++)
        if (call->inputs[i] == DK_NO_SYMBOL)
            return dk_fail(DK_ERR_INPUT, "If '%.100s' has a condition or result without a name",
                           dk_onnx_node_name(node));
    return DK_OK;
}

static bool is_plain(const Onnx__NodeProto *node, const char *type, const char *attribute,
                     int64_t value) {
    const Onnx__AttributeProto *found = node ? dk_onnx_attribute(node, attribute) : NULL;
    return node && strcmp(dk_onnx_text(node->op_type), type) == 0 &&
           dk_onnx_is_standard_domain(node->domain) && node->n_input == 2 &&
           (found ? found->i : 0) == value;
}

/* PyTorch writes x[arange(batch), last], by which a decoder classifies a text, as a GatherND of
 * pairs. The pairs differ from sample to sample, so the call reads their two halves instead. */
static dk_status resolve_pairs(dk_model *model, dk_resolved_node *call) {
    if (!is_plain(call->node, "GatherND", "batch_dims", 0) || call->inputs[1] == DK_NO_SYMBOL)
        return DK_OK;
    const dk_symbol *pairs = &model->symbols[call->inputs[1]];
    if (pairs->scope != call->scope || !is_plain(pairs->producer, "Concat", "axis", -1))
        return DK_OK;
    Onnx__NodeProto *node = NULL;
    DK_TRY(dk_arena_take(&model->arena, 1, sizeof *node, &node));
    *node = *call->node;
    node->n_input = 3;
    DK_TRY(dk_arena_take(&model->arena, node->n_input, sizeof *node->input, &node->input));
    node->input[0] = call->node->input[0];
    memcpy(node->input + 1, pairs->producer->input, 2 * sizeof *node->input);
    call->node = node;
    call->definition = &dk_gather_pairs_operator;
    return resolve_all(model, call->scope, node->input, node->n_input, &call->inputs);
}

typedef enum progress { UNSEEN, WAITING, SCHEDULED } progress;

typedef struct visit {
    dk_resolved_node call;
    size_t node_index, next_input;
} visit;

/* A depth-first search with its own stack, since a chain of nodes may be very long. */
typedef struct search {
    dk_model *model;
    progress *nodes;
    visit *stack;
    size_t depth;
    unsigned purpose;
} search;

static dk_status need(search *state, int symbol) {
    dk_model *model = state->model;
    if (symbol == DK_NO_SYMBOL)
        return DK_OK;
    dk_symbol *needed = &model->symbols[symbol];
    needed->needed_by |= state->purpose;
    if (!needed->producer)
        return DK_OK;
    if (state->nodes[needed->producer_index] == WAITING)
        return dk_fail(DK_ERR_INPUT, "the tensor '%.100s' is computed from itself", needed->name);
    if (state->nodes[needed->producer_index] == SCHEDULED)
        return DK_OK;
    state->nodes[needed->producer_index] = WAITING;
    const Onnx__NodeProto *node = needed->producer;
    visit *next = &state->stack[state->depth++];
    *next = (visit){
        {node, dk_operator_find(node), NULL, NULL, needed->scope}, needed->producer_index, 0};
    DK_TRY(resolve_all(model, needed->scope, node->input, node->n_input, &next->call.inputs));
    DK_TRY(resolve_all(model, needed->scope, node->output, node->n_output, &next->call.outputs));
    return is_if(node) ? resolve_branches(model, needed->producer_index, &next->call)
                       : resolve_pairs(model, &next->call);
}

static dk_status add_calls_for(search *state, const Onnx__ValueInfoProto *output) {
    dk_model *model = state->model;
    int symbol = DK_NO_SYMBOL;
    DK_TRY(resolve(model, 0, dk_onnx_text(output->name), &symbol));
    if (symbol == DK_NO_SYMBOL)
        return dk_fail(DK_ERR_INPUT, "one of the model's outputs has no name");
    DK_TRY(need(state, symbol));
    while (state->depth > 0) {
        visit *top = &state->stack[state->depth - 1];
        if (top->next_input < top->call.node->n_input) {
            DK_TRY(need(state, top->call.inputs[top->next_input++]));
            continue;
        }
        state->nodes[top->node_index] = SCHEDULED;
        model->calls[model->all_call_count++] = top->call;
        state->depth--;
    }
    return DK_OK;
}

static dk_status order_calls(dk_model *model, size_t count) {
    const Onnx__GraphProto *graph = model->proto->graph;
    search state = {.model = model, .purpose = DK_FIRST_OUTPUT};
    DK_TRY(dk_arena_take(&model->arena, count, sizeof *model->calls, &model->calls));
    DK_TRY(dk_arena_take(&model->arena, count, sizeof *state.stack, &state.stack));
    DK_TRY(dk_arena_take_zeros(&model->arena, count, sizeof *state.nodes, &state.nodes));
    DK_TRY(add_calls_for(&state, graph->output[0]));
    model->call_count = model->all_call_count;
    state.purpose = DK_LATER_OUTPUTS;
    dk_status status = DK_OK;
    for (size_t i = 1; status == DK_OK && i < graph->n_output; i++)
        status = add_calls_for(&state, graph->output[i]);
    return dk_model_give_up_later_outputs(model, status);
}

dk_status dk_model_schedule(dk_model *model) {
    const Onnx__GraphProto *graph = model->proto->graph;
    size_t nodes = 0;
    DK_TRY(collect_scopes(model, &nodes));
    if (graph->n_output == 0 || !*dk_onnx_text(graph->output[0]->name))
        return dk_fail(DK_ERR_INPUT, "the model has no output");
    DK_TRY(collect_symbols(model));
    DK_TRY(resolve(model, 0, graph->output[0]->name, &model->output));
    return order_calls(model, nodes);
}
