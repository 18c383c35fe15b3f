/* A run of the whole model, as the provider sees it: a start, its own nodes, and an end. */
#ifndef DK_PROVIDER_RUN_H
#define DK_PROVIDER_RUN_H

#include "provider/provider.h"

/* Fails in a forked copy, or with the failure that the provider has kept. */
DK_MUST_USE dk_status dk_provider_check(const dk_provider *provider);

/* An empty node, which the provider owns. */
DK_MUST_USE dk_status dk_fused_node_add(dk_provider *provider, dk_fused_node **node);

DK_MUST_USE dk_status dk_provider_begin_run(dk_provider *provider);
/* Also after a run that failed. */
DK_MUST_USE dk_status dk_provider_end_run(dk_provider *provider);

#endif
