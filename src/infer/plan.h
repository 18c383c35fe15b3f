/* The planner: it makes a schedule for a graph. */
#ifndef DK_INFER_PLAN_H
#define DK_INFER_PLAN_H

#include "infer/schedule.h"
#include "offload/worker_list.h"

/* May lower the worker list's K to fit --trusted-memory. With `in_order`, one virtual batch is in
 * flight at a time. Release the schedule whatever the result. */
DK_MUST_USE dk_status dk_schedule_make(const dk_graph *graph, const dk_options *options,
                                       dk_worker_list *worker_list, bool in_order,
                                       dk_schedule *schedule);
void dk_schedule_release(dk_schedule *schedule);

/* In the products of one sample. */
double dk_node_multiplies(const dk_node *node);

/* Of scratch memory for the products of a kept linear step. */
size_t dk_step_product_floats(const dk_step *step, size_t batch);

#endif
