#include "cli/ranking.h"

#include <math.h>

#include "base/memory.h"
#include "base/text.h"

/* Wide enough for a softmax whose output was rounded to float16. */
#define SUM_TOLERANCE 2e-3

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
    for (size_t i = 0; i < ranking->classes; i++) {
        if (!(scores[i] < INFINITY))
            return false;
        any_finite |= isfinite(scores[i]);
    }
    return any_finite;
}

void dk_ranking_print(const dk_ranking *ranking, const float *scores, FILE *stream) {
    size_t best[DK_MAX_TOP];
    const size_t kept = select_best(scores, ranking->classes, ranking->top, best);
    if (kept == 0)
        return;
    /* The softmax of a lone output would always be 1. */
    const bool as_they_are = ranking->classes == 1 || are_probabilities(scores, ranking->classes);
    const double highest = scores[best[0]];
    double total = 0;
    for (size_t i = 0; !as_they_are && i < ranking->classes; i++)
        total += exp(scores[i] - highest);

    for (size_t place = 0; place < kept; place++) {
        const size_t index = best[place];
        const char *label = ranking->labels.count ? ranking->labels.names[index] : NULL;
        if (label)
            (void)fprintf(stream, "\t%s%s", dk_text_is_formula(label) ? "'" : "", label);
        else
            (void)fprintf(stream, "\t%zu", index);
        (void)fprintf(stream, "\t%.4f",
                      as_they_are ? scores[index] : exp(scores[index] - highest) / total);
    }
}
