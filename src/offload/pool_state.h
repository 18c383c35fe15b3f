/* What the pool's own files share. */
#ifndef DK_OFFLOAD_POOL_STATE_H
#define DK_OFFLOAD_POOL_STATE_H

#include <pthread.h>

#include "offload/pool.h"
#include "wire/local.h"

typedef struct dk_pool_member {
    dk_pool *pool;
    bool alive, lied;
    unsigned life, restarts;
    size_t joined_route; /* the pool's count of routes when this life began */
    double joined_time;
    dk_local_worker *process;
    dk_whereabouts where;
    dk_recorder *recorder;
    char device[128];
    dk_link **fresh; /* [contexts]: links of this life that their contexts have not yet taken */
    dk_link **taken; /* [contexts] */

    /* Of a remote worker that has been lost. */
    bool has_reconnector;
    pthread_t reconnector;
    double pause, next_attempt, rest_until;
} dk_pool_member;

struct dk_pool {
    const dk_options *options;
    dk_worker_list *worker_list;
    size_t contexts;
    dk_link_capacity capacity;
    dk_timeout timeout;
    dk_identity *identity;
    bool crowded; /* the user accepted several shares of a virtual batch in one domain */
    atomic_bool closing;
    atomic_size_t shortages; /* times that a loss left too few workers, since the last progress */

    pthread_mutex_t lock; /* guards what follows, and the worker list's domains */
    pthread_cond_t changed;
    dk_pool_member *members;
    size_t k, routes, generation;
    double wait_until; /* for a lost worker, while too few remain */
    bool started;
    json_t *faults;
    char last_fault[DK_ERROR_BYTES];
};

#endif
