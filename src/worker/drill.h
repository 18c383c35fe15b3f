/* Deliberate misbehaviour, so that audits and tests can see it caught. Safe from several threads.
 */
#ifndef DK_WORKER_DRILL_H
#define DK_WORKER_DRILL_H

#include <stdbool.h>

#include "base/conv.h"

typedef struct dk_drill dk_drill;

/* Reads KIND:N[,KIND:N...]; fails with DK_ERR_USAGE. A drill lasts as long as its process. */
DK_MUST_USE dk_status dk_drill_new(const char *text, dk_drill **drill);

typedef struct dk_result {
    void *values;
    size_t bytes;
    dk_numbers numbers;
    bool is_gradient;
} dk_result;

typedef enum dk_conduct {
    DK_CONDUCT_ANSWER,
    DK_CONDUCT_FLICKER, /* answer, then call dk_drill_flicker */
    DK_CONDUCT_NONSENSE,
    DK_CONDUCT_HANG,
    DK_CONDUCT_DIE
} dk_conduct;

/* Counts one product, may falsify its result, and says what to do with it. */
dk_conduct dk_drill_apply(dk_drill *drill, const dk_result *result);

/* Turns a result from wrong to right and back for a moment, while its reader is at work. */
void dk_drill_flicker(const dk_result *result);

#endif
