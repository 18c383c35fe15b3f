#include "audit/verdict.h"

#include "base/memory.h"
#include "base/text.h"

#define SAY(finding, ...) dk_text_append((finding)->text, sizeof(finding)->text, __VA_ARGS__)

const char *const dk_lie_names[] = {"one element changed", "swapped weights", "a replayed answer",
                                    "a corrupted weight gradient"};
const char *const dk_product_names[] = {"forward", "input gradient", "weight gradient"};
const char *const dk_lie_fate_names[] = {"caught", "missed", "no effect"};

static const char *plural(size_t count) {
    return count == 1 ? "" : "s";
}

static dk_finding *add(dk_verdict *verdict, const char *topic, dk_grade grade) {
    dk_finding *finding = &verdict->findings[verdict->finding_count++];
    *finding = (dk_finding){.topic = topic, .grade = grade};
    return finding;
}

static dk_finding *add_test(dk_verdict *verdict, const char *topic, bool leaks) {
    verdict->leaks |= leaks;
    return add(verdict, topic, leaks ? DK_GRADE_BAD : DK_GRADE_GOOD);
}

static void describe_setting(const dk_audit *audit, dk_verdict *verdict) {
    const dk_policy *policy = &audit->policy;
    const size_t domains = (size_t)json_integer_value(json_object_get(audit->report, "domains"));
    char *text = verdict->setting;
    const size_t room = sizeof verdict->setting;
    dk_text_append(text, room, "scheme %s", policy->scheme->name);
    if (policy->scheme->mixes)
        dk_text_append(text, room, ", K = %zu, M = %zu", policy->k, policy->collusion);
    if (policy->scheme->shares_secrets)
        dk_text_append(text, room, "%s%s", policy->isolate ? ", samples isolated" : "",
                       policy->one_owner ? ", one owner" : "");
    if (dk_policy_is_noisy(policy))
        dk_text_append(text, room, ", sigma %g", policy->sigma);
    if (audit->layer_count)
        dk_text_append(text, room, ", %zu domain%s, check %s", domains, plural(domains),
                       dk_verify_names[policy->verify]);
    if (audit->step && dk_scheme_offloads(policy->scheme))
        dk_text_append(text, room, ", %s weights", dk_policy_weights_name(policy));
    if (audit->step)
        dk_text_append(text, room, ", one training step on %zu sample%s", audit->step->labels.count,
                       plural(audit->step->labels.count));
    else if (audit->request.count < audit->request.given)
        dk_text_append(text, room, ", the first %zu of %zu inputs", audit->request.count,
                       audit->request.given);
    else
        dk_text_append(text, room, ", %zu input%s", audit->request.count,
                       plural(audit->request.count));
}

static void judge_design(const dk_audit *audit, dk_verdict *verdict) {
    const bool promised = json_is_true(json_object_get(audit->report, "private"));
    SAY(add_test(verdict, "By design", !promised), "%s",
        json_string_value(json_object_get(audit->report, "exposure")));
    if (audit->layer_count && audit->policy.scheme->mixes)
        SAY(add_test(verdict, "Shares", audit->most_held > 1),
            "%s domain held %s%zu share%s of a virtual batch", audit->most_held > 1 ? "one" : "no",
            audit->most_held > 1 ? "" : "more than ", audit->most_held, plural(audit->most_held));
}

static void judge_exposure(const dk_exposure *exposure, dk_verdict *verdict) {
    const double threshold = dk_attack_threshold(&exposure->attack);
    size_t measured = 0;
    size_t above = 0;
    double least = 1;
    double most = 0;
    for (size_t i = 0; i < exposure->recovery_count; i++) {
        const dk_recovery *recovery = &exposure->recoveries[i];
        if (!recovery->measured)
            continue;
        measured++;
        above += recovery->correlation > threshold;
        least = fmin(least, recovery->correlation);
        most = fmax(most, recovery->correlation);
    }
    const char *what = exposure->secrets_per_sample > 1 ? "row"
                       : exposure->is_input             ? "input"
                                                        : "activation";
    dk_finding *finding = threshold < 1 ? add_test(verdict, "Attack", above > 0)
                                        : add(verdict, "Attack", DK_GRADE_NEUTRAL);
    if (threshold == 1)
        SAY(finding, "inconclusive: the %ss are %s", what,
            measured ? "too small to tell a match from luck" : "constant or not finite");
    else
        SAY(finding, "%zu of %zu %s%s matched above chance: correlation %.4f to %.4f, chance %.4f",
            above, measured, what, plural(measured), least, most, threshold);
    if (!exposure->is_input)
        SAY(finding, " (at %s; the steps before it ran on the trusted side)",
            exposure->shares.layer);
}

static void judge_solve(const dk_audit *audit, dk_verdict *verdict) {
    const dk_solve_score *score = &audit->solve;
    if (score->threshold >= score->guessed) {
        SAY(add(verdict, "Solve", DK_GRADE_NEUTRAL),
            "inconclusive: no secret masked enough elements to solve for its %zu numbers",
            score->unknowns);
        return;
    }
    SAY(add_test(verdict, "Solve", score->right > score->threshold),
        "a secret solved from %zu known elements read %zu of %zu others, chance %zu (at %s)",
        score->unknowns, score->right, score->guessed, score->threshold,
        audit->layers[audit->solved_layer].name);
}

static void judge_outputs(const dk_audit *audit, dk_verdict *verdict) {
    const char *victims = audit->policy.isolate ? "that sample" : "every sample that shares it";
    if (audit->step) {
        SAY(add(verdict, "Outputs", DK_GRADE_NEUTRAL),
            "not attacked. Keep checkpoints and briefly trained models from the workers: they can "
            "give exact results of an offloaded layer, and with those a worker can solve for a "
            "secret, and read %s",
            victims);
        return;
    }
    SAY(add(verdict, "Outputs", DK_GRADE_NEUTRAL),
        "not attacked. %s a worker's view and exact results of an offloaded layer can solve for a "
        "secret, and read %s",
        audit->last_layer_offloaded
            ? "The last layer was offloaded, so keep the raw outputs from the workers: whoever has"
            : "The last layer stayed on the trusted side, since whoever has",
        victims);
}

static void judge_labels(const dk_audit *audit, dk_verdict *verdict) {
    const dk_audited_step *step = audit->step;
    const dk_label_score score = dk_labels_attack_score(&step->labels);
    dk_finding *finding = score.threshold < score.guessed
                              ? add_test(verdict, "Labels", score.right > score.threshold)
                              : add(verdict, "Labels", DK_GRADE_NEUTRAL);
    if (score.guessed == 0) {
        SAY(finding, "not attacked: %s",
            step->head_offloaded
                ? "workers got no share that stands for one sample's gradient of the scores"
            : audit->policy.keeps_trained
                ? "the last layer ran on the trusted side, as all trained layers do"
                : "the last layer ran on the trusted side; --offload all would test it");
        return;
    }
    SAY(finding, "%zu of %zu guessed from the last layer's gradients: ", score.right,
        score.guessed);
    if (score.threshold < score.guessed)
        SAY(finding, "luck gets %.1f on average, and at most %zu",
            (double)score.guessed / (double)step->labels.classes, score.threshold);
    else
        SAY(finding, "too few virtual batches to rule out luck; raise --batch");
}

static void judge_weights(const dk_policy *policy, dk_verdict *verdict) {
    dk_finding *finding = add(verdict, "Weights", DK_GRADE_NEUTRAL);
    SAY(finding, "%s",
        policy->hidden_weights
            ? "hidden: a domain gets only its own share of them, with new noise when they change"
        : policy->keeps_trained
            ? "workers get the frozen ones; trained ones and their gradients stay on the trusted "
              "side"
            : "public: two successive sets give workers the batch's summed gradient. That shows "
              "which classes it has, and can give back its inputs, the more so the smaller the "
              "batch. This audit does not try that attack");
    if (!policy->hidden_weights && !policy->keeps_trained)
        SAY(finding, "; %s prevents it",
            policy->scheme->gradients == DK_GRADIENTS_NONE ? "leaving out --weights public"
                                                           : "--weights hidden");
}

static void judge_uniformity(const dk_audit *audit, dk_verdict *verdict) {
    size_t passed = 0;
    for (size_t i = 0; i < audit->layer_count; i++)
        passed += audit->layers[i].uniformity.passed;
    SAY(add_test(verdict, "Noise", passed < audit->layer_count),
        "%zu of %zu offloaded %s%s passed the uniformity tests", passed, audit->layer_count,
        audit->step ? "product" : "layer", plural(audit->layer_count));
}

static void judge_bound(const json_t *gaussian, dk_verdict *verdict) {
    const json_t *element = json_object_get(gaussian, "leakage_nats_per_element");
    dk_finding *finding = add(verdict, "Bound", DK_GRADE_NEUTRAL);
    if (json_is_number(element))
        SAY(finding, "at most %.2g nats of an element, and %.2g of an input over all layers",
            json_number_value(element),
            json_number_value(json_object_get(gaussian, "leakage_nats_per_input")));
    else
        SAY(finding, "none: the leakage bound holds only for one share a domain");
}

static void judge_lies(const dk_audit *audit, dk_verdict *verdict) {
    dk_finding *finding = add(verdict, "Lies", DK_GRADE_GOOD);
    for (dk_lie lie = 0; lie < audit->lie_count; lie++) {
        const dk_lie_fate fate = audit->lies[lie].fate;
        SAY(finding, "%s%s: %s", lie ? "; " : "", dk_lie_names[lie], dk_lie_fate_names[fate]);
        if (fate != DK_LIE_CAUGHT && finding->grade != DK_GRADE_BAD)
            finding->grade = fate == DK_LIE_MISSED ? DK_GRADE_BAD : DK_GRADE_NEUTRAL;
    }
    const size_t faults = json_array_size(json_object_get(audit->report, "faults"));
    if (faults)
        SAY(add(verdict, "Faults", DK_GRADE_BAD),
            "the audited workers themselves were lost or wrong %zu time%s", faults, plural(faults));
}

void dk_verdict_reach(const dk_audit *audit, dk_verdict *verdict) {
    *verdict = (dk_verdict){.headline = "Nothing was offloaded"};
    describe_setting(audit, verdict);
    judge_design(audit, verdict);
    if (audit->layer_count == 0) {
        SAY(add(verdict, "Tests", DK_GRADE_NEUTRAL), "none ran, as no worker was used%s",
            !dk_scheme_offloads(audit->policy.scheme) ? "" : "; --offload all would use them");
        return;
    }
    judge_exposure(&audit->exposure, verdict);
    if (audit->policy.scheme->pad_equations)
        judge_solve(audit, verdict);
    if (audit->policy.scheme->shares_secrets)
        judge_outputs(audit, verdict);
    if (audit->step) {
        judge_labels(audit, verdict);
        judge_weights(&audit->policy, verdict);
    }
    if (audit->tested_uniformity)
        judge_uniformity(audit, verdict);
    if (dk_policy_is_noisy(&audit->policy) && !audit->step)
        judge_bound(json_object_get(audit->report, audit->policy.scheme->name), verdict);
    judge_lies(audit, verdict);
    const bool shows_updates =
        audit->step && !audit->policy.hidden_weights && !audit->policy.keeps_trained;
    verdict->headline = verdict->leaks  ? "This setting leaks"
                        : shows_updates ? "No leak found beyond the public weights"
                                        : "No leak found";
}

static json_t *describe_layer(const dk_audit *audit, const dk_audited_layer *layer) {
    return json_pack("{ss ss* sb}", "layer", layer->name, "product",
                     audit->step ? dk_product_names[layer->product] : NULL, "passed",
                     layer->uniformity.passed);
}

static json_t *describe_step(const dk_audited_step *step) {
    json_t *received = json_array();
    for (size_t domain = 0; received && domain < DK_MAX_WORKERS; domain++) {
        const size_t *counts = step->received[domain];
        if ((counts[0] || counts[1] || counts[2]) &&
            json_array_append_new(received, json_pack("{sI sI sI sI}", "domain", (json_int_t)domain,
                                                      "forward", (json_int_t)counts[0],
                                                      "input_gradient", (json_int_t)counts[1],
                                                      "weight_gradient", (json_int_t)counts[2]))) {
            json_decref(received);
            received = NULL;
        }
    }
    const dk_label_score score = dk_labels_attack_score(&step->labels);
    return json_pack("{s{sI sI sI} so}", "labels", "guessed", (json_int_t)score.guessed, "right",
                     (json_int_t)score.right, "chance", (json_int_t)score.threshold, "received",
                     received);
}

static json_t *describe_solve(const dk_solve_score *score) {
    return json_pack("{sI sI sI sI}", "unknowns", (json_int_t)score->unknowns, "guessed",
                     (json_int_t)score->guessed, "right", (json_int_t)score->right, "chance",
                     (json_int_t)score->threshold);
}

static json_t *describe(const dk_audit *audit) {
    const dk_exposure *exposure = &audit->exposure;
    json_t *correlations = json_array();
    json_t *uniformity = json_array();
    json_t *lies = json_object();
    int failed = 0;
    for (size_t i = 0; i < exposure->recovery_count; i++) {
        const dk_recovery *found = &exposure->recoveries[i];
        failed |= json_array_append_new(
            correlations, found->measured ? json_real(found->correlation) : json_null());
    }
    for (size_t i = 0; audit->tested_uniformity && i < audit->layer_count; i++)
        failed |= json_array_append_new(uniformity, describe_layer(audit, &audit->layers[i]));
    static const char *const keys[] = {"change", "weights", "replay", "gradient"};
    for (dk_lie lie = 0; audit->layer_count && lie < audit->lie_count; lie++)
        failed |= json_object_set_new(lies, keys[lie],
                                      json_string(dk_lie_fate_names[audit->lies[lie].fate]));
    dk_verdict verdict;
    dk_verdict_reach(audit, &verdict);
    json_t *all = json_pack("{s{sb ss? sb sf so so so}}", "audit", "leaks", verdict.leaks, "layer",
                            audit->layer_count ? exposure->shares.layer : NULL, "layer_takes_input",
                            exposure->is_input, "chance", dk_attack_threshold(&exposure->attack),
                            "correlations", correlations, "uniformity", uniformity, "drills", lies);
    if (audit->step)
        failed |= json_object_update_new(json_object_get(all, "audit"), describe_step(audit->step));
    if (audit->solve.unknowns)
        failed |= json_object_set_new(json_object_get(all, "audit"), "solve",
                                      describe_solve(&audit->solve));
    if (!failed)
        return all;
    json_decref(all);
    return NULL;
}

dk_status dk_verdict_json(const dk_audit *audit, char **json) {
    json_t *root = json_copy(audit->report);
    *json = json_object_update_new(root, describe(audit)) == 0
                ? json_dumps(root, JSON_INDENT(2) | JSON_REAL_PRECISION(9))
                : NULL;
    json_decref(root);
    return *json ? DK_OK : dk_fail_memory();
}
