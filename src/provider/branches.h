/* ONNX Runtime shows us a branch of an If before the graph around it, and only then may we claim
 * its nodes. So a partition in a branch keeps all its layers until the main graph shows that
 * offloading them tells workers nothing. */
#ifndef DK_PROVIDER_BRANCHES_H
#define DK_PROVIDER_BRANCHES_H

#include "provider/provider.h"

/* Before dk_find_sensitive_values, which cannot see into a partition. */
void dk_branches_recall_magnified(const dk_provider *provider, const dk_view *view);

/* For the main graph, once it has been through leaks.h and sensitivity.h. Sets `offloads` and
 * `why_kept` of each partition in a branch. */
void dk_branches_judge(dk_provider *provider, const dk_view *view);

#endif
