#include "provider/branches.h"

#include <string.h>

#include "provider/claim.h"
#include "provider/leaks.h"

static dk_fused_node *find_in_branch(const dk_provider *provider, const dk_view_node *node) {
    for (dk_fused_node *fused = provider->nodes; node->ours && fused; fused = fused->next)
        if (fused->partition.in_branch && strcmp(fused->name, node->name) == 0)
            return fused;
    return NULL;
}

void dk_branches_recall_magnified(const dk_provider *provider, const dk_view *view) {
    for (const dk_view_node *node = view->nodes; node < view->nodes + view->node_count; node++) {
        const dk_fused_node *fused = find_in_branch(provider, node);
        for (size_t i = 0; fused && fused->magnifies && i < node->input_count; i++)
            dk_view_input(view, node, i)->magnified = true;
        for (size_t i = 0; i < node->body_count; i++)
            dk_branches_recall_magnified(provider, &node->bodies[i]);
    }
}

/* `magnified` is whether any result of the view is, further on. */
static void judge(dk_provider *provider, const dk_view *view, bool magnified) {
    for (const dk_view_node *node = view->nodes; node < view->nodes + view->node_count; node++) {
        dk_fused_node *fused = find_in_branch(provider, node);
        if (fused) {
            const char *leak = dk_why_traffic_leaks(view, node);
            fused->would_leak = leak && !provider->resources.workers.policy.accept_leak;
            fused->why_kept = fused->would_leak ? leak : magnified ? DK_WHY_MAGNIFIED : NULL;
            fused->partition.offloads = !fused->why_kept;
            provider->leaks |= leak && fused->partition.offloads;
        }
        bool inside = magnified;
        for (size_t i = 0; i < node->output_count; i++)
            inside |= dk_view_output(view, node, i) && dk_view_output(view, node, i)->magnified;
        for (size_t i = 0; i < node->body_count; i++)
            judge(provider, &node->bodies[i], inside);
    }
}

void dk_branches_judge(dk_provider *provider, const dk_view *view) {
    judge(provider, view, false);
}
