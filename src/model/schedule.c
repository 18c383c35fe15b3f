/* Resolves tensor names, and orders the nodes that the outputs need: the first output's come first.
 */
#include <string.h>

#include "base/memory.h"
#include "model/lower/operators.h"
#include "model/model.h"

static int compare_names(const void *a, const void *b) {
    return strcmp(((const dk_symbol *)a)->name, ((const dk_symbol *)b)->name);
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
    const Onnx__GraphProto *graph = model->proto->graph;
    size_t count = graph->n_initializer + graph->n_input;
    for (size_t i = 0; i < graph->n_node; i++)
        count += graph->node[i]->n_output;
    DK_TRY(dk_arena_take(&model->arena, count, sizeof *model->symbols, &model->symbols));
    for (size_t i = 0; i < graph->n_initializer; i++)
        add_symbol(model,
                   (dk_symbol){graph->initializer[i]->name, .initializer = graph->initializer[i]});
    for (size_t i = 0; i < graph->n_input; i++)
        add_symbol(model, (dk_symbol){graph->input[i]->name, .input = graph->input[i]});
    for (size_t i = 0; i < graph->n_node; i++)
        for (size_t j = 0; j < graph->node[i]->n_output; j++)
            add_symbol(model, (dk_symbol){graph->node[i]->output[j], .producer = graph->node[i],
                                          .producer_index = i});
    qsort(model->symbols, (size_t)model->symbol_count, sizeof *model->symbols, compare_names);
    return merge_duplicates(model);
}

int dk_model_find_symbol(const dk_model *model, const char *name) {
    const dk_symbol key = {.name = name};
    const dk_symbol *found =
        bsearch(&key, model->symbols, (size_t)model->symbol_count, sizeof key, compare_names);
    return found ? (int)(found - model->symbols) : DK_NO_SYMBOL;
}

static dk_status resolve(const dk_model *model, const char *name, int *symbol) {
    *symbol = dk_model_find_symbol(model, name);
    if (*name && *symbol == DK_NO_SYMBOL)
        return dk_fail(DK_ERR_INPUT, "the tensor '%.100s' is used but never defined%s", name,
                       model->proto->graph->n_sparse_initializer
                           ? "; sparse initializers are not supported"
                           : "");
    return DK_OK;
}

static dk_status resolve_all(dk_model *model, char *const *names, size_t count, int **symbols) {
    DK_TRY(dk_arena_take(&model->arena, count, sizeof **symbols, symbols));
    for (size_t i = 0; i < count; i++)
        DK_TRY(resolve(model, names[i], &(*symbols)[i]));
    return DK_OK;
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
    *next = (visit){{node, dk_operator_find(node), NULL, NULL}, needed->producer_index, 0};
    DK_TRY(resolve_all(model, node->input, node->n_input, &next->call.inputs));
    return resolve_all(model, node->output, node->n_output, &next->call.outputs);
}

static dk_status add_calls_for(search *state, const Onnx__ValueInfoProto *output) {
    dk_model *model = state->model;
    int symbol = DK_NO_SYMBOL;
    DK_TRY(resolve(model, dk_onnx_text(output->name), &symbol));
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

static dk_status order_calls(dk_model *model) {
    const Onnx__GraphProto *graph = model->proto->graph;
    const size_t count = graph->n_node;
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
    if (graph->n_node > DK_MAX_NODES)
        return dk_fail(DK_ERR_INPUT, "the model has %zu nodes, past the limit of %d", graph->n_node,
                       DK_MAX_NODES);
    if (graph->n_output == 0 || !*dk_onnx_text(graph->output[0]->name))
        return dk_fail(DK_ERR_INPUT, "the model has no output");
    DK_TRY(collect_symbols(model));
    DK_TRY(resolve(model, graph->output[0]->name, &model->output));
    return order_calls(model);
}
