#include "provider/claim.h"

#include <string.h>

#include "base/memory.h"
#include "linear/cost.h"
#include "provider/candidates.h"
#include "provider/leaks.h"

typedef struct working {
    dk_candidate candidate;
    bool runnable, claimed;
    /* How often the provider changes on the way to the node. Nodes of one stage have no path
     * between them through another, so ONNX Runtime can run them as one. */
    int stage;
    bool has_wanted_layer; /* of a partition's first node */
} working;

bool dk_names_node(const char *keep, const dk_view_node *node) {
    const size_t length = strlen(keep);
    return strncmp(keep, node->name, length) == 0 &&
           (!node->name[length] || strncmp(node->name + length, "/MatMulAddFusion", 16) == 0);
}

static bool is_named(const dk_options *options, const dk_view_node *node) {
    for (size_t i = 0; i < options->keep.count; i++)
        if (dk_names_node(options->keep.items[i], node))
            return true;
    return false;
}

bool dk_keeps_last_layers(const dk_options *options, const dk_policy *policy) {
    return policy->scheme->shares_secrets && !policy->one_owner && !options->offload_all;
}

static void judge(const dk_view *view, const dk_view_node *node, const dk_options *options,
                  const dk_policy *policy, dk_claim_node *claim, working *state) {
    const dk_candidate *candidate = &state->candidate;
    /* A neighbour's shape decides how its partition is batched, so workers would see that too. */
    const char *leak = dk_why_traffic_leaks(view, node);
    state->runnable = candidate->runnable && (!leak || policy->accept_leak);
    claim->leaks = state->runnable && leak;
    if (!candidate->is_layer) {
        claim->multiplies = dk_foreign_multiplies(view, node);
        claim->why = claim->multiplies > 0
                         ? "its weights are quantised or fused in a way that we do not take"
                         : NULL;
        return;
    }
    claim->multiplies = dk_conv_multiplies(&candidate->conv) * (double)candidate->items;
    claim->ends_model = dk_view_output(view, node, 0)->shown;
    claim->would_leak = !state->runnable;
    if (!state->runnable)
        claim->why = leak;
    else if (is_named(options, node))
        claim->why = "the option keep names it";
    else if (dk_view_output(view, node, 0)->magnified)
        claim->why = DK_WHY_MAGNIFIED;
    state->runnable &= !claim->why;
    /* Our planner keeps it, in a partition, where the precision guard still sees it. */
    if (!claim->why && claim->ends_model && dk_keeps_last_layers(options, policy))
        claim->why = "it is the last layer, and one_owner is not set";
}

/* Products of one input go to the workers as one, so they are worth what that one is. */
static dk_conv joined_with_siblings(const dk_view *view, const dk_claim_node *claims,
                                    const working *nodes, int index) {
    const int input = view->nodes[index].inputs[0];
    dk_conv conv = nodes[index].candidate.conv;
    if (!nodes[index].candidate.is_product || view->values[input].readers == 1)
        return conv;
    for (int i = 0; i < view->node_count; i++) {
        const dk_conv *other = &nodes[i].candidate.conv;
        if (i != index && nodes[i].candidate.is_product && view->nodes[i].inputs[0] == input &&
            !claims[i].why && other->out_c < INT32_MAX / conv.in_c - conv.out_c)
            conv.out_c += other->out_c;
    }
    return conv;
}

static void weigh(const dk_view *view, const dk_options *options, const dk_worker_list *workers,
                  dk_claim_node *claims, working *nodes) {
    for (int i = 0; i < view->node_count; i++) {
        if (!nodes[i].candidate.is_layer)
            continue;
        const dk_conv conv = joined_with_siblings(view, claims, nodes, i);
        claims[i].wanted = options->offload_all ||
                           dk_worth_offloading(workers, &conv, nodes[i].candidate.items, false);
    }
    for (int i = 0; i < view->node_count; i++) {
        if (!nodes[i].candidate.is_layer)
            continue;
        claims[i].would_leak &= claims[i].wanted;
        claims[i].why = claims[i].wanted ? claims[i].why : NULL;
        claims[i].wanted &= !claims[i].why;
        /* We would keep it as float32, where ONNX Runtime reads fewer bytes. */
        nodes[i].runnable &= claims[i].wanted || !nodes[i].candidate.is_compact;
    }
}

static int producer_of(const dk_view *view, const dk_view_node *node, size_t input) {
    const dk_view_value *value = dk_view_input(view, node, input);
    return value && !value->is_constant ? value->producer : DK_NONE;
}

/* Takes the wanted layers, and all that follows them for as long as we can run it. */
static void spread(const dk_view *view, const dk_claim_node *claims, working *nodes) {
    for (int i = 0; i < view->node_count; i++) {
        /* Exporters fold a batch into rows before Gemm. From before that, we still see samples. */
        const int before = claims[i].wanted ? producer_of(view, &view->nodes[i], 0) : DK_NONE;
        if (before != DK_NONE && dk_view_is(&view->nodes[before], "Reshape"))
            nodes[before].claimed = nodes[before].runnable;
    }
    for (int i = 0; i < view->node_count; i++) {
        const dk_view_node *node = &view->nodes[i];
        nodes[i].claimed |= claims[i].wanted;
        for (size_t j = 0; j < node->read_count; j++) {
            const int producer = producer_of(view, node, j);
            nodes[i].claimed |= nodes[i].runnable && producer != DK_NONE && nodes[producer].claimed;
        }
        for (size_t j = 0; j < node->read_count; j++) {
            const int producer = producer_of(view, node, j);
            if (producer != DK_NONE)
                nodes[i].stage =
                    DK_MAX(nodes[i].stage,
                           nodes[producer].stage + (nodes[producer].claimed != nodes[i].claimed));
        }
    }
}

static int root_of(dk_claim_node *claims, int node) {
    while (claims[node].partition != node)
        node = claims[node].partition = claims[claims[node].partition].partition;
    return node;
}

static void join(dk_claim_node *claims, int one, int other) {
    const int a = root_of(claims, one), b = root_of(claims, other);
    claims[DK_MAX(a, b)].partition = DK_MIN(a, b);
}

/* Joins claimed nodes of one stage that share a value. `holders` has room for each value. */
static void connect(const dk_view *view, working *nodes, int *holders, dk_claim_node *claims) {
    for (size_t v = 0; v < view->value_count; v++)
        holders[v] = view->values[v].producer;
    for (int i = 0; i < view->node_count; i++) {
        const dk_view_node *node = &view->nodes[i];
        claims[i].partition = i;
        for (size_t j = 0; nodes[i].claimed && j < node->input_count; j++) {
            const dk_view_value *value = dk_view_input(view, node, j);
            if (value && value->is_transposed) {
                nodes[value->producer].claimed = true;
                join(claims, i, value->producer);
            }
            if (!value || value->is_constant)
                continue;
            int *holder = &holders[node->inputs[j]];
            const int sharers[] = {value->producer, *holder};
            for (const int *other = sharers; other < sharers + DK_COUNT(sharers); other++)
                if (*other != DK_NONE && nodes[*other].claimed &&
                    nodes[*other].stage == nodes[i].stage)
                    join(claims, i, *other);
            /* Layers on one input must find each other, whatever reads it between them. */
            if (*holder == value->producer || !claims[*holder].wanted)
                *holder = i;
        }
    }
}

static void drop_idle_partitions(const dk_view *view, working *nodes, dk_claim_node *claims) {
    for (int i = 0; i < view->node_count; i++)
        if (nodes[i].claimed) {
            claims[i].partition = root_of(claims, i);
            nodes[claims[i].partition].has_wanted_layer |= claims[i].wanted;
        }
    for (int i = 0; i < view->node_count; i++)
        if (!nodes[i].claimed || !nodes[claims[i].partition].has_wanted_layer) {
            claims[i].partition = DK_NONE;
            claims[i].leaks = false;
        }
}

dk_status dk_claim(const dk_view *view, const dk_options *options, const dk_worker_list *workers,
                   dk_claim_node *claims) {
    DK_AUTO_FREE working *nodes = NULL;
    DK_AUTO_FREE int *holders = dk_alloc(view->value_count + 1, sizeof *holders);
    if (!holders || !dk_reserve(&nodes, &(size_t){0}, (size_t)view->node_count + 1, sizeof *nodes))
        return dk_fail_memory();
    for (int i = 0; i < view->node_count; i++)
        claims[i] = (dk_claim_node){.partition = DK_NONE};
    if (!dk_scheme_offloads(workers->policy.scheme))
        return DK_OK;
    for (int i = 0; i < view->node_count; i++) {
        DK_TRY(dk_candidate_examine(view, i, &nodes[i].candidate));
        judge(view, &view->nodes[i], options, &workers->policy, &claims[i], &nodes[i]);
    }
    weigh(view, options, workers, claims, nodes);
    spread(view, claims, nodes);
    connect(view, nodes, holders, claims);
    drop_idle_partitions(view, nodes, claims);
    return DK_OK;
}
