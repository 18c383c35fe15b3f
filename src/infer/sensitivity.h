/* What the shape of a graph tells the planner about precision. */
#ifndef DK_INFER_SENSITIVITY_H
#define DK_INFER_SENSITIVITY_H

#include "infer/schedule.h"

/* A sum of more terms than this is seldom small beside its neighbours, as a norm is not. */
#define DK_SHORT_SUM 8

/* Sets `magnified` on each step whose small results a logarithm, root or division blows up. Such a
 * layer would need the same relative precision in every element, which rounding does not give. */
DK_MUST_USE dk_status dk_find_magnified(dk_schedule *schedule);

/* Sets `watched`, `nonnegative`, `last` and `next_layer`, once the steps have their places. */
DK_MUST_USE dk_status dk_follow_rounding(dk_schedule *schedule);

#endif
