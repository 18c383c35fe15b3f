/* Parallel loops: on a pool of sleeping threads, or on threads that last for one loop. */
#ifndef DK_BASE_THREAD_POOL_H
#define DK_BASE_THREAD_POOL_H

#include <pthread.h>
#include <semaphore.h>

#include "base/status.h"

typedef struct dk_thread_pool dk_thread_pool;

/* Of the `contexts` threads, the caller's among them, at most `cores` compute at a time. */
DK_MUST_USE dk_status dk_thread_pool_new(size_t cores, size_t contexts, dk_thread_pool **pool);
void dk_thread_pool_free(dk_thread_pool *pool);

/* Held by each running task. */
sem_t *dk_thread_pool_permits(dk_thread_pool *pool);

/* sem_wait, through signals. */
void dk_semaphore_take(sem_t *semaphore);

/* A condition variable whose waits end at a time of dk_wall_seconds. */
void dk_condition_init(pthread_cond_t *condition);
void dk_condition_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, double time);

typedef dk_status dk_task_fn(void *user, size_t context, size_t index);

/* Runs tasks 0 to count - 1 on contexts below `cores`, and returns the first failure. Tasks
 * start in order, and none starts after a failure. */
DK_MUST_USE dk_status dk_thread_pool_run(dk_thread_pool *pool, size_t count, dk_task_fn *task,
                                         void *user);
/* The same on all contexts, for tasks that give up their permit while they wait for workers. */
DK_MUST_USE dk_status dk_thread_pool_run_waiting(dk_thread_pool *pool, size_t count,
                                                 dk_task_fn *task, void *user);

/* One loop on up to `threads` threads, the caller's among them. No thread outlives the call. */
DK_MUST_USE dk_status dk_run_in_parallel(size_t threads, size_t count, dk_task_fn *task,
                                         void *user);

#endif
