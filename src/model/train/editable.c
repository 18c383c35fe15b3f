#include "model/train/editable.h"

#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "model/draft.h"

#define EDITABLE_BYTES ((size_t)4 << 30)
#define FIRST_IR_WITH_FREE_INITIALIZERS 4

/* What is known of one of the original's symbols. */
typedef struct usage {
    Onnx__TensorProto *tensor; /* its value, under its own name, if it is a stored float tensor */
    bool is_literal;           /* from a Constant node */
    bool is_promoted;          /* the tensor is to be an initializer, in place of its node */
    bool was_read;
    size_t readers, learners; /* those that remain, and those of them that train it */
} usage;

typedef struct editor {
    const dk_model *original;
    dk_arena *arena;
    Onnx__GraphProto *graph;
    usage *usages;
    size_t names; /* made so far */
} editor;

static int compare_name(const void *name, const void *symbol) {
    return strcmp(name, ((const dk_symbol *)symbol)->name);
}

static usage *usage_of(const editor *e, const char *name) {
    const dk_model *model = e->original;
    const dk_symbol *found = bsearch(dk_onnx_text(name), model->symbols,
                                     (size_t)model->symbol_count, sizeof *found, compare_name);
    return found ? &e->usages[found - model->symbols] : NULL;
}

static void count_reader(const editor *e, const char *name) {
    usage *read = usage_of(e, name);
    if (read) {
        read->readers++;
        read->was_read = true;
    }
}

/* The editable model's copy of a call's node. */
static Onnx__NodeProto *node_of(const editor *e, const dk_resolved_node *call) {
    size_t output = 0;
    while (call->outputs[output] == DK_NO_SYMBOL)
        output++;
    return e->graph->node[e->original->symbols[call->outputs[output]].producer_index];
}

static dk_status copy_graph(editor *e) {
    Onnx__GraphProto *graph = e->graph;
    size_t reads = 0;
    DK_TRY(dk_unshare(e->arena, &graph->node, graph->n_node * sizeof(void *), 0));
    for (size_t i = 0; i < graph->n_node; i++) {
        DK_TRY(dk_unshare(e->arena, &graph->node[i], sizeof(Onnx__NodeProto), 0));
        Onnx__NodeProto *node = graph->node[i];
        DK_TRY(dk_unshare(e->arena, &node->input, node->n_input * sizeof(char *), 0));
        for (size_t j = 0; j < node->n_input; j++, reads++)
            count_reader(e, node->input[j]);
    }
    for (size_t i = 0; i < graph->n_output; i++)
        count_reader(e, graph->output[i]->name);
    DK_TRY(dk_unshare(e->arena, &graph->input, graph->n_input * sizeof(void *), 0));
    DK_TRY(dk_unshare(e->arena, &graph->initializer, graph->n_initializer * sizeof(void *),
                      (reads + graph->n_node) * sizeof(void *)));
    for (size_t i = 0; i < graph->n_initializer; i++) {
        DK_TRY(dk_unshare(e->arena, &graph->initializer[i], sizeof(Onnx__TensorProto), 0));
        usage *own = usage_of(e, graph->initializer[i]->name);
        size_t count = 0;
        if (own && dk_tensor_floats(graph->initializer[i], &count))
            own->tensor = graph->initializer[i];
    }
    return DK_OK;
}

static dk_status renamed(const editor *e, Onnx__TensorProto *tensor, char *name,
                         Onnx__TensorProto **copy) {
    *copy = tensor;
    DK_TRY(dk_unshare(e->arena, copy, sizeof *tensor, 0));
    (*copy)->name = name;
    return DK_OK;
}

static bool swaps_matrix(const Onnx__NodeProto *node, const Onnx__TensorProto *input) {
    const Onnx__AttributeProto *order = dk_node_attribute(node, "perm");
    return dk_node_is(node, "Transpose") && input->n_dims == 2 &&
           (!order || (order->n_ints == 2 && order->ints[0] == 1 && order->ints[1] == 0));
}

static dk_status transpose(const editor *e, Onnx__TensorProto *matrix) {
    size_t count = 0;
    const float *from = dk_tensor_floats(matrix, &count);
    const dk_walk walk = {{2, {matrix->dims[1], matrix->dims[0]}}, 0, {1, matrix->dims[1]}};
    float *to = NULL;
    DK_TRY(dk_arena_take(e->arena, count, sizeof *to, &to));
    DK_TRY(dk_unshare(e->arena, &matrix->dims, 2 * sizeof *matrix->dims, 0));
    dk_walk_copy(&walk, from, sizeof *to, to);
    memcpy(matrix->dims, walk.shape.dims, 2 * sizeof *matrix->dims);
    dk_tensor_point_at(matrix, to, count);
    return DK_OK;
}

/* Exporters hand on weights through Identity and Transpose nodes, or put them in Constant nodes. */
static dk_status follow_constant(const editor *e, const dk_resolved_node *call) {
    const Onnx__NodeProto *node = call->node;
    if (node->n_output != 1)
        return DK_OK;
    usage *result = &e->usages[call->outputs[0]];
    const Onnx__AttributeProto *value = dk_node_attribute(node, "value");
    size_t count = 0;
    if (dk_node_is(node, "Constant") && value && dk_tensor_floats(value->t, &count)) {
        result->is_literal = true;
        return renamed(e, value->t, node->output[0], &result->tensor);
    }
    usage *source = node->n_input == 1 ? usage_of(e, node->input[0]) : NULL;
    if (!source || !source->tensor ||
        !(dk_node_is(node, "Identity") || swaps_matrix(node, source->tensor)))
        return DK_OK;
    source->readers--;
    result->is_literal = source->is_literal;
    result->is_promoted = true;
    DK_TRY(renamed(e, source->tensor, node->output[0], &result->tensor));
    return dk_node_is(node, "Identity") ? DK_OK : transpose(e, result->tensor);
}

static dk_status leave_training_mode(const editor *e, Onnx__NodeProto *node) {
    if (dk_node_is(node, "Dropout") && node->n_input == 3) {
        usage *mode = usage_of(e, node->input[--node->n_input]);
        if (mode)
            mode->readers--;
    }
    if (!dk_node_is(node, "BatchNormalization"))
        return DK_OK;
    for (; node->n_output > 1; node->n_output--) {
        const usage *statistic = usage_of(e, node->output[node->n_output - 1]);
        if (statistic && statistic->readers)
            return dk_fail(DK_ERR_INPUT,
                           "the model reads the statistics of BatchNormalization '%.100s'; "
                           "export it without those outputs",
                           dk_onnx_node_name(node));
    }
    const Onnx__AttributeProto *mode = dk_node_attribute(node, "training_mode");
    DK_TRY(dk_unshare(e->arena, &node->attribute, node->n_attribute * sizeof(void *), 0));
    for (size_t i = 0; i < node->n_attribute; i++)
        if (node->attribute[i] == mode)
            node->attribute[i] = node->attribute[--node->n_attribute];
    return DK_OK;
}

/* NULL unless the call's input may be trained. */
static usage *learnable(const editor *e, const dk_resolved_node *call, size_t input) {
    const dk_parameter_role role = dk_role_of_input(call->node, input);
    if (role == DK_ROLE_COUNT || call->inputs[input] == DK_NO_SYMBOL)
        return NULL;
    usage *read = &e->usages[call->inputs[input]];
    return read->tensor && !(role == DK_ROLE_OPERAND && read->is_literal) ? read : NULL;
}

static bool is_uniform(const Onnx__TensorProto *tensor) {
    size_t count = 0;
    const float *values = dk_tensor_floats(tensor, &count);
    for (size_t i = 1; i < count; i++)
        if (values[i] != values[0])
            return false;
    return true;
}

static dk_status unused_name(editor *e, const char *stem, char **name) {
    const size_t bytes = strlen(stem) + 32;
    DK_TRY(dk_arena_take(e->arena, bytes, 1, name));
    do
        (void)snprintf(*name, bytes, "%s.%zu", stem, ++e->names);
    while (usage_of(e, *name));
    return DK_OK;
}

/* Layers that name one tensor are tied, unless it is all one value: then an exporter merged it. */
static dk_status claim(editor *e, usage *read, char **input) {
    if (read->readers == read->learners && (read->readers == 1 || !is_uniform(read->tensor))) {
        read->is_promoted |= read->is_literal;
        return DK_OK;
    }
    read->readers--;
    read->learners--;
    DK_TRY(unused_name(e, read->tensor->name, input));
    return renamed(e, read->tensor, *input, &e->graph->initializer[e->graph->n_initializer++]);
}

static dk_status separate_parameters(editor *e) {
    const dk_resolved_node *const first = e->original->calls, *const end =
                                                                  first + e->original->call_count;
    for (const dk_resolved_node *call = first; call < end; call++) {
        DK_TRY(follow_constant(e, call));
        DK_TRY(leave_training_mode(e, node_of(e, call)));
        for (size_t i = 0; i < call->node->n_input; i++) {
            usage *read = learnable(e, call, i);
            if (read)
                read->learners++;
        }
    }
    /* Backwards, so that the first reader keeps the name. */
    for (const dk_resolved_node *call = end; call-- > first;)
        for (size_t i = call->node->n_input; i-- > 0;) {
            usage *read = learnable(e, call, i);
            if (read)
                DK_TRY(claim(e, read, &node_of(e, call)->input[i]));
        }
    return DK_OK;
}

static bool is_orphan(const usage *own) {
    return own && own->was_read && !own->readers;
}

static void sweep(const editor *e) {
    Onnx__GraphProto *graph = e->graph;
    size_t kept = 0;
    for (size_t i = 0; i < graph->n_node; i++) {
        Onnx__NodeProto *node = graph->node[i];
        const usage *result = node->n_output ? usage_of(e, node->output[0]) : NULL;
        if (result && result->is_promoted)
            graph->initializer[graph->n_initializer++] = result->tensor;
        else if (!is_orphan(result) || !dk_node_is(node, "Constant"))
            graph->node[kept++] = node;
    }
    graph->n_node = kept;
    kept = 0;
    for (size_t i = 0; i < graph->n_initializer; i++)
        if (!is_orphan(usage_of(e, graph->initializer[i]->name)))
            graph->initializer[kept++] = graph->initializer[i];
    graph->n_initializer = kept;
    kept = 0;
    for (size_t i = 0; i < graph->n_input; i++) {
        const usage *own = usage_of(e, graph->input[i]->name);
        if (!own || !e->original->symbols[own - e->usages].initializer)
            graph->input[kept++] = graph->input[i];
    }
    graph->n_input = kept;
}

dk_status dk_editable_make(const dk_model *original, size_t classes, dk_model *editable) {
    *editable = (dk_model){.arena.limit = EDITABLE_BYTES + original->arena.bytes,
                           .proto = original->proto,
                           .opset = original->opset,
                           .batch = original->batch,
                           .sample = original->sample};
    if (original->scope_count > 1)
        return dk_fail(DK_ERR_INPUT,
                       "If '%.100s' runs in inference only; export the model with fixed shapes",
                       dk_onnx_node_name(original->scopes[1].owner));
    editor e = {.original = original, .arena = &editable->arena};
    DK_TRY(dk_unshare(e.arena, &editable->proto, sizeof *editable->proto, 0));
    DK_TRY(dk_unshare(e.arena, &editable->proto->graph, sizeof *e.graph, 0));
    editable->proto->ir_version =
        DK_MAX(editable->proto->ir_version, FIRST_IR_WITH_FREE_INITIALIZERS);
    e.graph = editable->proto->graph;
    DK_TRY(dk_arena_take_zeros(e.arena, (size_t)original->symbol_count, sizeof(usage), &e.usages));
    DK_TRY(copy_graph(&e));
    DK_TRY(separate_parameters(&e));
    sweep(&e);
    DK_TRY(dk_model_schedule(editable));
    DK_TRY(dk_model_read_ports(editable));
    editable->input = dk_model_find_symbol(editable, original->symbols[original->input].name);
    for (size_t i = 0; i < editable->inputs.count; i++)
        editable->symbols[editable->inputs.symbols[i]].is_setting =
            original->symbols[original->inputs.symbols[i]].is_setting;
    return classes ? dk_editable_replace_head(editable, classes) : DK_OK;
}
