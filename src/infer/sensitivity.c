#include "infer/sensitivity.h"

#include "base/memory.h"
#include "infer/cancellation.h"

static bool has_power_below_one(const dk_graph *graph, const dk_node *node) {
    const dk_value *exponent = &graph->values[node->inputs[1]];
    for (size_t i = 0; exponent->constant && i < dk_shape_elements(&exponent->shape); i++)
        if (exponent->constant[i] < 1)
            return true;
    return !exponent->constant;
}

static bool activation_magnifies(const dk_node *node) {
    const dk_activation_kind kind = node->activation.kind;
    return kind == DK_ACT_LOG || kind == DK_ACT_SQRT || kind == DK_ACT_RECIPROCAL;
}

static bool magnifies_input(const dk_graph *graph, const dk_node *node, int input) {
    /* A small error flips a result by a whole step, and more flip in each quantised layer after. */
    if (node->op == DK_OP_FORMULA)
        return node->formula->kind == DK_FORMULA_QUANTISE;
    if (node->op != DK_OP_BINARY)
        return false;
    return input == 1 ? node->binary == DK_BINARY_DIVIDE
                      : node->binary == DK_BINARY_POWER && has_power_below_one(graph, node);
}

/* A filter bank: small results come of small inputs. Weights of both signs mix large ones in. */
static dk_status has_one_sign(const dk_node *node, bool *one_sign) {
    const dk_conv *conv = &node->linear.conv;
    *one_sign = true;
    for (size_t o = 0; *one_sign && o < (size_t)conv->out_c; o++) {
        const float *row = NULL;
        DK_AUTO_FREE float *copy = NULL;
        DK_TRY(dk_linear_weights(node, o, 1, &row, &copy));
        for (size_t i = 0; i < dk_conv_terms(conv); i++)
            *one_sign &= row[i] >= 0;
    }
    return DK_OK;
}

/* Whether a small result of the node is made of small inputs. */
static bool passes_smallness(const dk_node *node) {
    switch (node->activation.kind) {
    case DK_ACT_SIGMOID:
    case DK_ACT_EXP:
    case DK_ACT_SOFTPLUS:
        return false;
    default:
        break;
    }
    if (node->op == DK_OP_REDUCE)
        return node->reduce.kind == DK_REDUCE_MIN || node->reduce.axis.length <= DK_SHORT_SUM;
    return node->op != DK_OP_NORM && node->op != DK_OP_SOFTMAX && node->op != DK_OP_ATTENTION;
}

dk_status dk_find_magnified(dk_schedule *schedule) {
    const dk_graph *graph = schedule->graph;
    DK_AUTO_FREE bool *magnified = NULL;
    if (!dk_reserve(&magnified, &(size_t){0}, (size_t)graph->value_count + 1, sizeof *magnified))
        return dk_fail_memory();
    for (int i = graph->node_count - 1; i >= 0; i--) {
        const dk_node *node = &graph->nodes[i];
        bool passes =
            activation_magnifies(node) || (magnified[node->output] && passes_smallness(node));
        schedule->steps[i].magnified = passes;
        if (passes && node->op == DK_OP_LINEAR && node->input_count > 1)
            magnified[node->inputs[1]] = true;
        if (passes && node->op == DK_OP_LINEAR)
            DK_TRY(has_one_sign(node, &passes));
        for (int j = 0; j < node->input_count; j++)
            magnified[node->inputs[j]] |= passes || magnifies_input(graph, node, j);
    }
    return DK_OK;
}

static bool keeps_channels(const dk_node *node) {
    return node->op == DK_OP_RESHAPE || node->op == DK_OP_POOL || node->op == DK_OP_ACTIVATION;
}

static bool clips_at_zero(const dk_node *node) {
    return node->activation.kind == DK_ACT_CLIP && node->activation.alpha >= 0 &&
           node->activation.beta >= 0;
}

static bool keeps_signs(const dk_node *node) {
    return node->op == DK_OP_RESHAPE || node->op == DK_OP_PERMUTE || node->op == DK_OP_POOL;
}

typedef struct origin {
    bool rounded; /* the value depends on an offloaded layer */
    bool feeds_a_layer;
    bool nonnegative;
    dk_step *writer;            /* the offloaded layer whose channels it has, or NULL */
    const dk_norm_params *norm; /* that it is, or is some rows of */
} origin;

dk_status dk_follow_rounding(dk_schedule *schedule) {
    const dk_graph *graph = schedule->graph;
    DK_AUTO_FREE origin *origins = NULL;
    if (!dk_reserve(&origins, &(size_t){0}, (size_t)graph->value_count + 1, sizeof *origins))
        return dk_fail_memory();
    for (int i = 0; i < graph->node_count; i++) {
        dk_step *step = &schedule->steps[i];
        const dk_node *node = step->node;
        origin *made = &origins[node->output];
        for (int j = 0; j < node->input_count; j++)
            made->rounded |= origins[node->inputs[j]].rounded;
        step->watched = made->rounded && dk_can_cancel(node);
        dk_step *writer = node->input_count ? origins[node->inputs[0]].writer : NULL;
        if (node->op == DK_OP_LINEAR && writer && !writer->next_layer &&
            writer->node->linear.conv.out_c == node->linear.conv.in_c)
            writer->next_layer = i;
        if (step->place == DK_PLACE_WORKERS)
            *made = (origin){.rounded = true, .writer = step};
        else if (keeps_channels(node))
            made->writer = writer;
        const dk_norm_params *norm = node->input_count ? origins[node->inputs[0]].norm : NULL;
        if (node->op == DK_OP_NORM && node->norm.scale)
            made->norm = &node->norm;
        else if (node->op == DK_OP_RESHAPE || node->op == DK_OP_PERMUTE || node->op == DK_OP_GATHER)
            made->norm = norm;
        else if (node->op == DK_OP_LINEAR && norm && norm->length == (size_t)node->linear.conv.in_c)
            step->source = norm;
        step->nonnegative = node->input_count && origins[node->inputs[0]].nonnegative;
        made->nonnegative = clips_at_zero(node) || (step->nonnegative && keeps_signs(node));
    }
    for (int i = graph->node_count - 1; i >= 0; i--) {
        const dk_node *node = &graph->nodes[i];
        schedule->steps[i].last = !origins[node->output].feeds_a_layer;
        for (int j = 0; j < node->input_count; j++)
            origins[node->inputs[j]].feeds_a_layer |=
                !schedule->steps[i].last || (node->op == DK_OP_LINEAR && j == 0);
    }
    return DK_OK;
}
