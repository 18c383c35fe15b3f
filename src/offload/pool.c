#include "offload/pool.h"

#include <limits.h>
#include <sched.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/thread_pool.h"
#include "wire/local.h"

/* A local worker is restarted this many times; the count is reset once it has served a while. */
#define RESTARTS 2
#define ROUTES_TO_FORGIVE 1000
#define SECONDS_TO_FORGIVE 60
#define MOST_FAULTS_LISTED 1000
#define MOST_CONNECT_SECONDS 20
/* The pause before each attempt to reconnect doubles, between these. */
#define FIRST_PAUSE_SECONDS 0.1
#define LONGEST_PAUSE_SECONDS 3
/* How long a run with too few workers waits for a lost one. */
#define MOST_WAIT_SECONDS 10
/* A worker that stalled a run stays out this many times as long, unless it is needed. */
#define REST_PER_STALL 10
#define CANCEL_POLL_SECONDS 0.1

typedef struct member {
    dk_pool *pool;
    bool alive, lied;
    unsigned life, restarts;
    size_t joined_route; /* the pool's count of routes when this life began */
    double joined_time;
    dk_local_worker *process;
    dk_whereabouts where;
    dk_recorder *recorder;
    char device[128];
    dk_link **fresh; /* [contexts]: links of this life that their contexts have not yet taken */
    dk_link **taken; /* [contexts] */

    /* Of a remote worker that has been lost. */
    bool has_reconnector;
    pthread_t reconnector;
    double pause, next_attempt, rest_until;
} member;

struct dk_pool {
    const dk_options *options;
    dk_worker_list *worker_list;
    size_t contexts;
    dk_link_capacity capacity;
    dk_timeout timeout;
    dk_identity *identity;
    bool crowded; /* the user accepted several shares of a virtual batch in one domain */
    atomic_bool closing;
    atomic_size_t shortages; /* times that a loss left too few workers, since the last progress */

    pthread_mutex_t lock; /* guards what follows, and the worker list's domains */
    pthread_cond_t changed;
    member *members;
    size_t k, routes, generation;
    double wait_until; /* for a lost worker, while too few remain */
    bool started;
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

/* Addresses and domain names can hide that two workers are one party. Once domains have had their
 * shares of the weights they must stay as they are, so a latecomer that would join two is refused.
 */
static dk_status merge_same_parties(dk_pool *pool, size_t index, const dk_whereabouts *where) {
    const dk_worker_entry *entries = pool->worker_list->workers;
    for (size_t other = 0; other < pool->worker_list->count; other++) {
        const dk_whereabouts *known = &pool->members[other].where;
        const char *reason = dk_reason_for_one_domain(
            where, known, entries[index].named_domain && entries[other].named_domain);
        if (!reason || entries[index].domain == entries[other].domain)
            continue;
        if (pool->started)
            return dk_fail(DK_ERR_WORKER, "it now has the same %s as %s", reason,
                           entries[other].name);
        dk_worker_list_merge(pool->worker_list, index, other);
        pool->worker_list->policy.shared_gpu |= dk_may_share_gpu(where, known);
        dk_notify(pool->options, "%s and %s have the same %s, so they count as one domain",
                  entries[other].name, entries[index].name, reason);
    }
    return DK_OK;
}

/* One for each context. */
typedef struct connections {
    dk_link **links;
    dk_whereabouts *where;
} connections;

/* Without the folder a link is only slower, so that is a notice. */
static dk_status use_link_dir(const dk_pool *pool, size_t index, dk_link *link, dk_timeout timeout,
                              bool *used) {
    *used = false;
    /* The redundant share is made from the others as they lie in the links. */
    if (pool->worker_list->policy.verify == DK_VERIFY_REDUNDANCY)
        dk_set_error("--verify redundancy needs shares that no worker can change");
    else
        DK_TRY(dk_link_attach(link, pool->options->link_dir, timeout, used));
    if (!*used)
        dk_notify(pool->options, "%s gets its shares over TLS, which is slower than --link-dir: %s",
                  pool->worker_list->workers[index].name, dk_last_error());
    return DK_OK;
}

/* Needs no lock. Release `made` whatever the result. */
static dk_status connect_all(const dk_pool *pool, size_t index, const atomic_bool *cancel,
                             connections *made) {
    *made = (connections){calloc(pool->contexts, sizeof(dk_link *)),
                          calloc(pool->contexts, sizeof(dk_whereabouts))};
    if (!made->links || !made->where)
        return dk_fail_memory();
    const dk_timeout timeout = {DK_MIN(pool->timeout.seconds, MOST_CONNECT_SECONDS), cancel};
    bool link_dir = pool->options->link_dir;
    for (size_t context = 0; context < pool->contexts; context++) {
        dk_peer peer;
        DK_TRY(dk_remote_connect(pool->identity, &pool->worker_list->workers[index].address,
                                 pool->capacity, timeout, &made->links[context], &peer));
        made->where[context] = dk_whereabouts_of(&peer, dk_link_device(made->links[context]));
        if (link_dir)
            DK_TRY(use_link_dir(pool, index, made->links[context], timeout, &link_dir));
        made->where[context].uses_link_dir = link_dir;
    }
    return DK_OK;
}

static void release_connections(const dk_pool *pool, connections *made) {
    close_links(pool, made->links);
    free(made->links);
    free(made->where);
}

static void mark_alive(dk_pool *pool, member *worker) {
    worker->device[0] = '\0';
    dk_text_append(worker->device, sizeof worker->device, "%s", dk_link_device(worker->fresh[0]));
    dk_text_make_printable(worker->device);
    worker->alive = true;
    worker->joined_route = pool->routes;
    worker->joined_time = dk_wall_seconds();
    pool->generation++;
    pthread_cond_broadcast(&pool->changed);
}

/* Takes the links, if whoever answered can have this worker's place. */
static dk_status admit_remote(dk_pool *pool, size_t index, connections *made) {
    member *worker = &pool->members[index];
    for (size_t context = 0; context < pool->contexts; context++) {
        dk_whereabouts *where = &made->where[context];
        where->uses_link_dir |= worker->where.uses_link_dir;
        const char *key = worker->where.peer.fingerprint;
        if (*key && strcmp(where->peer.fingerprint, key) != 0)
            return dk_fail(DK_ERR_WORKER, "it answered with another key than before");
        DK_TRY(merge_same_parties(pool, index, where));
        worker->where = *where;
    }
    for (size_t context = 0; context < pool->contexts; context++) {
        worker->fresh[context] = made->links[context];
        made->links[context] = NULL;
    }
    mark_alive(pool, worker);
    return DK_OK;
}

/* It must have been spawned. */
static dk_status admit_local(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    const dk_whereabouts where = dk_whereabouts_of(NULL, pool->options->device);
    DK_TRY(merge_same_parties(pool, index, &where));
    worker->where = where;
    /* A short --timeout is meant for layers; a device can take longer than that to open. */
    dk_timeout timeout = pool->timeout;
    timeout.seconds = DK_MAX(timeout.seconds, MOST_CONNECT_SECONDS);
    for (size_t context = 0; context < pool->contexts; context++)
        DK_TRY(dk_local_greet(worker->fresh[context], timeout));
    mark_alive(pool, worker);
    return DK_OK;
}

/* ---- Faults and recovery ---- */

static bool may_return(const dk_pool *pool, const member *worker) {
    return worker->has_reconnector && !worker->lied && !pool->closing;
}

/* With `hopeful`, lost workers that may return count too. */
static size_t count_domains(const dk_pool *pool, bool hopeful) {
    bool seen[DK_MAX_WORKERS] = {0};
    size_t domains = 0;
    for (size_t i = 0; i < pool->worker_list->count; i++) {
        const member *worker = &pool->members[i];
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

static void back_off(member *worker) {
    worker->pause = DK_MIN(DK_MAX(2 * worker->pause, FIRST_PAUSE_SECONDS), LONGEST_PAUSE_SECONDS);
    worker->next_attempt = dk_wall_seconds() + worker->pause;
}

/* Connecting can take long, so the lock is given up meanwhile. */
static dk_status reconnect(dk_pool *pool, size_t index) {
    connections made;
    pthread_mutex_unlock(&pool->lock);
    dk_status status = connect_all(pool, index, &pool->closing, &made);
    pthread_mutex_lock(&pool->lock);
    if (status == DK_OK)
        status = pool->members[index].lied ? dk_fail(DK_ERR_WORKER, "it gave a wrong result")
                                           : admit_remote(pool, index, &made);
    pool->members[index].life += status == DK_OK;
    release_connections(pool, &made);
    return status;
}

/* A thread for each lost worker, so that a silent host delays neither runs nor other workers. */
static void *keep_reconnecting(void *argument) {
    member *worker = argument;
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
        } else if (reconnect(pool, index) == DK_OK) {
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

static void start_reconnecting(member *worker) {
    back_off(worker);
    if (!worker->has_reconnector)
        worker->has_reconnector =
            pthread_create(&worker->reconnector, NULL, keep_reconnecting, worker) == 0;
}

static void restart_local(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    const char *name = pool->worker_list->workers[index].name;
    if (worker->restarts == RESTARTS)
        return;
    worker->restarts++;
    worker->life++;
    dk_status status = spawn(pool, index);
    if (status == DK_OK)
        status = admit_local(pool, index);
    if (status == DK_OK) {
        dk_notify(pool->options, "restarted %s", name);
        return;
    }
    if (status != DK_ERR_CANCELLED)
        dk_notify(pool->options, "%s stays lost: %s", name, dk_last_error());
    stop(pool, worker);
}

/* For a worker that is alive, and whose fault has been noted. */
static void replace(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    const double now = dk_wall_seconds();
    if (health_of(pool) == DK_POOL_READY)
        pool->wait_until = now + DK_MIN(pool->timeout.seconds, MOST_WAIT_SECONDS);
    stop(pool, worker);
    if (pool->routes - worker->joined_route >= ROUTES_TO_FORGIVE)
        worker->restarts = 0;
    if (now - worker->joined_time >= SECONDS_TO_FORGIVE)
        worker->pause = 0;
    if (!pool->worker_list->workers[index].remote)
        restart_local(pool, index);
    else if (!worker->lied)
        start_reconnecting(worker);
    pthread_cond_broadcast(&pool->changed);
}

void dk_pool_drop(dk_pool *pool, const dk_endpoint *endpoint, dk_fault fault, const char *layer,
                  const char *reason) {
    pthread_mutex_lock(&pool->lock);
    member *worker = &pool->members[endpoint->worker];
    const bool current = worker->alive && worker->life == endpoint->life;
    /* A lie counts even if the worker was also lost, or else it could come back. */
    if (current || (fault == DK_FAULT_LIED && endpoint->remote && !worker->lied)) {
        const double now = dk_wall_seconds();
        note_fault(pool, endpoint->worker, fault, layer, reason);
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
        member *worker = &pool->members[i];
        if (worker->alive &&
            dk_link_hung_up(worker->fresh[0] ? worker->fresh[0] : worker->taken[0])) {
            note_fault(pool, i, DK_FAULT_LOST, NULL, "it closed the connection");
            replace(pool, i);
        }
    }
    const dk_pool_health health = health_of(pool);
    if (why && health != DK_POOL_READY)
        dk_failure_keep(why, give_up(pool));
    pthread_mutex_unlock(&pool->lock);
    return health;
}

/* ---- Routes ---- */

static dk_endpoint take_endpoint(dk_pool *pool, size_t index, size_t context, double now) {
    member *worker = &pool->members[index];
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

static dk_status await_workers(dk_pool *pool) {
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

dk_status dk_pool_route(dk_pool *pool, size_t context, dk_route *route) {
    pthread_mutex_lock(&pool->lock);
    const dk_status status = await_workers(pool);
    lay_route(pool, context, route);
    pool->routes++;
    if (status == DK_OK && route->k != pool->k) {
        dk_notify(pool->options, "going on with K = %zu on %zu domains", route->k, route->domains);
        pool->k = route->k;
    }
    pthread_mutex_unlock(&pool->lock);
    return status;
}

/* ---- Opening and closing ---- */

static dk_status set_up_member(dk_pool *pool, size_t index) {
    member *worker = &pool->members[index];
    const bool remote = pool->worker_list->workers[index].remote;
    worker->pool = pool;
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
                  worker_list->locals,
                  worker_list->locals == 1 ? ""
                  : pool->members[worker_list->count - 1].where.gpu_driver[0]
                      ? "s on one GPU, so in one domain"
                      : "s, one domain each");
    const char *gap = dk_local_confinement_gap(pool->members[worker_list->count - 1].process);
    if (gap)
        dk_notify(pool->options, "local workers are not fully confined: %s", gap);
}

static dk_status admit_at_start(dk_pool *pool, size_t index) {
    if (!pool->worker_list->workers[index].remote)
        return admit_local(pool, index);
    connections made;
    dk_status status = connect_all(pool, index, pool->timeout.cancel, &made);
    if (status == DK_OK)
        status = admit_remote(pool, index, &made);
    release_connections(pool, &made);
    return status;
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
        DK_TRY(set_up_member(pool, i));
    for (size_t i = 0; i < worker_list->count; i++) {
        const dk_status status = admit_at_start(pool, i);
        if (status == DK_ERR_WORKER && worker_list->workers[i].remote) {
            note_fault(pool, i, DK_FAULT_LOST, NULL, dk_last_error());
            stop(pool, &pool->members[i]);
        } else if (status != DK_OK) {
            return dk_fail_in(status, "%s did not start", worker_list->workers[i].name);
        }
        const member *worker = &pool->members[i];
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
            start_reconnecting(&pool->members[i]);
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
                      .members = calloc(worker_list->count, sizeof(member)),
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
