/* The most likely classes of one output, as text. */
#ifndef DK_CLI_RANKING_H
#define DK_CLI_RANKING_H

#include <stdbool.h>
#include <stdio.h>

#include "data/labels.h"
#include "model/graph.h"

#define DK_MAX_TOP 10000

/* What an output holds. */
typedef enum dk_scores {
    DK_SCORES_SOFTMAX,       /* logits of classes that exclude each other, or their distribution */
    DK_SCORES_SIGMOID,       /* logits of independent labels */
    DK_SCORES_PROBABILITIES, /* of independent labels */
    DK_SCORES_VALUES         /* of a regression, which are not ranked */
} dk_scores;

/* In the enum's order, and then NULL. */
extern const char *const dk_scores_names[];

typedef struct dk_ranking {
    size_t outputs; /* of one sample */
    size_t top;     /* at most DK_MAX_TOP */
    bool top_is_default;
    dk_scores scores;
    dk_labels labels; /* as dk_ranking_fits_labels allows */
} dk_ranking;

/* Probabilities if the first output comes from a sigmoid. */
dk_scores dk_scores_of_graph(const dk_graph *graph);

/* None, or one for each output. A lone probability may have two: for no, and for yes. */
bool dk_ranking_fits_labels(const dk_ranking *ranking);
/* False for NaN or infinity. Minus infinity beside finite scores only rules its class out. */
bool dk_ranking_is_possible(const dk_ranking *ranking, const float *scores);
/* Writes "\tCLASS\tPROBABILITY" for each of the best classes; of equals, the first comes first. */
void dk_ranking_print(const dk_ranking *ranking, const float *scores, FILE *stream);

#endif
