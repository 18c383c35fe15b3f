/* Starting or reaching one of a pool's workers, and deciding whether it may have its place. */
#ifndef DK_OFFLOAD_POOL_ADMISSION_H
#define DK_OFFLOAD_POOL_ADMISSION_H

#include "offload/pool_state.h"

/* Spawns a local worker without waiting for it, so that all of them start at the same time. */
DK_MUST_USE dk_status dk_pool_set_up(dk_pool *pool, size_t index);
/* Begins the first life of a worker that has been set up. */
DK_MUST_USE dk_status dk_pool_admit(dk_pool *pool, size_t index);

/* These begin a later life of a local and of a remote worker, and need the lock. Connecting can
 * take long, so the second gives it up meanwhile. */
DK_MUST_USE dk_status dk_pool_respawn(dk_pool *pool, size_t index);
DK_MUST_USE dk_status dk_pool_reconnect(dk_pool *pool, size_t index);

/* Ends this life. Links that contexts have taken stay open, as they may be in use. */
void dk_pool_stop(dk_pool *pool, dk_pool_member *worker);
/* Also for a worker that was never set up. */
void dk_pool_release(dk_pool *pool, dk_pool_member *worker);

#endif
