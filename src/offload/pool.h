/* The workers of a session: starting them, routing shares to them, and replacing those that fail.
 *
 * A *context* is one thread's view of the pool, with its own link to every worker. */
#ifndef DK_OFFLOAD_POOL_H
#define DK_OFFLOAD_POOL_H

#include <jansson.h>

#include "offload/worker_list.h"
#include "wire/record.h"

typedef struct dk_pool dk_pool;

/* Starts or connects to every worker. Workers that turn out to be one party become one domain in
 * `worker_list`, whose policy is then checked again. All arguments must outlive the pool. */
DK_MUST_USE dk_status dk_pool_open(const dk_options *options, dk_worker_list *worker_list,
                                   size_t contexts, dk_link_capacity capacity,
                                   const atomic_bool *cancel, dk_pool **pool);
void dk_pool_close(dk_pool *pool);

/* A context's link to one worker. `life` counts that worker's restarts and reconnections. */
typedef struct dk_endpoint {
    size_t worker, domain; /* as in the worker list */
    unsigned life;
    bool remote;
    dk_link *link;
    dk_recorder *recorder; /* if we record for this worker */
    double routed_at;      /* on the wall clock */
} dk_endpoint;

/* The workers that a context can use now. */
typedef struct dk_route {
    size_t k;          /* the largest virtual batch that is still private on these workers */
    bool crowded;      /* the user accepted several shares of a virtual batch in one domain */
    size_t generation; /* changes whenever the workers do */
    size_t domains;
    size_t first_endpoint[DK_MAX_WORKERS +
                          1]; /* domain d has endpoints [first_endpoint[d], first_endpoint[d+1]) */
    dk_endpoint endpoints[DK_MAX_WORKERS];
} dk_route;

/* Fails when too few workers remain to go on safely, after a short wait if lost remote ones could
 * return. Links of the context's earlier routes may be closed. */
DK_MUST_USE dk_status dk_pool_route(dk_pool *pool, size_t context, dk_route *route);

typedef enum dk_fault { DK_FAULT_LOST, DK_FAULT_LIED } dk_fault;

/* Tells the user, stops using the worker, and restarts a local one unless it keeps failing. A lost
 * remote one is reconnected in the background. Does nothing if that life was dropped before. */
void dk_pool_drop(dk_pool *pool, const dk_endpoint *endpoint, dk_fault fault, const char *layer,
                  const char *reason);

/* An exchange has passed its check, so earlier losses no longer count towards giving up. */
void dk_pool_note_progress(dk_pool *pool);

typedef enum dk_pool_health {
    DK_POOL_READY,
    DK_POOL_WAITING, /* too few workers, until a lost remote one returns */
    DK_POOL_EXHAUSTED
} dk_pool_health;

/* Drops workers that have hung up, even idle ones. Unless the pool is ready, `why` (which may be
 * NULL) gets the failure that a run would meet. Safe from any thread. */
dk_pool_health dk_pool_check(dk_pool *pool, dk_failure *why);

dk_timeout dk_pool_timeout(const dk_pool *pool);
bool dk_pool_has_remote(const dk_pool *pool);
/* NULL unless there are remote workers. */
const dk_identity *dk_pool_identity(const dk_pool *pool);

/* Adds "workers", "faults" and the current "k". Returns false when memory runs out. */
bool dk_pool_report(dk_pool *pool, json_t *report);

#endif
