/* The plans of a partition, one for each recent shape of its inputs. A decoder alternates between a
 * prompt and one token, so it needs two at least. Plans share their prepared layers. */
#ifndef DK_PROVIDER_PLANS_H
#define DK_PROVIDER_PLANS_H

#include "provider/partition.h"

/* Each takes the model's inputs in its order. */

/* Makes a plan for their shapes the partition's current one, if it has such a plan. */
bool dk_plan_recall(dk_partition *partition, dk_resources *resources,
                    const dk_named_tensor *inputs);
/* The same, with a new plan. Layers that workers already hold are not sent again. */
DK_MUST_USE dk_status dk_plan_make(dk_partition *partition, dk_resources *resources,
                                   const dk_named_tensor *inputs);
/* For inputs of which one has no elements, so that there is nothing to plan. */
DK_MUST_USE dk_status dk_plan_empty_shapes(const dk_partition *partition,
                                           const dk_named_tensor *inputs, dk_shape *outputs);
void dk_plans_drop(dk_partition *partition, dk_resources *resources);

/* Whether a plan earlier in the session's list has the same layer. */
bool dk_plan_repeats_layer(const dk_resources *resources, const dk_partition_plan *plan,
                           const dk_layer *layer);

#endif
