#include "audit/observe.h"

#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"

dk_layout dk_input_layout(const dk_conv *conv, size_t items) {
    return (dk_layout){items * (size_t)conv->window.in_h, (size_t)conv->window.in_w,
                       (size_t)conv->in_c, false};
}

void dk_sight(const dk_round *round, const size_t *domains, dk_observation *observation) {
    const dk_policy *policy = &round->layer->policy;
    const size_t shares = dk_round_shares(round);
    *observation =
        (dk_observation){.layout = dk_input_layout(&round->layer->sent, dk_round_items(round)),
                         .modular = round->layer->numbers != DK_NUMBERS_FLOAT,
                         .hidden_k = policy->hidden_weights ? round->k : 0,
                         .secret_count = policy->scheme->layout ? 0 : round->inputs,
                         .share_count = shares,
                         .leakage = round->leakage};
    for (size_t i = 0; i < observation->secret_count; i++)
        observation->secrets[i] = round->clear[i].values;
    for (size_t j = 0; j < shares; j++) {
        dk_seen_share *share = &observation->shares[j];
        *share = (dk_seen_share){.values = round->shares[j].request, .domain = domains[j]};
        for (size_t m = 0; dk_policy_is_noisy(policy) && m < policy->collusion; m++) {
            const double weight = round->mixing[j * shares + round->inputs + m];
            share->mean += weight * policy->mu;
            share->deviation = hypot(share->deviation, weight * policy->sigma);
        }
    }
}

void dk_audit_count_held(dk_audit *audit, const dk_observation *observation) {
    size_t held[DK_MAX_WORKERS] = {0};
    for (size_t j = 0; j < observation->share_count; j++) {
        const size_t count = ++held[observation->shares[j].domain];
        audit->most_held = DK_MAX(audit->most_held, count);
    }
}

static bool only_rearranges_the_input(const dk_graph *graph, int value) {
    for (int i = graph->node_count - 1; i >= 0; i--) {
        const dk_node *node = &graph->nodes[i];
        if (node->output == value && (node->op == DK_OP_PERMUTE || node->op == DK_OP_RESHAPE))
            value = node->inputs[0];
    }
    return value == graph->input;
}

void dk_audit_aim(dk_audit *audit, const dk_graph *graph, const dk_node *node) {
    dk_exposure *exposure = &audit->exposure;
    dk_text_append(exposure->shares.layer, sizeof exposure->shares.layer, "%s", node->name);
    exposure->is_input = only_rearranges_the_input(graph, node->inputs[0]);
    exposure->secrets_per_sample = node->linear.items;
    exposure->attack.collusion = audit->policy.scheme->mixes ? audit->policy.collusion : 0;
}

dk_status dk_audit_try_solve(dk_audit *audit, size_t layer, const dk_round *round) {
    if (!audit->policy.scheme->pad_equations || audit->solve.guessed)
        return DK_OK;
    audit->solved_layer = layer;
    return dk_solve_for_secret(round, &audit->solve);
}

dk_status dk_gallery_add(dk_gallery *gallery, const dk_observation *observation, size_t most) {
    for (size_t j = 0; j < observation->share_count && gallery->count < most; j++) {
        dk_share_picture *shown = &gallery->shares[gallery->count++];
        shown->domain = observation->shares[j].domain;
        DK_TRY(dk_attack_draw_share(observation, j, &shown->picture));
    }
    return DK_OK;
}

dk_status dk_audit_expose(dk_audit *audit, const dk_observation *observation, size_t first) {
    dk_exposure *exposure = &audit->exposure;
    if (first + observation->secret_count > DK_AUDIT_MOST_SECRETS)
        return DK_OK;
    for (size_t i = first; i < first + observation->secret_count; i++)
        exposure->recoveries[i].wants_pictures = i < DK_AUDIT_PICTURES;
    exposure->recovery_count = DK_MAX(exposure->recovery_count, first + observation->secret_count);
    if (first < audit->policy.k)
        DK_TRY(dk_gallery_add(&exposure->shares, observation, DK_AUDIT_SHARE_PICTURES));
    return dk_attack_run(&exposure->attack, observation, exposure->recoveries + first);
}

dk_status dk_audit_draw_input(dk_audit *audit, size_t index, const float *sample) {
    const size_t count = dk_shape_elements(&audit->request.sample);
    double *values = dk_alloc(count, sizeof *values);
    if (!values)
        return dk_fail_memory();
    for (size_t at = 0; at < count; at++)
        values[at] = sample[at];
    const dk_status status =
        dk_picture_draw(&audit->inputs[index], values, dk_layout_of(&audit->request.sample),
                        dk_range_of(values, count));
    dk_free_secret(values, count * sizeof *values);
    return status;
}

static void forget(dk_text_list *list) {
    while (list->count > 0)
        free(list->items[--list->count]);
}

dk_status dk_drill_options(const dk_options *audited, const dk_worker_list *worker_list,
                           dk_options **options) {
    DK_TRY(dk_options_copy(audited, options));
    dk_options *made = *options;
    made->policy = worker_list->policy;
    made->local_workers =
        DK_MIN(worker_list->domains,
               dk_policy_domains_wanted(&worker_list->policy, worker_list->policy.k));
    made->notice = NULL;
    forget(&made->workers);
    forget(&made->drills);
    free(made->record);
    made->record = NULL;
    return DK_OK;
}
