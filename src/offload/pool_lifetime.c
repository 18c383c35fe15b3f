/* Opening and closing a pool, and what it tells of itself. */
#include "base/memory.h"
#include "base/thread_pool.h"
#include "offload/pool_admission.h"
#include "offload/pool_recovery.h"

static void tell_of_local_workers(const dk_pool *pool) {
    const dk_worker_list *worker_list = pool->worker_list;
    if (worker_list->policy.scheme->mixes &&
        !dk_policy_leaks(&worker_list->policy, worker_list->domains))
        dk_notify(pool->options,
                  "%zu local worker%s: this guards against a worker, not against root on this host",
                  worker_list->locals,
                  worker_list->locals == 1 ? ""
                  : pool->members[worker_list->count - 1].where.gpu_driver[0]
                      ? "s on one GPU, so in one domain"
                      : "s, one domain each");
    const char *gap = dk_local_confinement_gap(pool->members[worker_list->count - 1].process);
    if (gap)
        dk_notify(pool->options, "local workers are not fully confined: %s", gap);
}

static dk_status start(dk_pool *pool) {
    const dk_options *options = pool->options;
    dk_worker_list *worker_list = pool->worker_list;
    if (options->link_dir && !dk_pool_has_remote(pool))
        dk_notify(options,
                  "--link-dir is unused without --worker; local workers share memory anyway");
    if (dk_pool_has_remote(pool))
        DK_TRY(dk_identity_load(options->key, (const char *const *)options->trust.items,
                                options->trust.count, &pool->identity));
    for (size_t i = 0; i < worker_list->count; i++)
        DK_TRY(dk_pool_set_up(pool, i));
    for (size_t i = 0; i < worker_list->count; i++) {
        const dk_status status = dk_pool_admit(pool, i);
        if (status == DK_ERR_WORKER && worker_list->workers[i].remote) {
            dk_pool_note_fault(pool, i, DK_FAULT_LOST, NULL, dk_last_error());
            dk_pool_stop(pool, &pool->members[i]);
        } else if (status != DK_OK) {
            return dk_fail_in(status, "%s did not start", worker_list->workers[i].name);
        }
        const dk_pool_member *worker = &pool->members[i];
        worker_list->over_tls |=
            worker->alive && worker_list->workers[i].remote && !worker->where.uses_link_dir;
    }
    DK_TRY(dk_worker_list_admit(worker_list));
    pool->started = true;
    pool->k = worker_list->policy.k;
    pool->crowded =
        worker_list->domains < dk_policy_domains(&worker_list->policy, worker_list->policy.k);
    if (worker_list->locals)
        tell_of_local_workers(pool);
    if (dk_policy_leaks(&worker_list->policy, worker_list->domains)) {
        char leak[256];
        dk_policy_describe(&worker_list->policy, worker_list->domains, leak, sizeof leak);
        dk_notify(options, "NOT PRIVATE: %s", leak);
    }
    pthread_mutex_lock(&pool->lock);
    for (size_t i = 0; i < worker_list->count; i++)
        if (!pool->members[i].alive)
            dk_pool_start_reconnecting(&pool->members[i]);
    pthread_mutex_unlock(&pool->lock);
    return DK_OK;
}

dk_status dk_pool_open(const dk_options *options, dk_worker_list *worker_list, size_t contexts,
                       dk_link_capacity capacity, const atomic_bool *cancel, dk_pool **pool) {
    dk_pool *made = *pool = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    *made = (dk_pool){.options = options,
                      .worker_list = worker_list,
                      .contexts = contexts,
                      .capacity = capacity,
                      .timeout = {options->timeout, cancel},
                      .members = calloc(worker_list->count, sizeof(dk_pool_member)),
                      .faults = json_array()};
    pthread_mutex_init(&made->lock, NULL);
    dk_condition_init(&made->changed);
    const dk_status status = made->members && made->faults ? start(made) : dk_fail_memory();
    if (status != DK_OK) {
        dk_pool_close(made);
        *pool = NULL;
    }
    return status;
}

void dk_pool_close(dk_pool *pool) {
    if (!pool)
        return;
    pthread_mutex_lock(&pool->lock);
    pool->closing = true;
    pthread_cond_broadcast(&pool->changed);
    pthread_mutex_unlock(&pool->lock);
    for (size_t i = 0; pool->members && i < pool->worker_list->count; i++)
        if (pool->members[i].has_reconnector)
            pthread_join(pool->members[i].reconnector, NULL);
    for (size_t i = 0; pool->members && i < pool->worker_list->count; i++)
        dk_pool_release(pool, &pool->members[i]);
    free(pool->members);
    dk_identity_free(pool->identity);
    json_decref(pool->faults);
    pthread_cond_destroy(&pool->changed);
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

dk_timeout dk_pool_timeout(const dk_pool *pool) {
    return pool->timeout;
}

bool dk_pool_has_remote(const dk_pool *pool) {
    return pool->worker_list->count > pool->worker_list->locals;
}

const dk_identity *dk_pool_identity(const dk_pool *pool) {
    return pool->identity;
}

bool dk_pool_report(dk_pool *pool, json_t *report) {
    pthread_mutex_lock(&pool->lock);
    json_t *workers = json_array();
    int failed = 0;
    for (size_t i = 0; i < pool->worker_list->count; i++) {
        const dk_worker_entry *entry = &pool->worker_list->workers[i];
        const char *link = !entry->remote                         ? "local"
                           : pool->members[i].where.uses_link_dir ? "link-dir"
                                                                  : "tls";
        failed |= json_array_append_new(
            workers, json_pack("{ss ss sI ss sb}", "name", entry->name, "link", link, "domain",
                               (json_int_t)entry->domain, "device", pool->members[i].device,
                               "alive", pool->members[i].alive));
    }
    failed |= json_object_set_new(report, "k", json_integer((json_int_t)pool->k));
    failed |= json_object_set_new(report, "workers", workers);
    failed |= json_object_set_new(report, "faults", json_deep_copy(pool->faults));
    pthread_mutex_unlock(&pool->lock);
    return !failed;
}
