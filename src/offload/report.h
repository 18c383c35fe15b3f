/* The parts of a report that inference and training share. Each is NULL when memory runs out. */
#ifndef DK_OFFLOAD_REPORT_H
#define DK_OFFLOAD_REPORT_H

#include "offload/offload.h"

/* Takes both objects over; either may be NULL. */
json_t *dk_json_join(json_t *root, json_t *more);

json_t *dk_describe_privacy(const dk_worker_list *worker_list, double offloaded_share);
/* The scheme's own part, which may be empty. */
json_t *dk_describe_scheme(const dk_policy *policy, const dk_run_figures *figures);
/* `pool` may be NULL. */
json_t *dk_describe_workers(dk_pool *pool, const dk_traffic *traffic);

void dk_traffic_add(dk_traffic *total, const dk_traffic *more);

#endif
