#include "offload/pool.h"

#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "wire/local.h"

/* A worker gets this many new lives, and all of them back once it has served for a while. */
#define RESTARTS 2
#define ROUTES_TO_FORGIVE 1000
#define MOST_FAULTS_LISTED 1000
#define MOST_CONNECT_SECONDS 20

typedef struct member {
    bool alive, lied;
    unsigned life, restarts;
    size_t born; /* the pool's count of routes */
    dk_local_worker *process;
    dk_peer peer;
    dk_recorder *recorder;
    char device[128];
    dk_link **fresh; /* [contexts]: links of this life that their contexts have not yet taken */
    dk_link **taken; /* [contexts] */
} member;

struct dk_pool {
    const dk_options *options;
    dk_worker_list *worker_list;
    size_t contexts;
    dk_link_capacity capacity;
    dk_timeout timeout;
    dk_identity *identity;
    bool crowded;         /* the user accepted several shares of a virtual batch in one domain */
    pthread_mutex_t lock; /* guards what follows, and the worker list's domains */
    member *members;
    size_t k, routes, generation;
    bool gathered;
    json_t *faults;
    char last_fault[DK_ERROR_BYTES];
};

static void close_links(const dk_pool *pool, dk_link **links) {
    for (size_t context = 0; links && context < pool->contexts; context++) {
        dk_link_close(links[context]);
        links[context] = NULL;
    }
}

static void stop(dk_pool *pool, member *worker) {
    pool->generation++;
    worker->alive = false;
    close_links(pool, worker->fresh);
    dk_local_stop(worker->process);
    worker->process = NULL;
}

static void record_folder(const dk_pool *pool, size_t index, char folder[PATH_MAX]) {
    folder[0] = '\0';
    dk_text_append(folder, PATH_MAX, "%s/worker-%zu", pool->options->record, index);
}

static int threads_of_a_worker(const dk_pool *pool) {
    cpu_set_t cores;
    const size_t count = sched_getaffinity(0, sizeof cores, &cores) == 0 ? CPU_COUNT(&cores) : 1;
    return (int)DK_MAX(1, count / (pool->worker_list->locals * pool->contexts));
}

static dk_status spawn(dk_pool *pool, size_t index) {
    const dk_options *options = pool->options;
    member *worker = &pool->members[index];
    char folder[PATH_MAX];
    if (options->record)
        record_folder(pool, index, folder);
    const dk_local_config config = {
        .program = options->worker_program,
        .device = options->device ? options->device : "cpu",
        .threads = threads_of_a_worker(pool),
        .record_folder = options->record ? folder : NULL,
        .drill = dk_worker_list_drill(options, index, worker->life),
        .link_count = pool->contexts,
        .capacity = pool->capacity,
    };
    return dk_local_start(&config, &worker->process, worker->fresh);
}

static bool is_loopback(const char *ip) {
    return strncmp(ip, "127.", 4) == 0 || strcmp(ip, "::1") == 0;
}

/* Names can hide that two workers are one party; who answered cannot. Once domains have had their
 * shares of the weights they stay as they are, so a latecomer that would join two is refused. */
static dk_status merge_same_parties(dk_pool *pool, size_t index, const dk_peer *peer) {
    const dk_worker_entry *entries = pool->worker_list->workers;
    for (size_t other = 0; other < pool->worker_list->count; other++) {
        const dk_peer *known = &pool->members[other].peer;
        const bool same_key = strcmp(peer->fingerprint, known->fingerprint) == 0;
        const bool same_host =
            strcmp(peer->ip, known->ip) == 0 || (is_loopback(peer->ip) && is_loopback(known->ip));
        const bool vouched_for = entries[index].named_domain && entries[other].named_domain;
        if (entries[index].domain == entries[other].domain ||
            !(same_key || (same_host && !vouched_for)))
            continue;
        const char *sign = same_key ? "key" : "host";
        if (pool->gathered)
            return dk_fail(DK_ERR_WORKER, "it now has the same %s as %s", sign,
                           entries[other].name);
        dk_worker_list_merge(pool->worker_list, index, other);
        dk_notify(pool->options, "%s and %s have the same %s, so they count as one domain",
                  entries[other].name, entries[index].name, sign);
    }
    return DK_OK;
}

static dk_status reach(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    dk_timeout timeout = pool->timeout;
    timeout.seconds = DK_MIN(timeout.seconds, MOST_CONNECT_SECONDS);
    for (size_t context = 0; context < pool->contexts; context++) {
        dk_peer peer;
        DK_TRY(dk_remote_connect(pool->identity, &pool->worker_list->workers[index].address,
                                 pool->capacity, timeout, &worker->fresh[context], &peer));
        if (worker->peer.fingerprint[0] && strcmp(peer.fingerprint, worker->peer.fingerprint) != 0)
            return dk_fail(DK_ERR_WORKER, "it answered with another key than before");
        DK_TRY(merge_same_parties(pool, index, &peer));
        worker->peer = peer;
    }
    return DK_OK;
}

/* A local worker must have been spawned. */
static dk_status welcome(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    if (pool->worker_list->workers[index].remote)
        DK_TRY(reach(pool, index));
    /* A short --timeout is meant for layers; a device can take longer than that to open. */
    dk_timeout timeout = pool->timeout;
    timeout.seconds = DK_MAX(timeout.seconds, MOST_CONNECT_SECONDS);
    for (size_t context = 0; worker->process && context < pool->contexts; context++)
        DK_TRY(dk_local_greet(worker->fresh[context], timeout));
    worker->device[0] = '\0';
    dk_text_append(worker->device, sizeof worker->device, "%s", dk_link_device(worker->fresh[0]));
    dk_text_make_printable(worker->device);
    worker->alive = true;
    pool->generation++;
    worker->born = pool->routes;
    return DK_OK;
}

static void note_fault(dk_pool *pool, size_t index, dk_fault fault, const char *layer,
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

static void revive(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    const dk_worker_entry *entry = &pool->worker_list->workers[index];
    if (worker->restarts == RESTARTS)
        return;
    worker->restarts++;
    worker->life++;
    dk_status status = entry->remote ? DK_OK : spawn(pool, index);
    if (status == DK_OK)
        status = welcome(pool, index);
    if (status == DK_OK) {
        dk_notify(pool->options, "%s %s", entry->remote ? "reached" : "restarted", entry->name);
        return;
    }
    if (status != DK_ERR_CANCELLED)
        dk_notify(pool->options, "%s stays lost: %s", entry->name, dk_last_error());
    stop(pool, worker);
}

void dk_pool_drop(dk_pool *pool, const dk_endpoint *endpoint, dk_fault fault, const char *layer,
                  const char *reason) {
    pthread_mutex_lock(&pool->lock);
    member *worker = &pool->members[endpoint->worker];
    if (worker->alive && worker->life == endpoint->life) {
        note_fault(pool, endpoint->worker, fault, layer, reason);
        stop(pool, worker);
        if (pool->routes - worker->born >= ROUTES_TO_FORGIVE)
            worker->restarts = 0;
        if (!pool->worker_list->workers[endpoint->worker].remote)
            revive(pool, endpoint->worker);
    }
    pthread_mutex_unlock(&pool->lock);
}

static dk_endpoint take_endpoint(dk_pool *pool, size_t index, size_t context) {
    member *worker = &pool->members[index];
    if (worker->fresh[context] || !worker->alive) {
        dk_link_close(worker->taken[context]);
        worker->taken[context] = worker->fresh[context];
        worker->fresh[context] = NULL;
    }
    const dk_worker_entry *entry = &pool->worker_list->workers[index];
    return (dk_endpoint){index,         entry->domain,          worker->life,
                         entry->remote, worker->taken[context], worker->recorder};
}

static void lay_route(dk_pool *pool, size_t context, dk_route *route) {
    const dk_worker_list *worker_list = pool->worker_list;
    size_t endpoints = 0;
    route->domains = route->first_endpoint[0] = 0;
    for (size_t domain = 0; domain < worker_list->count; domain++) {
        for (size_t i = domain; i < worker_list->count; i++) {
            if (worker_list->workers[i].domain != domain)
                continue;
            route->endpoints[endpoints] = take_endpoint(pool, i, context);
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

static dk_status give_up(const dk_pool *pool, const dk_route *route) {
    if (atomic_load(pool->timeout.cancel))
        return dk_fail(DK_ERR_CANCELLED, "cancelled");
    bool lied = false;
    for (size_t i = 0; i < pool->worker_list->count; i++)
        lied |= pool->members[i].lied && !pool->members[i].alive;
    return dk_fail(lied ? DK_ERR_INTEGRITY : DK_ERR_WORKER,
                   "%s. That leaves workers in %zu domains, and going on safely takes %zu; mend or "
                   "add workers, or use --scheme trusted",
                   pool->last_fault, route->domains,
                   pool->crowded ? 1 : dk_policy_domains(&pool->worker_list->policy, 1));
}

dk_status dk_pool_route(dk_pool *pool, size_t context, dk_route *route) {
    pthread_mutex_lock(&pool->lock);
    lay_route(pool, context, route);
    /* Reaching a lost host can take long, so it is the last resort. */
    for (size_t i = 0; route->k == 0 && pool->routes > 0 && i < pool->worker_list->count; i++) {
        if (pool->worker_list->workers[i].remote && !pool->members[i].alive &&
            !pool->members[i].lied) {
            revive(pool, i);
            lay_route(pool, context, route);
        }
    }
    if (route->k && route->k != pool->k)
        dk_notify(pool->options, "going on with K = %zu on %zu domains", route->k, route->domains);
    pool->routes++;
    if (route->k)
        pool->k = route->k;
    const dk_status status = route->k ? DK_OK : give_up(pool, route);
    pthread_mutex_unlock(&pool->lock);
    return status;
}

static dk_status enlist(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    const bool remote = pool->worker_list->workers[index].remote;
    worker->fresh = calloc(2 * pool->contexts, sizeof(dk_link *));
    if (!worker->fresh)
        return dk_fail_memory();
    worker->taken = worker->fresh + pool->contexts;
    if (pool->options->record) {
        char folder[PATH_MAX];
        record_folder(pool, index, folder);
        DK_TRY(dk_make_folders(folder));
        if (remote)
            DK_TRY(dk_recorder_open(folder, &worker->recorder));
    }
    return remote ? DK_OK : spawn(pool, index);
}

static void tell_of_local_workers(const dk_pool *pool) {
    const dk_worker_list *worker_list = pool->worker_list;
    if (worker_list->policy.scheme->mixes &&
        !dk_policy_leaks(&worker_list->policy, worker_list->domains))
        dk_notify(pool->options,
                  "%zu local worker%s: this guards against a worker, not against root on this host",
                  worker_list->locals, worker_list->locals == 1 ? "" : "s, one domain each");
    const char *gap = dk_local_confinement_gap(pool->members[worker_list->count - 1].process);
    if (gap)
        dk_notify(pool->options, "local workers are not fully confined: %s", gap);
}

static dk_status gather(dk_pool *pool) {
    const dk_options *options = pool->options;
    dk_worker_list *worker_list = pool->worker_list;
    if (dk_pool_has_remote(pool))
        DK_TRY(dk_identity_load(options->key, (const char *const *)options->trust.items,
                                options->trust.count, &pool->identity));
    for (size_t i = 0; i < worker_list->count; i++)
        DK_TRY(enlist(pool, i));
    for (size_t i = 0; i < worker_list->count; i++) {
        const dk_status status = welcome(pool, i);
        if (status == DK_ERR_WORKER && worker_list->workers[i].remote) {
            note_fault(pool, i, DK_FAULT_LOST, NULL, dk_last_error());
            stop(pool, &pool->members[i]);
        } else if (status != DK_OK) {
            return dk_fail_in(status, "%s did not start", worker_list->workers[i].name);
        }
    }
    DK_TRY(dk_worker_list_admit(worker_list));
    pool->gathered = true;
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
                      .members = calloc(worker_list->count, sizeof(member)),
                      .faults = json_array()};
    pthread_mutex_init(&made->lock, NULL);
    const dk_status status = made->members && made->faults ? gather(made) : dk_fail_memory();
    if (status != DK_OK) {
        dk_pool_close(made);
        *pool = NULL;
    }
    return status;
}

void dk_pool_close(dk_pool *pool) {
    if (!pool)
        return;
    for (size_t i = 0; pool->members && i < pool->worker_list->count; i++) {
        member *worker = &pool->members[i];
        stop(pool, worker);
        close_links(pool, worker->taken);
        dk_recorder_close(worker->recorder);
        free(worker->fresh);
    }
    free(pool->members);
    dk_identity_free(pool->identity);
    json_decref(pool->faults);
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
        failed |= json_array_append_new(workers, json_pack("{ss sI ss sb}", "name", entry->name,
                                                           "domain", (json_int_t)entry->domain,
                                                           "device", pool->members[i].device,
                                                           "alive", pool->members[i].alive));
    }
    failed |= json_object_set_new(report, "k", json_integer((json_int_t)pool->k));
    failed |= json_object_set_new(report, "workers", workers);
    failed |= json_object_set_new(report, "faults", json_deep_copy(pool->faults));
    pthread_mutex_unlock(&pool->lock);
    return !failed;
}
