#include "base/thread_pool.h"

#include <errno.h>
#include <stdatomic.h>

#include "base/memory.h"
#include "base/process.h"

typedef struct pool_thread {
    dk_thread_pool *pool;
    size_t context;
    pthread_t thread;
    sem_t wake;
} pool_thread;

struct dk_thread_pool {
    size_t cores, contexts;
    pool_thread *threads; /* the first is the caller */
    sem_t permits, done;
    dk_process owner;

    /* The current loop; no task means that the pool is closing. */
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

void dk_condition_init(pthread_cond_t *condition) {
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &monotonic);
    pthread_condattr_destroy(&monotonic);
}

void dk_condition_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, double time) {
    const time_t seconds = (time_t)time;
    const struct timespec until = {seconds, (long)(1e9 * (time - (double)seconds))};
    pthread_cond_timedwait(condition, lock, &until);
}

static void work(dk_thread_pool *pool, size_t context) {
    dk_semaphore_take(&pool->permits);
    while (!atomic_load(&pool->failed)) {
        const size_t index = atomic_fetch_add(&pool->next, 1);
        if (index >= pool->count || dk_is_forked_copy(pool->owner))
            break;
        const dk_status status = pool->task(pool->user, context, index);
        if (status != DK_OK && !atomic_exchange(&pool->failed, true))
            dk_failure_keep(&pool->failure, status);
    }
    sem_post(&pool->permits);
}

static void *serve(void *argument) {
    pool_thread *self = argument;
    for (dk_semaphore_take(&self->wake); self->pool->task; dk_semaphore_take(&self->wake)) {
        work(self->pool, self->context);
        sem_post(&self->pool->done);
    }
    return NULL;
}

dk_status dk_thread_pool_new(size_t cores, size_t contexts, dk_thread_pool **pool) {
    dk_thread_pool *made = calloc(1, sizeof *made);
    pool_thread *threads = calloc(contexts, sizeof *threads);
    if (!made || !threads) {
        free(made);
        free(threads);
        return dk_fail_memory();
    }
    *pool = made;
    made->threads = threads;
    made->owner = dk_this_process();
    sem_init(&made->permits, 0, (unsigned)cores);
    sem_init(&made->done, 0, 0);
    /* A thread that cannot start only costs speed. */
    for (made->contexts = 1; made->contexts < contexts; made->contexts++) {
        pool_thread *next = &threads[made->contexts];
        *next = (pool_thread){.pool = made, .context = made->contexts};
        sem_init(&next->wake, 0, 0);
        if (pthread_create(&next->thread, NULL, serve, next) != 0)
            break;
    }
    made->cores = DK_MIN(cores, made->contexts);
    return DK_OK;
}

void dk_thread_pool_free(dk_thread_pool *pool) {
    if (!pool || dk_is_forked_copy(pool->owner))
        return;
    pool->task = NULL;
    for (size_t context = 1; context < pool->contexts; context++) {
        sem_post(&pool->threads[context].wake);
        pthread_join(pool->threads[context].thread, NULL);
    }
    free(pool->threads);
    free(pool);
}

sem_t *dk_thread_pool_permits(dk_thread_pool *pool) {
    return &pool->permits;
}

static dk_status run(dk_thread_pool *pool, size_t contexts, size_t count, dk_task_fn *task,
                     void *user) {
    DK_TRY(dk_refuse_forked_copy(pool->owner));
    pool->task = task;
    pool->user = user;
    pool->count = count;
    atomic_store(&pool->next, 0);
    atomic_store(&pool->failed, false);
    contexts = DK_MIN(contexts, count);
    for (size_t context = 1; context < contexts; context++)
        sem_post(&pool->threads[context].wake);
    work(pool, 0);
    /* If a task forked, the child has no other threads to wait for. */
    DK_TRY(dk_refuse_forked_copy(pool->owner));
    for (size_t context = 1; context < contexts; context++)
        dk_semaphore_take(&pool->done);
    return atomic_load(&pool->failed) ? dk_failure_raise(&pool->failure) : DK_OK;
}

dk_status dk_thread_pool_run(dk_thread_pool *pool, size_t count, dk_task_fn *task, void *user) {
    return run(pool, pool->cores, count, task, user);
}

dk_status dk_thread_pool_run_waiting(dk_thread_pool *pool, size_t count, dk_task_fn *task,
                                     void *user) {
    return run(pool, pool->contexts, count, task, user);
}

dk_status dk_run_in_parallel(size_t threads, size_t count, dk_task_fn *task, void *user) {
    dk_thread_pool *pool = NULL;
    threads = DK_MIN(threads, count);
    if (threads > 1 && dk_thread_pool_new(threads, threads, &pool) == DK_OK) {
        const dk_status status = dk_thread_pool_run(pool, count, task, user);
        dk_thread_pool_free(pool);
        return status;
    }
    for (size_t index = 0; index < count; index++)
        DK_TRY(task(user, 0, index));
    return DK_OK;
}
