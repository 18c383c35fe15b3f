/* Prepared layers outlast a change of shapes, so that workers get no weights twice. */
#ifndef DK_INFER_INHERIT_H
#define DK_INFER_INHERIT_H

#include "infer/layer.h"

/* Moves each of `old_layers` that a step of `schedule` can use to its place in `layers`. */
void dk_inherit_layers(const dk_schedule *schedule, const dk_policy *policy, dk_layer *layers,
                       const dk_schedule *old, dk_layer *old_layers);
/* Whether that would leave no offloaded layer to prepare. It changes nothing. */
bool dk_inherits_offloaded(const dk_schedule *schedule, const dk_policy *policy,
                           const dk_schedule *old, const dk_layer *old_layers);

#endif
