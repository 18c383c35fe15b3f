#include "offload/pool_admission.h"

#include <limits.h>
#include <sched.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"

#define MOST_CONNECT_SECONDS 20

static void close_links(const dk_pool *pool, dk_link **links) {
    for (size_t context = 0; links && context < pool->contexts; context++) {
        dk_link_close(links[context]);
        links[context] = NULL;
    }
}

void dk_pool_stop(dk_pool *pool, dk_pool_member *worker) {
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
    dk_pool_member *worker = &pool->members[index];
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

static void mark_alive(dk_pool *pool, dk_pool_member *worker) {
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
    dk_pool_member *worker = &pool->members[index];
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
    dk_pool_member *worker = &pool->members[index];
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

dk_status dk_pool_set_up(dk_pool *pool, size_t index) {
    dk_pool_member *worker = &pool->members[index];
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

dk_status dk_pool_admit(dk_pool *pool, size_t index) {
    if (!pool->worker_list->workers[index].remote)
        return admit_local(pool, index);
    connections made;
    dk_status status = connect_all(pool, index, pool->timeout.cancel, &made);
    if (status == DK_OK)
        status = admit_remote(pool, index, &made);
    release_connections(pool, &made);
    return status;
}

dk_status dk_pool_respawn(dk_pool *pool, size_t index) {
    DK_TRY(spawn(pool, index));
    return admit_local(pool, index);
}

dk_status dk_pool_reconnect(dk_pool *pool, size_t index) {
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

void dk_pool_release(dk_pool *pool, dk_pool_member *worker) {
    dk_pool_stop(pool, worker);
    close_links(pool, worker->taken);
    dk_recorder_close(worker->recorder);
    free(worker->fresh);
}
