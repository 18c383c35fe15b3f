#include "train/indices.h"

#include "base/memory.h"
#include "ops/node.h"

#define LINE_FLOATS (DK_ALIGNMENT / sizeof(float))

typedef struct dk_checked_value {
    bool known;  /* without any weight */
    bool needed; /* so it has a place in the workspace */
    size_t offset;
} dk_checked_value;

static bool is_known(const dk_index_check *check, int index) {
    const dk_node *node = &check->model->graph->nodes[index];
    const dk_learner *learner = &check->model->learners[index];
    bool known = node->op != DK_OP_LINEAR && learner->kind == DK_LEARNER_PLAIN;
    for (dk_parameter_role role = 0; role < DK_ROLE_COUNT; role++)
        known &= learner->parameters[role] == DK_NO_PARAMETER;
    for (int i = 0; i < node->input_count; i++)
        known &= check->values[node->inputs[i]].known;
    return known;
}

/* Its indices can be judged without its table. */
static bool looks_up(const dk_index_check *check, const dk_node *node) {
    return (node->op == DK_OP_GATHER || node->op == DK_OP_PICK) &&
           check->values[node->inputs[1]].known;
}

dk_status dk_index_check_plan(const dk_trainable *model, dk_index_check *check) {
    const dk_graph *graph = model->graph;
    *check = (dk_index_check){model, calloc((size_t)graph->value_count, sizeof *check->values), 0};
    dk_checked_value *values = check->values;
    if (!values)
        return dk_fail_memory();
    for (int i = 0; i < graph->value_count; i++)
        values[i].known = graph->values[i].constant != NULL;
    for (size_t i = 0; i < graph->input_count; i++)
        if (graph->inputs[i].value != DK_NO_VALUE)
            values[graph->inputs[i].value] = (dk_checked_value){.known = true, .needed = true};
    for (int n = 0; n < graph->node_count; n++)
        values[graph->nodes[n].output].known = is_known(check, n);
    for (int n = graph->node_count; n-- > 0;) {
        const dk_node *node = &graph->nodes[n];
        dk_checked_value *output = &values[node->output];
        if (looks_up(check, node))
            values[node->inputs[1]].needed = true;
        else
            output->needed |= output->known && node->bad_value_error;
        for (int i = 0; output->needed && i < node->input_count; i++)
            values[node->inputs[i]].needed = true;
    }
    for (int i = 0; i < graph->value_count; i++)
        if (values[i].needed && !graph->values[i].constant) {
            values[i].offset = check->floats;
            check->floats += dk_round_up(dk_shape_elements(&graph->values[i].shape), LINE_FLOATS);
        }
    return DK_OK;
}

float *dk_index_check_place(const dk_index_check *check, float *workspace, int value) {
    return value == DK_NO_VALUE ? NULL : workspace + check->values[value].offset;
}

static const float *address_of(const dk_index_check *check, float *workspace, int value) {
    const float *constant = check->model->graph->values[value].constant;
    return constant ? constant : dk_index_check_place(check, workspace, value);
}

/* ONNX counts a negative index from the end. In an embedding it is a mistake, as in PyTorch. */
static dk_status check_indices(const dk_index_check *check, const dk_node *node, float *workspace,
                               bool discreet) {
    const dk_value *values = check->model->graph->values;
    const bool is_embedding = values[node->inputs[0]].constant && !values[node->inputs[1]].constant;
    const double length = (double)node->gather.length, least = is_embedding ? 0 : -length;
    const float *indices = address_of(check, workspace, node->inputs[1]), *bad = NULL;
    for (size_t i = dk_shape_elements(&values[node->inputs[1]].shape); i-- > 0;)
        bad = indices[i] >= least && indices[i] < length ? bad : &indices[i];
    if (!bad)
        return DK_OK;
    dk_set_error("%s", node->bad_value_error ? node->bad_value_error : "an index is out of range");
    if (!discreet)
        dk_set_error("%s (%.0f)", dk_last_error(), *bad);
    return dk_fail(DK_ERR_INPUT, "%s; for token ids, use the model's own tokenizer",
                   dk_last_error());
}

static dk_status run_node(const dk_index_check *check, const dk_node *node, float *workspace) {
    DK_AUTO_FREE const float **inputs = dk_alloc((size_t)node->input_count, sizeof *inputs);
    if (!inputs)
        return dk_fail_memory();
    for (int i = 0; i < node->input_count; i++)
        inputs[i] = address_of(check, workspace, node->inputs[i]);
    return dk_node_forward(check->model->graph, node, inputs,
                           dk_index_check_place(check, workspace, node->output))
               ? DK_OK
               : dk_fail(DK_ERR_INPUT, "%s", node->bad_value_error);
}

dk_status dk_index_check_run(const dk_index_check *check, float *workspace, bool discreet) {
    const dk_graph *graph = check->model->graph;
    for (const dk_node *node = graph->nodes; node < graph->nodes + graph->node_count; node++) {
        if (looks_up(check, node))
            DK_TRY(check_indices(check, node, workspace, discreet));
        if (check->values[node->output].needed)
            DK_TRY(run_node(check, node, workspace));
    }
    return DK_OK;
}
