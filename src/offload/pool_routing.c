/* Which workers a context uses next. */
#include "base/clock.h"
#include "base/memory.h"
#include "offload/pool_recovery.h"

static dk_endpoint take_endpoint(dk_pool *pool, size_t index, size_t context, double now) {
    dk_pool_member *worker = &pool->members[index];
    if (worker->fresh[context] || !worker->alive) {
        dk_link_close(worker->taken[context]);
        worker->taken[context] = worker->fresh[context];
        worker->fresh[context] = NULL;
    }
    const dk_worker_entry *entry = &pool->worker_list->workers[index];
    return (dk_endpoint){
        index, entry->domain, worker->life, entry->remote, worker->taken[context], worker->recorder,
        now};
}

static void lay_route(dk_pool *pool, size_t context, dk_route *route) {
    const dk_worker_list *worker_list = pool->worker_list;
    const double now = dk_wall_seconds();
    size_t endpoints = 0;
    route->domains = route->first_endpoint[0] = 0;
    for (size_t domain = 0; domain < worker_list->count; domain++) {
        for (size_t i = domain; i < worker_list->count; i++) {
            if (worker_list->workers[i].domain != domain)
                continue;
            route->endpoints[endpoints] = take_endpoint(pool, i, context, now);
            endpoints += pool->members[i].alive;
        }
        if (endpoints > route->first_endpoint[route->domains])
            route->first_endpoint[++route->domains] = endpoints;
    }
    route->crowded = pool->crowded;
    route->generation = pool->generation;
    const size_t safe = dk_policy_largest_k(&worker_list->policy, route->domains);
    route->k =
        pool->crowded && endpoints ? worker_list->policy.k : DK_MIN(safe, worker_list->policy.k);
}

dk_status dk_pool_route(dk_pool *pool, size_t context, dk_route *route) {
    pthread_mutex_lock(&pool->lock);
    const dk_status status = dk_pool_await_workers(pool);
    lay_route(pool, context, route);
    pool->routes++;
    if (status == DK_OK && route->k != pool->k) {
        dk_notify(pool->options, "going on with K = %zu on %zu domains", route->k, route->domains);
        pool->k = route->k;
    }
    pthread_mutex_unlock(&pool->lock);
    return status;
}
