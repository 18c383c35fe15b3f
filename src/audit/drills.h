/* Dishonest local workers, set against the chosen scheme and check. */
#ifndef DK_AUDIT_DRILLS_H
#define DK_AUDIT_DRILLS_H

#include <jansson.h>
#include <stdbool.h>

#include "base/status.h"

typedef enum dk_lie {
    DK_LIE_CHANGE,
    DK_LIE_WEIGHTS,
    DK_LIE_REPLAY,
    DK_LIE_GRADIENT,
    DK_LIE_COUNT
} dk_lie;

#define DK_INFERENCE_LIES DK_LIE_GRADIENT

typedef enum dk_lie_fate {
    DK_LIE_CAUGHT,   /* and the run stopped, or went on to the right output */
    DK_LIE_MISSED,   /* the run accepted a wrong reply, or gave a wrong output */
    DK_LIE_NO_EFFECT /* no alarm, and the right output: this says nothing of the check */
} dk_lie_fate;

typedef struct dk_lie_result {
    dk_lie_fate fate;
    bool stopped;  /* with no output */
    size_t named;  /* workers that were blamed */
    double damage; /* the largest error of the output or update, over its largest value */
} dk_lie_result;

/* What one run came to. */
typedef struct dk_drill_outcome {
    bool alarmed, stopped;
    bool accepted_wrong_reply;
    size_t named;
    double damage;
    size_t setup_exchanges, exchanges; /* in inference: before the run, and in all */
} dk_drill_outcome;

/* Counts the liars among a report's faults. Fails if a worker was lost instead. */
DK_MUST_USE dk_status dk_drill_count_named(const json_t *report, dk_drill_outcome *result);

dk_lie_result dk_drill_judge(const dk_drill_outcome *found, const dk_drill_outcome *honest);

#define dk_fail_dishonest_device()                                                                 \
    dk_fail(DK_ERR_INTEGRITY, "honest local workers failed the check, so their device "            \
                              "computes wrongly; try --device cpu")

/* Hears of each session when it opens, and of NULL before it closes. */
typedef void dk_watch_fn(dk_session *session);

typedef struct dk_drill_plan {
    const dk_model *model;
    dk_options *options; /* of honest local workers */
    dk_shape sample;
    size_t layers, batch; /* offloaded layers, and the samples of one virtual batch */
    const float *samples;
    const float *outputs; /* what an earlier run gave for them */
    size_t count, output_floats;
    dk_watch_fn *watch;
} dk_drill_plan;

/* Runs honest workers first, and fails if they raise an alarm. */
DK_MUST_USE dk_status dk_drills_run(const dk_drill_plan *plan, dk_lie_result results[DK_LIE_COUNT]);

#endif
