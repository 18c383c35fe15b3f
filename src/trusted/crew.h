/* Sleeping threads that share out a loop. */
#ifndef DK_TRUSTED_CREW_H
#define DK_TRUSTED_CREW_H

#include <semaphore.h>

#include "base/status.h"

typedef struct dk_crew dk_crew;

/* Of the `lanes` threads, the caller's among them, at most `cores` compute at a time. */
DK_MUST_USE dk_status dk_crew_new(size_t cores, size_t lanes, dk_crew **crew);
void dk_crew_free(dk_crew *crew);

/* Held by each running task. */
sem_t *dk_crew_permits(dk_crew *crew);

/* sem_wait, through signals. */
void dk_semaphore_take(sem_t *semaphore);

typedef dk_status dk_task_fn(void *user, size_t lane, size_t index);

/* Runs tasks 0 to count - 1 on lanes below `cores`, and returns the first failure. Tasks
 * start in order, and none starts after a failure. */
DK_MUST_USE dk_status dk_crew_run(dk_crew *crew, size_t count, dk_task_fn *task, void *user);
/* The same on all lanes, for tasks that give up their permit while they wait for workers. */
DK_MUST_USE dk_status dk_crew_run_waiting(dk_crew *crew, size_t count, dk_task_fn *task,
                                          void *user);

#endif
