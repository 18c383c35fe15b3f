#include "trusted/crew.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>

#include "base/memory.h"

typedef struct hand {
    dk_crew *crew;
    size_t lane;
    pthread_t thread;
    sem_t wake;
} hand;

struct dk_crew {
    size_t cores, lanes;
    hand *hands; /* the first is the caller */
    sem_t permits, done;

    /* The current loop; no task means that the crew is closing. */
    dk_task_fn *task;
    void *user;
    size_t count;
    atomic_size_t next;
    atomic_bool failed;
    dk_failure failure;
};

void dk_semaphore_take(sem_t *semaphore) {
    while (sem_wait(semaphore) != 0 && errno == EINTR)
        continue;
}

static void work(dk_crew *crew, size_t lane) {
    dk_semaphore_take(&crew->permits);
    while (!atomic_load(&crew->failed)) {
        const size_t index = atomic_fetch_add(&crew->next, 1);
        if (index >= crew->count)
            break;
        const dk_status status = crew->task(crew->user, lane, index);
        if (status != DK_OK && !atomic_exchange(&crew->failed, true))
            dk_failure_keep(&crew->failure, status);
    }
    sem_post(&crew->permits);
}

static void *serve(void *argument) {
    hand *self = argument;
    for (dk_semaphore_take(&self->wake); self->crew->task; dk_semaphore_take(&self->wake)) {
        work(self->crew, self->lane);
        sem_post(&self->crew->done);
    }
    return NULL;
}

dk_status dk_crew_new(size_t cores, size_t lanes, dk_crew **crew) {
    dk_crew *made = calloc(1, sizeof *made);
    hand *hands = calloc(lanes, sizeof *hands);
    if (!made || !hands) {
        free(made);
        free(hands);
        return dk_fail_memory();
    }
    *crew = made;
    made->hands = hands;
    sem_init(&made->permits, 0, (unsigned)cores);
    sem_init(&made->done, 0, 0);
    /* A thread that cannot start only costs speed. */
    for (made->lanes = 1; made->lanes < lanes; made->lanes++) {
        hand *next = &hands[made->lanes];
        *next = (hand){.crew = made, .lane = made->lanes};
        sem_init(&next->wake, 0, 0);
        if (pthread_create(&next->thread, NULL, serve, next) != 0)
            break;
    }
    made->cores = DK_MIN(cores, made->lanes);
    return DK_OK;
}

void dk_crew_free(dk_crew *crew) {
    if (!crew)
        return;
    crew->task = NULL;
    for (size_t lane = 1; lane < crew->lanes; lane++) {
        sem_post(&crew->hands[lane].wake);
        pthread_join(crew->hands[lane].thread, NULL);
    }
    free(crew->hands);
    free(crew);
}

sem_t *dk_crew_permits(dk_crew *crew) {
    return &crew->permits;
}

static dk_status run(dk_crew *crew, size_t lanes, size_t count, dk_task_fn *task, void *user) {
    crew->task = task;
    crew->user = user;
    crew->count = count;
    atomic_store(&crew->next, 0);
    atomic_store(&crew->failed, false);
    lanes = DK_MIN(lanes, count);
    for (size_t lane = 1; lane < lanes; lane++)
        sem_post(&crew->hands[lane].wake);
    work(crew, 0);
    for (size_t lane = 1; lane < lanes; lane++)
        dk_semaphore_take(&crew->done);
    return atomic_load(&crew->failed) ? dk_failure_raise(&crew->failure) : DK_OK;
}

dk_status dk_crew_run(dk_crew *crew, size_t count, dk_task_fn *task, void *user) {
    return run(crew, crew->cores, count, task, user);
}

dk_status dk_crew_run_waiting(dk_crew *crew, size_t count, dk_task_fn *task, void *user) {
    return run(crew, crew->lanes, count, task, user);
}
