#include "cli/ranking.h"

#include <math.h>

#include "base/memory.h"
#include "base/text.h"

/* Wide enough for a softmax whose output was rounded to float16. */
#define SUM_TOLERANCE 2e-3
/* A mask has a sigmoid for each pixel. */
#define MOST_LABELS_BY_DEFAULT 20

const char *const dk_scores_names[] = {"softmax", "sigmoid", "probabilities", "values", NULL};

dk_scores dk_scores_of_graph(const dk_graph *graph) {
    int value = graph->output;
    for (int i = graph->node_count; i-- > 0;) {
        const dk_node *node = &graph->nodes[i];
        if (node->output != value)
            continue;
        if (node->activation.kind == DK_ACT_SIGMOID || node->activation.kind == DK_ACT_HARD_SIGMOID)
            return DK_SCORES_PROBABILITIES;
        if (node->op != DK_OP_RESHAPE && node->op != DK_OP_PERMUTE)
            break;
        value = node->inputs[0];
    }
    return DK_SCORES_SOFTMAX;
}

bool dk_ranking_fits_labels(const dk_ranking *ranking) {
    const size_t count = ranking->labels.count;
    return count == 0 || count == ranking->outputs ||
           (count == 2 && ranking->outputs == 1 &&
            (ranking->scores == DK_SCORES_SIGMOID || ranking->scores == DK_SCORES_PROBABILITIES));
}

static bool are_probabilities(const float *scores, size_t count) {
    double sum = 0;
    for (size_t i = 0; i < count; i++) {
        if (scores[i] < 0)
            return false;
        sum += scores[i];
    }
    return fabs(sum - 1) <= SUM_TOLERANCE;
}

static size_t select_best(const float *scores, size_t count, size_t top, size_t *best) {
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        size_t place = kept;
        for (; place > 0 && scores[i] > scores[best[place - 1]]; place--)
            if (place < top)
                best[place] = best[place - 1];
        if (place < top)
            best[place] = i;
        kept = DK_MIN(kept + 1, top);
    }
    return kept;
}

bool dk_ranking_is_possible(const dk_ranking *ranking, const float *scores) {
    bool any_finite = false;
    for (size_t i = 0; i < ranking->outputs; i++) {
        if (!(scores[i] < INFINITY))
            return false;
        any_finite |= isfinite(scores[i]);
    }
    return any_finite;
}

static void print_class(const dk_ranking *ranking, size_t index, double probability, FILE *stream) {
    const char *label = ranking->labels.count ? ranking->labels.names[index] : NULL;
    if (label)
        (void)fprintf(stream, "\t%s%s", dk_text_is_formula(label) ? "'" : "", label);
    else
        (void)fprintf(stream, "\t%zu", index);
    (void)fprintf(stream, ranking->scores == DK_SCORES_VALUES ? "\t%.7g" : "\t%.4f", probability);
}

static void print_exclusive(const dk_ranking *ranking, const float *scores, FILE *stream) {
    size_t best[DK_MAX_TOP];
    const size_t kept = select_best(scores, ranking->outputs, ranking->top, best);
    if (kept == 0)
        return;
    /* The softmax of a lone output would always be 1. */
    const bool as_they_are = ranking->outputs == 1 || are_probabilities(scores, ranking->outputs);
    const double highest = scores[best[0]];
    double total = 0;
    for (size_t i = 0; !as_they_are && i < ranking->outputs; i++)
        total += exp(scores[i] - highest);
    for (size_t place = 0; place < kept; place++) {
        const double score = scores[best[place]];
        print_class(ranking, best[place], as_they_are ? score : exp(score - highest) / total,
                    stream);
    }
}

static double independent_probability(const dk_ranking *ranking, double score) {
    return ranking->scores == DK_SCORES_SIGMOID ? 1 / (1 + exp(-score)) : score;
}

static void print_independent(const dk_ranking *ranking, const float *scores, FILE *stream) {
    size_t best[DK_MAX_TOP];
    const size_t top = ranking->top_is_default ? MOST_LABELS_BY_DEFAULT : ranking->top;
    const size_t kept = select_best(scores, ranking->outputs, top, best);
    for (size_t place = 0; place < kept; place++) {
        const double probability = independent_probability(ranking, scores[best[place]]);
        if (place > 0 && ranking->top_is_default && probability < 0.5)
            break;
        print_class(ranking, best[place], probability, stream);
    }
}

/* A lone probability is that of class 1. */
static void print_binary(const dk_ranking *ranking, float score, FILE *stream) {
    const double yes = independent_probability(ranking, score), both[] = {1 - yes, yes};
    const size_t likelier = yes > 0.5;
    print_class(ranking, likelier, both[likelier], stream);
    if (ranking->top_is_default || ranking->top > 1)
        print_class(ranking, !likelier, both[!likelier], stream);
}

static void print_values(const dk_ranking *ranking, const float *values, FILE *stream) {
    const size_t most = ranking->top_is_default ? MOST_LABELS_BY_DEFAULT : ranking->top;
    for (size_t i = 0; i < DK_MIN(ranking->outputs, most); i++)
        print_class(ranking, i, values[i], stream);
}

void dk_ranking_print(const dk_ranking *ranking, const float *scores, FILE *stream) {
    if (ranking->scores == DK_SCORES_VALUES)
        print_values(ranking, scores, stream);
    else if (ranking->scores == DK_SCORES_SOFTMAX)
        print_exclusive(ranking, scores, stream);
    else if (ranking->outputs == 1 && ranking->labels.count != 1)
        print_binary(ranking, scores[0], stream);
    else
        print_independent(ranking, scores, stream);
}
