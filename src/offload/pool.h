/* The workers of a session: starting them, routing shares to them, and replacing those that fail.
 *
 * A *context* is one thread's view of the pool, with its own link to every worker. */
#ifndef DK_OFFLOAD_POOL_H
#define DK_OFFLOAD_POOL_H

#include <jansson.h>

#include "offload/worker_list.h"
#include "wire/record.h"

typedef struct dk_pool dk_pool;

/* Starts or reaches every worker. Who answers may merge domains in `worker_list`, which is then
 * admitted again. All arguments must outlive the pool. */
DK_MUST_USE dk_status dk_pool_open(const dk_options *options, dk_worker_list *worker_list,
                                   size_t contexts, dk_link_capacity capacity,
                                   const atomic_bool *cancel, dk_pool **pool);
void dk_pool_close(dk_pool *pool);

/* A context's link to one life of one worker. */
typedef struct dk_endpoint {
    size_t worker, domain; /* as in the worker list */
    unsigned life;
    bool remote;
    dk_link *link;
    dk_recorder *recorder; /* if we record for this worker */
} dk_endpoint;

/* The workers that a context can use now. */
typedef struct dk_route {
    size_t k;     /* the largest virtual batch that they keep as private as the session began */
    bool crowded; /* the user accepted several shares of a virtual batch in one domain */
    size_t generation; /* changes whenever the workers do */
    size_t domains;
    size_t first_endpoint[DK_MAX_WORKERS +
                          1]; /* domain d has endpoints [first_endpoint[d], first_endpoint[d+1]) */
    dk_endpoint endpoints[DK_MAX_WORKERS];
} dk_route;

/* Fails when no safe way remains. Links of the context's earlier routes may be closed. */
DK_MUST_USE dk_status dk_pool_route(dk_pool *pool, size_t context, dk_route *route);

typedef enum dk_fault { DK_FAULT_LOST, DK_FAULT_LIED } dk_fault;

/* Tells the user, stops using the worker, and restarts a local one unless it keeps failing. Does
 * nothing if that life of the worker was dropped before. */
void dk_pool_drop(dk_pool *pool, const dk_endpoint *endpoint, dk_fault fault, const char *layer,
                  const char *reason);

dk_timeout dk_pool_timeout(const dk_pool *pool);
bool dk_pool_has_remote(const dk_pool *pool);
/* NULL unless there are remote workers. */
const dk_identity *dk_pool_identity(const dk_pool *pool);

/* Adds "workers", "faults" and the current "k". Returns false when memory runs out. */
bool dk_pool_report(dk_pool *pool, json_t *report);

#endif
