/* Replaces each call of one of the model's own functions by a copy of its body. */
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "model/model.h"

#define MAX_DEPTH 64
#define MAX_FUNCTIONS 10000
#define FIELD_OF_DEFAULTS 11 /* FunctionProto.attribute_proto, which is newer than our schema */

typedef struct inliner {
    dk_model *model;
    Onnx__FunctionProto **functions; /* sorted */
    size_t visits;
} inliner;

typedef struct node_list {
    Onnx__NodeProto **nodes;
    size_t count, capacity;
} node_list;

/* One call of a function. */
typedef struct frame {
    const Onnx__NodeProto *call;
    const Onnx__FunctionProto *function;
    size_t number;
} frame;

static int compare_functions(const void *left, const void *right) {
    const Onnx__FunctionProto *a = *(Onnx__FunctionProto *const *)left;
    const Onnx__FunctionProto *b = *(Onnx__FunctionProto *const *)right;
    const int order = strcmp(dk_onnx_text(a->name), dk_onnx_text(b->name));
    return order ? order : strcmp(dk_onnx_text(a->domain), dk_onnx_text(b->domain));
}

static dk_status copy_of(inliner *in, const void *from, size_t bytes, void *address) {
    void *copy = NULL;
    DK_TRY(dk_arena_take(&in->model->arena, bytes, 1, &copy));
    if (bytes)
        memcpy(copy, from, bytes);
    memcpy(address, &copy, sizeof copy);
    return DK_OK;
}

static dk_status rename_tensor(inliner *in, const frame *f, char **name) {
    if (!**name)
        return DK_OK;
    for (size_t i = 0; i < f->function->n_input; i++)
        if (strcmp(*name, f->function->input[i]) == 0) {
            *name = i < f->call->n_input ? f->call->input[i] : *name + strlen(*name);
            return DK_OK;
        }
    for (size_t i = 0; i < DK_MIN(f->function->n_output, f->call->n_output); i++)
        if (*f->call->output[i] && strcmp(*name, f->function->output[i]) == 0) {
            *name = f->call->output[i];
            return DK_OK;
        }
    const char *local = *name;
    const size_t bytes = strlen(local) + 80;
    DK_TRY(dk_arena_take(&in->model->arena, bytes, 1, name));
    (void)snprintf(*name, bytes, "%.50s#%zu/%s", dk_onnx_text(f->function->name), f->number, local);
    return DK_OK;
}

static dk_status rename_tensors(inliner *in, const frame *f, char ***names, size_t count) {
    DK_TRY(copy_of(in, *names, count * sizeof **names, names));
    for (size_t i = 0; i < count; i++)
        DK_TRY(rename_tensor(in, f, &(*names)[i]));
    return DK_OK;
}

static dk_status find_default(inliner *in, const Onnx__FunctionProto *function, const char *name,
                              const Onnx__AttributeProto **found) {
    *found = NULL;
    for (size_t i = 0; !*found && i < function->base.n_unknown_fields; i++) {
        const ProtobufCMessageUnknownField *field = &function->base.unknown_fields[i];
        if (field->tag != FIELD_OF_DEFAULTS ||
            field->wire_type != PROTOBUF_C_WIRE_TYPE_LENGTH_PREFIXED ||
            !memmem(field->data, field->len, name, strlen(name)))
            continue;
        size_t prefix = 1; /* the length, as a varint */
        while (prefix < field->len && field->data[prefix - 1] & 0x80)
            prefix++;
        DK_TRY(dk_model_unpack(in->model, &onnx__attribute_proto__descriptor, field->data + prefix,
                               field->len - prefix, found));
        if (!*found)
            return dk_fail(DK_ERR_INPUT, "the function %.50s is damaged",
                           dk_onnx_text(function->name));
        *found = strcmp(dk_onnx_text((*found)->name), name) == 0 ? *found : NULL;
    }
    /* Where the system's schema is newer, the field is a known one. */
    const ProtobufCFieldDescriptor *known =
        protobuf_c_message_descriptor_get_field(function->base.descriptor, FIELD_OF_DEFAULTS);
    if (known) {
        Onnx__NodeProto defaults = {0};
        memcpy(&defaults.n_attribute, (const char *)function + known->quantifier_offset,
               sizeof(size_t));
        memcpy(&defaults.attribute, (const char *)function + known->offset, sizeof(void *));
        *found = dk_onnx_attribute(&defaults, name);
    }
    return DK_OK;
}

static dk_status bind_attributes(inliner *in, const frame *f, Onnx__NodeProto *node) {
    Onnx__AttributeProto *const *written = node->attribute;
    const size_t count = node->n_attribute;
    DK_TRY(dk_arena_take(&in->model->arena, count, sizeof(void *), &node->attribute));
    node->n_attribute = 0;
    for (size_t i = 0; i < count; i++) {
        const char *reference = dk_onnx_text(written[i]->ref_attr_name);
        const Onnx__AttributeProto *given =
            *reference ? dk_onnx_attribute(f->call, reference) : written[i];
        if (!given)
            DK_TRY(find_default(in, f->function, reference, &given));
        if (!given)
            continue;
        DK_TRY(copy_of(in, given, sizeof *given, &node->attribute[node->n_attribute]));
        node->attribute[node->n_attribute++]->name = written[i]->name;
    }
    return DK_OK;
}

static dk_status rename_graph(inliner *in, const frame *f, Onnx__GraphProto *graph) {
    DK_TRY(copy_of(in, graph->output, graph->n_output * sizeof(void *), &graph->output));
    for (size_t i = 0; i < graph->n_output; i++) {
        DK_TRY(copy_of(in, graph->output[i], sizeof **graph->output, &graph->output[i]));
        if (graph->output[i]->name)
            DK_TRY(rename_tensor(in, f, &graph->output[i]->name));
    }
    DK_TRY(copy_of(in, graph->initializer, graph->n_initializer * sizeof(void *),
                   &graph->initializer));
    for (size_t i = 0; i < graph->n_initializer; i++) {
        DK_TRY(copy_of(in, graph->initializer[i], sizeof **graph->initializer,
                       &graph->initializer[i]));
        if (graph->initializer[i]->name)
            DK_TRY(rename_tensor(in, f, &graph->initializer[i]->name));
    }
    return DK_OK;
}

/* NOLINTBEGIN(misc-no-recursion): at most MAX_DEPTH deep */
static dk_status inline_graph(inliner *in, const frame *f, Onnx__GraphProto *graph, int depth);

/* `f` is the call whose body the node is written in, or NULL. */
static dk_status add_node(inliner *in, const frame *f, Onnx__NodeProto *node, int depth,
                          node_list *list) {
    if (++in->visits > DK_MAX_NODES || depth > MAX_DEPTH)
        return dk_fail(DK_ERR_INPUT, "the model's functions expand past %d nodes or %d levels",
                       DK_MAX_NODES, MAX_DEPTH);
    if (f) {
        DK_TRY(copy_of(in, node, sizeof *node, &node));
        node->name = NULL; /* that of its output is unique */
        DK_TRY(rename_tensors(in, f, &node->input, node->n_input));
        DK_TRY(rename_tensors(in, f, &node->output, node->n_output));
        DK_TRY(bind_attributes(in, f, node));
    }
    const Onnx__FunctionProto *key =
        &(Onnx__FunctionProto){.name = node->op_type, .domain = node->domain};
    Onnx__FunctionProto *const *found = bsearch(&key, in->functions, in->model->proto->n_functions,
                                                sizeof(void *), compare_functions);
    if (found) {
        const frame inner = {node, *found, in->visits};
        for (size_t i = 0; i < inner.function->n_node; i++)
            DK_TRY(add_node(in, &inner, inner.function->node[i], depth + 1, list));
        return DK_OK;
    }
    for (size_t i = 0; i < node->n_attribute; i++) {
        Onnx__GraphProto **graph = &node->attribute[i]->g;
        if (!*graph)
            continue;
        DK_TRY(copy_of(in, *graph, sizeof **graph, graph));
        DK_TRY(inline_graph(in, f, *graph, depth + 1));
    }
    if (!dk_reserve(&list->nodes, &list->capacity, list->count + 1, sizeof(void *)))
        return dk_fail_memory();
    list->nodes[list->count++] = node;
    return DK_OK;
}

static dk_status inline_graph(inliner *in, const frame *f, Onnx__GraphProto *graph, int depth) {
    node_list list = {0};
    dk_status status = f ? rename_graph(in, f, graph) : DK_OK;
    for (size_t i = 0; status == DK_OK && i < graph->n_node; i++)
        status = add_node(in, f, graph->node[i], depth, &list);
    if (status == DK_OK)
        status = copy_of(in, list.nodes, list.count * sizeof(void *), &graph->node);
    graph->n_node = status == DK_OK ? list.count : 0;
    free(list.nodes);
    return status;
}
/* NOLINTEND(misc-no-recursion) */

static dk_status inline_all(inliner *in) {
    const Onnx__ModelProto *proto = in->model->proto;
    if (proto->n_functions > MAX_FUNCTIONS)
        return dk_fail(DK_ERR_INPUT, "the model is past the limit of %d functions", MAX_FUNCTIONS);
    DK_TRY(copy_of(in, proto->functions, proto->n_functions * sizeof(void *), &in->functions));
    qsort(in->functions, proto->n_functions, sizeof(void *), compare_functions);
    for (size_t i = 1; i < proto->n_functions; i++)
        if (compare_functions(&in->functions[i - 1], &in->functions[i]) == 0)
            return dk_fail(DK_ERR_INPUT,
                           "the function %.50s is overloaded; inline it with onnx.inliner",
                           dk_onnx_text(in->functions[i]->name));
    return inline_graph(in, NULL, proto->graph, 0);
}

dk_status dk_model_inline_functions(dk_model *model) {
    return model->proto->n_functions ? inline_all(&(inliner){.model = model}) : DK_OK;
}
