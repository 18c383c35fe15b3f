#include "offload/pool_recovery.h"

#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/thread_pool.h"
#include "offload/pool_admission.h"

/* A local worker is restarted this many times; the count is reset once it has served a while. */
#define RESTARTS 2
#define ROUTES_TO_FORGIVE 1000
#define SECONDS_TO_FORGIVE 60
#define MOST_FAULTS_LISTED 1000
/* The pause before each attempt to reconnect doubles, between these. */
#define FIRST_PAUSE_SECONDS 0.1
#define LONGEST_PAUSE_SECONDS 3
/* How long a run with too few workers waits for a lost one. */
#define MOST_WAIT_SECONDS 10
/* A worker that stalled a run stays out this many times as long, unless it is needed. */
#define REST_PER_STALL 10
#define CANCEL_POLL_SECONDS 0.1

static bool may_return(const dk_pool *pool, const dk_pool_member *worker) {
    return worker->has_reconnector && !worker->lied && !pool->closing;
}

/* With `hopeful`, lost workers that may return count too. */
static size_t count_domains(const dk_pool *pool, bool hopeful) {
    bool seen[DK_MAX_WORKERS] = {0};
    size_t domains = 0;
    for (size_t i = 0; i < pool->worker_list->count; i++) {
        const dk_pool_member *worker = &pool->members[i];
        const size_t domain = pool->worker_list->workers[i].domain;
        if (!seen[domain] && (worker->alive || (hopeful && may_return(pool, worker)))) {
            seen[domain] = true;
            domains++;
        }
    }
    return domains;
}

static size_t domains_needed(const dk_pool *pool) {
    return pool->crowded ? 1 : dk_policy_domains(&pool->worker_list->policy, 1);
}

static dk_pool_health health_of(const dk_pool *pool) {
    if (count_domains(pool, false) >= domains_needed(pool))
        return DK_POOL_READY;
    return count_domains(pool, true) >= domains_needed(pool) ? DK_POOL_WAITING : DK_POOL_EXHAUSTED;
}

void dk_pool_note_fault(dk_pool *pool, size_t index, dk_fault fault, const char *layer,
                        const char *reason) {
    const bool lied = fault == DK_FAULT_LIED;
    pool->members[index].lied |= lied;
    pool->last_fault[0] = '\0';
    dk_text_append(pool->last_fault, sizeof pool->last_fault, "%s %s%s%s: %s",
                   pool->worker_list->workers[index].name,
                   lied ? "gave a wrong result" : "was lost", layer ? " at " : "",
                   layer ? layer : "", reason);
    dk_notify(pool->options, "%s", pool->last_fault);
    if (json_array_size(pool->faults) < MOST_FAULTS_LISTED)
        json_array_append_new(pool->faults,
                              json_pack("{sI ss ss? ss}", "worker", (json_int_t)index, "kind",
                                        lied ? "wrong" : "lost", "layer", layer, "reason", reason));
}

static void back_off(dk_pool_member *worker) {
    worker->pause = DK_MIN(DK_MAX(2 * worker->pause, FIRST_PAUSE_SECONDS), LONGEST_PAUSE_SECONDS);
    worker->next_attempt = dk_wall_seconds() + worker->pause;
}

/* A thread for each lost worker, so that a silent host delays neither runs nor other workers. */
static void *keep_reconnecting(void *argument) {
    dk_pool_member *worker = argument;
    dk_pool *pool = worker->pool;
    const size_t index = (size_t)(worker - pool->members);
    const char *name = pool->worker_list->workers[index].name;
    dk_failure told = {0};
    pthread_mutex_lock(&pool->lock);
    while (may_return(pool, worker)) {
        const bool needed = health_of(pool) != DK_POOL_READY;
        const double due = DK_MAX(worker->next_attempt, needed ? 0 : worker->rest_until);
        if (worker->alive) {
            pthread_cond_wait(&pool->changed, &pool->lock);
        } else if (dk_wall_seconds() < due) {
            dk_condition_wait_until(&pool->changed, &pool->lock, due);
        } else if (dk_pool_reconnect(pool, index) == DK_OK) {
            dk_notify(pool->options, "reached %s again", name);
            told.reason[0] = '\0';
        } else if (may_return(pool, worker)) {
            back_off(worker);
            if (strcmp(told.reason, dk_last_error()) == 0)
                continue;
            dk_failure_keep(&told, DK_ERR_WORKER);
            dk_notify(pool->options, "%s is still lost, and will be tried again: %s", name,
                      told.reason);
        }
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

void dk_pool_start_reconnecting(dk_pool_member *worker) {
    back_off(worker);
    if (!worker->has_reconnector)
        worker->has_reconnector =
            pthread_create(&worker->reconnector, NULL, keep_reconnecting, worker) == 0;
}

static void restart_local(dk_pool *pool, size_t index) {
    dk_pool_member *worker = &pool->members[index];
    const char *name = pool->worker_list->workers[index].name;
    if (worker->restarts == RESTARTS)
        return;
    worker->restarts++;
    worker->life++;
    const dk_status status = dk_pool_respawn(pool, index);
    if (status == DK_OK) {
        dk_notify(pool->options, "restarted %s", name);
        return;
    }
    if (status != DK_ERR_CANCELLED)
        dk_notify(pool->options, "%s stays lost: %s", name, dk_last_error());
    dk_pool_stop(pool, worker);
}

/* For a worker that is alive, and whose fault has been noted. */
static void replace(dk_pool *pool, size_t index) {
    dk_pool_member *worker = &pool->members[index];
    const double now = dk_wall_seconds();
    if (health_of(pool) == DK_POOL_READY)
        pool->wait_until = now + DK_MIN(pool->timeout.seconds, MOST_WAIT_SECONDS);
    dk_pool_stop(pool, worker);
    if (pool->routes - worker->joined_route >= ROUTES_TO_FORGIVE)
        worker->restarts = 0;
    if (now - worker->joined_time >= SECONDS_TO_FORGIVE)
        worker->pause = 0;
    if (!pool->worker_list->workers[index].remote)
        restart_local(pool, index);
    else if (!worker->lied)
        dk_pool_start_reconnecting(worker);
    pthread_cond_broadcast(&pool->changed);
}

void dk_pool_drop(dk_pool *pool, const dk_endpoint *endpoint, dk_fault fault, const char *layer,
                  const char *reason) {
    pthread_mutex_lock(&pool->lock);
    dk_pool_member *worker = &pool->members[endpoint->worker];
    const bool current = worker->alive && worker->life == endpoint->life;
    /* A lie counts even if the worker was also lost, or else it could come back. */
    if (current || (fault == DK_FAULT_LIED && endpoint->remote && !worker->lied)) {
        const double now = dk_wall_seconds();
        dk_pool_note_fault(pool, endpoint->worker, fault, layer, reason);
        worker->rest_until = now + REST_PER_STALL * (now - endpoint->routed_at);
        if (worker->alive)
            replace(pool, endpoint->worker);
        pool->shortages += health_of(pool) != DK_POOL_READY;
    }
    pthread_mutex_unlock(&pool->lock);
}

void dk_pool_note_progress(dk_pool *pool) {
    pool->shortages = 0;
}

static dk_status give_up(const dk_pool *pool) {
    if (atomic_load(pool->timeout.cancel))
        return dk_fail(DK_ERR_CANCELLED, "cancelled");
    bool lied = false;
    for (size_t i = 0; i < pool->worker_list->count; i++)
        lied |= pool->members[i].lied && !pool->members[i].alive;
    return dk_fail(lied ? DK_ERR_INTEGRITY : DK_ERR_WORKER,
                   "%s. That leaves workers in %zu domains, and going on safely takes %zu; mend or "
                   "add workers, or use --scheme trusted",
                   pool->last_fault, count_domains(pool, false), domains_needed(pool));
}

dk_pool_health dk_pool_check(dk_pool *pool, dk_failure *why) {
    pthread_mutex_lock(&pool->lock);
    for (size_t i = 0; i < pool->worker_list->count; i++) {
        dk_pool_member *worker = &pool->members[i];
        if (worker->alive &&
            dk_link_hung_up(worker->fresh[0] ? worker->fresh[0] : worker->taken[0])) {
            dk_pool_note_fault(pool, i, DK_FAULT_LOST, NULL, "it closed the connection");
            replace(pool, i);
        }
    }
    const dk_pool_health health = health_of(pool);
    if (why && health != DK_POOL_READY)
        dk_failure_keep(why, give_up(pool));
    pthread_mutex_unlock(&pool->lock);
    return health;
}

dk_status dk_pool_await_workers(dk_pool *pool) {
    /* Workers that come back only to fail again must not keep a run going for ever. */
    if (pool->shortages > RESTARTS * pool->worker_list->count) {
        pool->shortages = 0;
        if (health_of(pool) == DK_POOL_READY)
            return dk_fail(DK_ERR_WORKER, "%s. Workers keep failing; mend or replace them",
                           pool->last_fault);
        return give_up(pool);
    }
    while (health_of(pool) == DK_POOL_WAITING && !atomic_load(pool->timeout.cancel) &&
           dk_wall_seconds() < pool->wait_until)
        dk_condition_wait_until(&pool->changed, &pool->lock,
                                DK_MIN(pool->wait_until, dk_wall_seconds() + CANCEL_POLL_SECONDS));
    return health_of(pool) == DK_POOL_READY ? DK_OK : give_up(pool);
}
