/* What all the partitions of a session share: the workers, and each thread's memory. */
#ifndef DK_PROVIDER_RESOURCES_H
#define DK_PROVIDER_RESOURCES_H

#include "base/clock.h"
#include "infer/context.h"

/* One thread's part, which it lends to the context of whichever partition is running. */
typedef struct dk_thread_resources {
    dk_offloader offloader;
    dk_linear_scratch linear;
    dk_scratch arena;
} dk_thread_resources;

/* All of a partition that depends on the shapes of its inputs; see plans.h. */
typedef struct dk_partition_plan dk_partition_plan;

typedef struct dk_resources {
    dk_options *options;
    dk_worker_list workers;
    dk_pool *pool; /* NULL until it is started */
    void *shared;  /* from the scheme's `open` */
    dk_link_capacity capacity;
    dk_thread_resources *threads;
    size_t thread_count;
    sem_t cores;
    atomic_bool never; /* ONNX Runtime does not tell us of a cancelled run */
    bool *taken_handles;
    dk_partition_plan *plans; /* the newest first */
    uint64_t plans_made, plan_uses;
} dk_resources;

/* For resources that are zero but for `options`. Release them whatever the result. */
DK_MUST_USE dk_status dk_resources_init(dk_resources *resources);
/* Starts or reaches the workers, once. That may change the policy. */
DK_MUST_USE dk_status dk_resources_start(dk_resources *resources);
void dk_resources_release(dk_resources *resources);

dk_traffic dk_resources_traffic(const dk_resources *resources);

#endif
