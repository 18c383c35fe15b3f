#include "audit/page.h"

#include <string.h>

#include "audit/html.h"
#include "audit/statistics.h"
#include "audit/verdict.h"
#include "base/memory.h"

#define MOST_LABELS 256

static const char *const grade_classes[] = {"", "good", "bad"};

static const char *good_or_bad(bool bad) {
    return grade_classes[bad ? DK_GRADE_BAD : DK_GRADE_GOOD];
}

static const char *file_name(const char *path) {
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

static void write_verdict(FILE *page, const dk_audit *audit) {
    dk_verdict verdict;
    dk_verdict_reach(audit, &verdict);
    dk_html(page, "<header>\n<p class=\"note\">darknight audit of ");
    dk_html_text(page, file_name(audit->request.model_name));
    dk_html(page, "</p>\n<h1 class=\"%s\">%s</h1>\n<p>%s</p>\n</header>\n<section>\n<dl>\n",
            audit->layer_count ? good_or_bad(verdict.leaks) : "", verdict.headline,
            verdict.setting);
    for (size_t i = 0; i < verdict.finding_count; i++) {
        const dk_finding *finding = &verdict.findings[i];
        dk_html(page, "<dt class=\"%s\">%s</dt><dd>", grade_classes[finding->grade],
                finding->topic);
        dk_html_text(page, finding->text);
        dk_html(page, "</dd>\n");
    }
    dk_html(page, "</dl>\n</section>\n");
}

static void write_inputs(FILE *page, const dk_audit *audit) {
    const dk_audit_request *request = &audit->request;
    dk_html(page,
            "<section id=\"inputs\">\n<h2>The inputs</h2>\n<p class=\"note\">As the model got "
            "them. This page is as private as they are.");
    if (request->count > DK_AUDIT_PICTURES)
        dk_html(page, " The first %d of %zu are drawn.", DK_AUDIT_PICTURES, request->count);
    dk_html(page, "</p>\n<div class=\"gallery\">\n");
    for (size_t i = 0; i < DK_MIN(request->count, DK_AUDIT_PICTURES); i++) {
        dk_html(page, "<figure>");
        dk_html_picture(page, &audit->inputs[i], request->names[i]);
        dk_html(page, "<figcaption>%zu.&nbsp;", i + 1);
        dk_html_text(page, file_name(request->names[i]));
        dk_html(page, "</figcaption></figure>\n");
    }
    dk_html(page, "</div>\n</section>\n");
}

/* A domain goes by its first worker. */
static const char *domain_name(const dk_audit *audit, size_t domain) {
    const json_t *worker = json_array_get(json_object_get(audit->report, "workers"), domain);
    return json_string_value(json_object_get(worker, "name"));
}

static void write_gallery(FILE *page, const dk_audit *audit, const dk_gallery *gallery,
                          const char *title, const char *remark) {
    if (gallery->count == 0)
        return;
    dk_html(page, "<p class=\"note\"><b>%s</b> The first shares sent for ", title);
    dk_html_text(page, gallery->layer);
    dk_html(page, "%s</p>\n<div class=\"gallery\">\n", remark);
    for (size_t i = 0; i < gallery->count; i++) {
        dk_html(page, "<figure>");
        dk_html_picture(page, &gallery->shares[i].picture, "a share");
        dk_html(page, "<figcaption>");
        dk_html_text(page, domain_name(audit, gallery->shares[i].domain));
        dk_html(page, "</figcaption></figure>\n");
    }
    dk_html(page, "</div>\n");
}

static void write_received(FILE *page, const dk_audit *audit) {
    dk_html(page, "<p class=\"note\">Elements received over all layers, without the weights:</p>\n"
                  "<div class=\"scroll\"><table>\n<thead><tr><th>Domain</th><th>Forward</th>"
                  "<th>Input gradient</th><th>Weight gradient</th></tr></thead>\n");
    for (size_t domain = 0; domain < DK_MAX_WORKERS; domain++) {
        const size_t *counts = audit->step->received[domain];
        if (!counts[0] && !counts[1] && !counts[2])
            continue;
        dk_html(page, "<tr><td class=\"name\">");
        dk_html_text(page, domain_name(audit, domain));
        dk_html(page, "</td><td>%zu</td><td>%zu</td><td>%zu</td></tr>\n", counts[0], counts[1],
                counts[2]);
    }
    dk_html(page, "</table></div>\n");
}

static void write_shares(FILE *page, const dk_audit *audit) {
    dk_html(page, "<section id=\"shares\">\n<h2>What each domain received</h2>\n");
    write_gallery(page, audit, &audit->exposure.shares, audit->step ? "Forward." : "",
                  ", the first offloaded layer, read from the memory that went to the workers. A "
                  "domain is named after its first worker.");
    if (audit->policy.scheme->layout)
        dk_html(page, "<p class=\"note\">Workers got tiles, with masked padding. Each picture has "
                      "one input's tiles put back in place, and fresh noise for any pixel that the "
                      "layer skips.</p>\n");
    if (audit->step) {
        write_gallery(page, audit, &audit->step->input_gradients, "Input gradient.",
                      ". They stand for its output gradients.");
        write_gallery(page, audit, &audit->step->weight_gradients, "Weight gradient.",
                      ". Each domain gets one for its output gradients, then one for its inputs "
                      "unless it kept that from the forward pass.");
        write_received(page, audit);
    }
    dk_html(page, "</section>\n");
}

static void write_labels(FILE *page, const dk_label_attack *attack) {
    const dk_label_score score = dk_labels_attack_score(attack);
    if (score.guessed == 0)
        return;
    dk_html(page,
            "<section id=\"labels\">\n<h2>Can workers read the labels?</h2>\n<p class=\"note\">The "
            "last layer's output gradient is negative only at the label. The domain that holds a "
            "sample's share cancels what noise its coalition can, and guesses from what is left. "
            "Above, the label; below, the guess, underlined if it is right.");
    if (attack->count > MOST_LABELS)
        dk_html(page, " The first %d of %zu are shown.", MOST_LABELS, attack->count);
    dk_html(page, "</p>\n<div class=\"labels\">\n");
    for (size_t i = 0; i < DK_MIN(attack->count, MOST_LABELS); i++)
        if (attack->guesses[i] != DK_NO_GUESS)
            dk_html(page, "<span>%u<b class=\"%s\">%u</b></span>\n", attack->truth[i],
                    attack->guesses[i] == attack->truth[i] ? "hit" : "", attack->guesses[i]);
    dk_html(page, "</div>\n<p class=\"note\"><b>%zu of %zu</b> are right. ", score.right,
            score.guessed);
    if (score.threshold < score.guessed)
        dk_html(page,
                "With %zu classes and %zu virtual batches, pure noise gets more than %zu right "
                "with probability under %g.",
                attack->classes, attack->rounds, score.threshold, DK_FALSE_ALARM);
    else
        dk_html(page, "There are too few virtual batches to rule out luck.");
    dk_html(page, "</p>\n</section>\n");
}

static void write_method(FILE *page, const dk_audit *audit, const dk_attack *attack) {
    const dk_scheme *scheme = audit->policy.scheme;
    dk_html(page, "<p class=\"note\">Each share is tried as a guess. ");
    if (!scheme->mixes && scheme->masking != DK_MASKING_NONE)
        dk_html(page, "So is the difference of successive shares, whichever workers got them, in "
                      "which a reused pad would cancel. ");
    if (attack->pooled)
        dk_html(page, "Then all workers pool the shares of several inputs, as the paper's one GPU "
                      "could. They drop the top eigenvector of the Gram matrix, or take "
                      "differences mod P, and unmix the rest by FastICA. ");
    if (attack->collusion)
        dk_html(page,
                "Then %s%zu coalition%s of %zu domain%s pool%s the shares of each virtual batch. "
                "With more than one share, a coalition %s, and unmixes the rest by FastICA on "
                "horizontal differences. ",
                attack->cut_coalitions ? "only the first " : "", attack->coalitions,
                attack->coalitions == 1 ? "" : "s", attack->collusion,
                attack->collusion == 1 ? "" : "s", attack->coalitions == 1 ? "s" : "",
                dk_policy_is_noisy(&audit->policy)
                    ? "drops the top eigenvectors of their Gram matrix"
                    : "cancels the masks in differences mod P");
    if (attack->cut_signals)
        dk_html(page, "It uses only its first %zu shares. ", attack->collusion + DK_ATTACK_SIGNALS);
    dk_html(page,
            "The truth serves only to pick the best guess, and its sign and contrast. Over %s%zu "
            "elements and %zu comparisons, pure noise passes a correlation of %.4f with "
            "probability under %g.</p>\n",
            attack->cut_elements ? "the first " : "", attack->elements, attack->tries,
            dk_attack_threshold(attack), DK_FALSE_ALARM);
}

static void write_recovery(FILE *page, const dk_exposure *exposure, size_t index,
                           double threshold) {
    const dk_recovery *recovery = &exposure->recoveries[index];
    dk_html(page, "<figure><div>");
    dk_html_picture(page, &recovery->secret, "the secret");
    dk_html_picture(page, &recovery->guess, "the best reconstruction");
    dk_html(page, "</div><figcaption>Input %zu", index / exposure->secrets_per_sample + 1);
    if (exposure->secrets_per_sample > 1)
        dk_html(page, ", row %zu", index % exposure->secrets_per_sample + 1);
    const bool above = recovery->correlation > threshold;
    if (recovery->measured)
        dk_html(page, ": <b class=\"%s\">%.4f, %s chance</b>",
                threshold < 1 ? good_or_bad(above) : "", recovery->correlation,
                above ? "above" : "within");
    else
        dk_html(page, ": constant or not finite, so it has no correlation");
    dk_html(page, "</figcaption></figure>\n");
}

static void write_recoveries(FILE *page, const dk_audit *audit, const dk_exposure *exposure) {
    dk_html(page, "<section id=\"attack\">\n<h2>What workers can rebuild</h2>\n<p class=\"note\">");
    if (!exposure->is_input) {
        dk_html(page, "Workers got no share of the inputs themselves: the steps before ");
        dk_html_text(page, exposure->shares.layer);
        dk_html(page, " ran on the trusted side. What that layer takes can still reveal them. ");
    }
    dk_html(page, "Left, the secret. Right, the best reconstruction, with its correlation.");
    if (exposure->recovery_count > DK_AUDIT_PICTURES)
        dk_html(page, " Of %zu secrets that were attacked, the first %d are drawn.",
                exposure->recovery_count, DK_AUDIT_PICTURES);
    dk_html(page, "</p>\n<div class=\"gallery pairs\">\n");
    const double threshold = dk_attack_threshold(&exposure->attack);
    for (size_t i = 0; i < DK_MIN(exposure->recovery_count, DK_AUDIT_PICTURES); i++)
        write_recovery(page, exposure, i, threshold);
    dk_html(page, "</div>\n");
    write_method(page, audit, &exposure->attack);
    dk_html(page, "</section>\n");
}

static void write_solve(FILE *page, const dk_audit *audit) {
    const dk_solve_score *score = &audit->solve;
    dk_html(page,
            "<section id=\"solve\">\n<h2>Can workers solve for a secret?</h2>\n"
            "<p class=\"note\">A pad is linear in a secret of %zu numbers. The attack was "
            "given the inputs under as many elements of a share for ",
            score->unknowns);
    dk_html_text(page, audit->layers[audit->solved_layer].name);
    dk_html(page,
            ", and solved for the secret modulo %d, a factor of P. With it, <b class=\"%s\">%zu of "
            "%zu</b> other elements came out right. Luck gets more than %zu with probability under "
            "%g. Without the scheme's errors all would be right. This shows that there are errors, "
            "and not that they are enough: the audit tries no lattice reduction.</p>\n</section>\n",
            DK_SOLVE_PRIME, good_or_bad(score->right > score->threshold), score->right,
            score->guessed, score->threshold, DK_FALSE_ALARM);
}

static void write_uniformity(FILE *page, const dk_audit *audit) {
    dk_html(page,
            "<section id=\"noise\">\n<h2>Does every layer look like noise?</h2>\n<p class=\"note\">"
            "Kolmogorov's distance from %s, for the values that a domain received, for the "
            "differences of neighbours, and for the differences from its previous share, which "
            "show repeated noise. Each figure is the worst domain's, over the most that chance "
            "allows: above 1 fails.</p>\n<div class=\"scroll\"><table>\n<thead><tr><th>Layer</th>"
            "<th>Elements</th><th>Values</th><th>Neighbours</th><th>Repeats</th></tr></thead>\n",
            dk_policy_is_noisy(&audit->policy) ? "the normal noise that a share should be"
                                               : "uniform mod P");
    for (size_t i = 0; i < audit->layer_count; i++) {
        const dk_layer_uniformity *found = &audit->layers[i].uniformity;
        dk_html(page, "<tr><td class=\"name\">");
        dk_html_text(page, audit->layers[i].name);
        if (audit->step)
            dk_html(page, ", %s", dk_product_names[audit->layers[i].product]);
        const bool bare = audit->layers[i].bare;
        if (bare)
            dk_html(page, "</td><td></td><td class=\"bad\">no noise</td><td></td><td></td>");
        else
            dk_html(page, "</td><td>%zu</td>", found->elements);
        for (size_t probe = 0; !bare && probe < DK_PROBE_COUNT; probe++)
            dk_html(page, "<td class=\"%s\">%.2f</td>", good_or_bad(found->strain[probe] > 1),
                    found->strain[probe]);
        dk_html(page, "</tr>\n");
    }
    dk_html(page, "</table></div>\n</section>\n");
}

static void write_consequence(FILE *page, const dk_lie_result *result, bool training) {
    const char *what = training ? "update" : "output";
    if (result->fate == DK_LIE_MISSED && result->damage == 0)
        dk_html(page, "A wrong reply was accepted, though the %s did not show it.", what);
    else if (result->fate == DK_LIE_MISSED && isinf(result->damage))
        dk_html(page, "The %s was no longer finite.", what);
    else if (result->fate == DK_LIE_MISSED)
        dk_html(page, "The %s was wrong by %.2g times its largest value.", what, result->damage);
    else if (result->fate == DK_LIE_NO_EFFECT)
        dk_html(page, "No alarm, but the %s did not move, so this says nothing of the check.",
                what);
    else if (result->stopped)
        dk_html(page, "The run stopped with no %s.", what);
    else
        dk_html(page, "%s, and the retry %s.",
                result->named ? "A liar was named" : "The result was refused",
                training ? "passed the check" : "gave the right output");
}

static void write_lies(FILE *page, const dk_audit *audit) {
    static const char *const deeds[] = {
        "One worker changes one element", "All workers swap the weights alike",
        "One worker replays an earlier answer", "One worker corrupts a weight gradient"};
    static const dk_grade grades[] = {DK_GRADE_GOOD, DK_GRADE_BAD, DK_GRADE_NEUTRAL};
    dk_html(
        page,
        "<section id=\"lies\">\n<h2>Are lying workers caught?</h2>\n<p class=\"note\">The audit "
        "ran its own local workers against <code>--verify %s</code>: first honest ones, which "
        "raised no alarm, then these.</p>\n<table>\n",
        dk_verify_names[audit->policy.verify]);
    for (dk_lie lie = 0; lie < audit->lie_count; lie++) {
        const dk_lie_result *result = &audit->lies[lie];
        dk_html(page, "<tr><td>%s</td><th class=\"%s\">%s</th><td>", deeds[lie],
                grade_classes[grades[result->fate]], dk_lie_fate_names[result->fate]);
        write_consequence(page, result, audit->step);
        dk_html(page, "</td></tr>\n");
    }
    dk_html(page, "</table>\n");
    if (audit->policy.verify != DK_VERIFY_FREIVALDS)
        dk_html(page, "<p>Only <code>--verify freivalds</code> checks results against the true "
                      "weights.</p>\n");
    dk_html(page, "</section>\n");
}

dk_status dk_audit_page(const dk_audit *audit, char **html, size_t *length) {
    FILE *page = open_memstream(html, length);
    if (!page)
        return dk_fail_memory();
    dk_html_begin(page, file_name(audit->request.model_name));
    write_verdict(page, audit);
    write_inputs(page, audit);
    if (audit->layer_count) {
        write_shares(page, audit);
        write_recoveries(page, audit, &audit->exposure);
        if (audit->solve.guessed)
            write_solve(page, audit);
        if (audit->step)
            write_labels(page, &audit->step->labels);
        write_lies(page, audit);
    }
    if (audit->tested_uniformity)
        write_uniformity(page, audit);
    dk_html(page,
            "<footer>An audit can show a leak, but cannot prove that there is none. It trusts that "
            "the domains are separate parties: whoever is root on a host sees all of its workers. "
            "darknight %s</footer>\n",
            dk_version());
    dk_html_end(page);
    const bool complete = !ferror(page);
    if (fclose(page) == 0 && complete)
        return DK_OK;
    free(*html);
    *html = NULL;
    return dk_fail_memory();
}
