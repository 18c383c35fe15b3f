/* Replacing a pool's workers when they fail. Once the pool has started, these need its lock. */
#ifndef DK_OFFLOAD_POOL_RECOVERY_H
#define DK_OFFLOAD_POOL_RECOVERY_H

#include "offload/pool_state.h"

/* Tells the user, and keeps the fault for the report. `layer` may be NULL. */
void dk_pool_note_fault(dk_pool *pool, size_t index, dk_fault fault, const char *layer,
                        const char *reason);
void dk_pool_start_reconnecting(dk_pool_member *worker);
/* Fails if too few workers remain, after a short wait for those that may return. */
DK_MUST_USE dk_status dk_pool_await_workers(dk_pool *pool);

#endif
