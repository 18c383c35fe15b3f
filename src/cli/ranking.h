/* The most likely classes of one output, as text. */
#ifndef DK_CLI_RANKING_H
#define DK_CLI_RANKING_H

#include <stdbool.h>
#include <stdio.h>

#include "data/labels.h"

#define DK_MAX_TOP 10000

typedef struct dk_ranking {
    size_t classes;
    size_t top;       /* at most DK_MAX_TOP */
    dk_labels labels; /* one for each class, or none */
} dk_ranking;

/* False for NaN or infinity. Minus infinity beside finite scores only rules its class out. */
bool dk_ranking_is_possible(const dk_ranking *ranking, const float *scores);
/* Writes "\tCLASS\tPROBABILITY" for each of the best classes; of equals, the first comes first. */
void dk_ranking_print(const dk_ranking *ranking, const float *scores, FILE *stream);

#endif
