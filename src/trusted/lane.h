/* The executor: one thread's memory, and one batch through the graph. */
#ifndef DK_TRUSTED_LANE_H
#define DK_TRUSTED_LANE_H

#include "trusted/layer.h"

typedef struct dk_lane {
    const dk_schedule *schedule;
    const dk_layer *layers; /* one for each step */
    dk_offloader offloader; /* set up by the session, if anything is offloaded */
    double most_nats;       /* that any one sample has leaked */
    const char *complaint;  /* of the first node that met a bad value, or NULL */

    size_t first_sample; /* of those that the running step takes */
    float *arena, *product, *row;
    void *scratch; /* of kept layers */
    size_t product_floats, row_floats, scratch_bytes;
    dk_extent *extents;
    dk_clear *items;
    float *unscales; /* of each item of a tiled layer */
    double *nats;
    const float **inputs;
    dk_workspace *workspace;
} dk_lane;

/* Release the lane whatever the result. Neither touches the offloader. */
DK_MUST_USE dk_status dk_lane_init(dk_lane *lane, const dk_schedule *schedule,
                                   const dk_layer *layers);
void dk_lane_release(dk_lane *lane);

/* Where the samples of an activation are, end to end. */
float *dk_lane_value(const dk_lane *lane, int value);

/* Runs the first `samples` of the graph's input. Either flag stops it between steps. */
DK_MUST_USE dk_status dk_lane_run(dk_lane *lane, size_t samples, const atomic_bool *cancelled,
                                  const atomic_bool *failed);
/* Fails if the lane has a complaint. A run goes on after a bad value, so that workers see no sign.
 */
DK_MUST_USE dk_status dk_lane_complain(const dk_lane *lane);

#endif
