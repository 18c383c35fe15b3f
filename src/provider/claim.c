#include "provider/claim.h"

#include <string.h>

#include "base/memory.h"
#include "linear/cost.h"
#include "provider/candidates.h"

typedef struct working {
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

static bool has_secret_shape(const dk_view *view, const dk_view_node *node) {
    bool secret = view->is_body;
    for (size_t i = 0; i < node->input_count; i++)
        secret |= dk_view_input(view, node, i) && dk_view_input(view, node, i)->secret_shape;
    return secret;
}

static dk_status judge(const dk_view *view, int index, const dk_options *options,
                       const dk_worker_list *workers, dk_claim_node *claim, bool *runnable) {
    const dk_view_node *node = &view->nodes[index];
    dk_candidate candidate;
    DK_TRY(dk_candidate_examine(view, index, &candidate));
    /* A neighbour's shape decides how its partition is batched, so workers would see that too. */
    const bool secret = has_secret_shape(view, node);
    *runnable = candidate.runnable && (!secret || workers->policy.accept_leak);
    claim->leaks = *runnable && secret;
    if (!candidate.is_layer)
        return DK_OK;
    claim->multiplies = dk_conv_multiplies(&candidate.conv) * (double)candidate.items;
    const bool worth = options->offload_all ||
                       dk_worth_offloading(workers, &candidate.conv, candidate.items, false);
    claim->would_leak = worth && !*runnable;
    if (!*runnable)
        claim->why = view->is_body ? "it is under If, Loop or Scan"
                                   : "its shape may depend on the values of the data";
    else if (is_named(options, node))
        claim->why = "the option keep names it";
    else if (dk_view_output(view, node, 0)->magnified)
        claim->why = "what follows it magnifies rounding";
    *runnable &= !claim->why;
    /* Our planner keeps it, in a partition, where the precision guard still sees it. */
    if (!claim->why && claim->ends_model)
        claim->why = "it is the last layer, and one_owner is not set";
    claim->wanted = worth && !claim->why;
    claim->why = worth ? claim->why : NULL;
    return DK_OK;
}

static int producer_of(const dk_view *view, const dk_view_node *node, size_t input) {
    const dk_view_value *value = dk_view_input(view, node, input);
    return value ? value->producer : DK_NONE;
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

/* Joins claimed nodes of one stage that share a value. `holders` has room for each value. */
static void connect(const dk_view *view, const working *nodes, int *holders,
                    dk_claim_node *claims) {
    for (size_t v = 0; v < view->value_count; v++)
        holders[v] = view->values[v].producer;
    for (int i = 0; i < view->node_count; i++) {
        const dk_view_node *node = &view->nodes[i];
        claims[i].partition = nodes[i].claimed ? i : DK_NONE;
        for (size_t j = 0; nodes[i].claimed && j < node->input_count; j++) {
            const dk_view_value *value = dk_view_input(view, node, j);
            if (!value || value->is_constant)
                continue;
            const int sharers[] = {value->producer, holders[node->inputs[j]]};
            for (const int *other = sharers; other < sharers + DK_COUNT(sharers); other++) {
                if (*other == DK_NONE || !nodes[*other].claimed ||
                    nodes[*other].stage != nodes[i].stage)
                    continue;
                const int a = root_of(claims, i), b = root_of(claims, *other);
                claims[DK_MAX(a, b)].partition = DK_MIN(a, b);
            }
            holders[node->inputs[j]] = i;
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
    const bool keeps_last = workers->policy.scheme->shares_secrets && !workers->policy.one_owner &&
                            !options->offload_all;
    for (size_t v = 0; keeps_last && v < view->value_count; v++)
        if (view->values[v].is_output && view->values[v].last_layer != DK_NONE)
            claims[view->values[v].last_layer].ends_model = true;
    for (int i = 0; i < view->node_count; i++)
        DK_TRY(judge(view, i, options, workers, &claims[i], &nodes[i].runnable));
    spread(view, claims, nodes);
    connect(view, nodes, holders, claims);
    drop_idle_partitions(view, nodes, claims);
    return DK_OK;
}
