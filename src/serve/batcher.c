#include "serve/batcher.h"

#include <math.h>
#include <sys/queue.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread_pool.h"
#include "infer/session.h"

/* A stream cannot report a failure while one of its reads waits, so an idle one ends. */
#define IDLE_SECONDS 0.5
/* How long one shape keeps the session while another waits. */
#define TURN_SECONDS 0.25
/* How long a new shape waits for its requests to get their memory. */
#define ADMISSION_SECONDS 0.1

typedef struct request {
    const dk_named_tensor *inputs;
    dk_named_tensor *outputs;
    size_t samples, read, written;
    bool admitted; /* until then it waits only to learn its outputs' shapes */
    bool done;     /* with that wait, or with the run */
    double arrived;
    dk_failure failure; /* the first */
    pthread_cond_t answered;
    TAILQ_ENTRY(request) waiting, unanswered;
} request;

struct dk_batcher {
    dk_served *served;
    dk_session *session; /* the one with the workers */
    double wait_seconds;
    pthread_t thread;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    TAILQ_HEAD(, request) waiting, unanswered;
    request **owners; /* a ring: the request of each sample in flight, oldest first */
    size_t ring_size, samples_read;
    size_t admitting; /* requests that know their shapes, and are about to come back */
    double turn_ends; /* 0 until the turn's first sample */
    bool switching;   /* the session's graph is being replaced */
    bool stopping;
    dk_batcher_state state;
    dk_failure failure;
};

/* ---- The queue. All of this holds the lock. ---- */

static bool fits(const dk_batcher *b, const request *r) {
    return !b->switching && dk_served_fits(b->served, r->inputs);
}

static void note_failure(request *r, dk_status status) {
    if (status != DK_OK && r->failure.status == DK_OK)
        dk_failure_keep(&r->failure, status);
}

static dk_status fail_unserved(void) {
    return dk_fail(DK_ERR_WORKER, "the server has stopped, or has too few honest workers left");
}

static void wake(dk_batcher *b, request *r) {
    TAILQ_REMOVE(&b->unanswered, r, unanswered);
    r->done = true;
    pthread_cond_signal(&r->answered);
}

static void wait_in_queue(dk_batcher *b, request *r) {
    if (!b->state.running) {
        note_failure(r, fail_unserved());
        return;
    }
    TAILQ_INSERT_TAIL(&b->waiting, r, waiting);
    TAILQ_INSERT_TAIL(&b->unanswered, r, unanswered);
    b->state.queued += r->samples;
    pthread_cond_signal(&b->changed);
    for (r->done = false; !r->done;)
        pthread_cond_wait(&r->answered, &b->lock);
}

static void describe(dk_batcher *b, request *r) {
    note_failure(r, dk_served_describe(b->served, r->inputs, r->outputs, &r->samples));
    b->admitting += r->failure.status == DK_OK;
}

/* While no stream runs. */
static void abandon_requests(dk_batcher *b) {
    b->state.queued = 0;
    b->samples_read = b->state.samples;
    TAILQ_INIT(&b->waiting);
    for (request *r; (r = TAILQ_FIRST(&b->unanswered));) {
        dk_failure_keep(&r->failure, fail_unserved());
        wake(b, r);
    }
}

/* Returns whether a request of another shape waits. */
static bool await_batch(dk_batcher *b) {
    const dk_session *session = b->served->current;
    const dk_policy *policy = &session->worker_list.policy;
    const bool mixes = session->pool && policy->scheme->mixes;
    const size_t k = mixes ? DK_MIN(policy->k, session->schedule.batch) : 1;
    const double idle_until = dk_wall_seconds() + IDLE_SECONDS;
    for (;;) {
        double until = b->state.queued ? INFINITY : idle_until;
        for (const request *r = TAILQ_FIRST(&b->waiting); r; r = TAILQ_NEXT(r, waiting)) {
            if (!fits(b, r))
                return true;
            until = fmin(until, r->arrived + b->wait_seconds);
        }
        if (b->stopping || b->state.queued >= k || dk_wall_seconds() >= until)
            return false;
        dk_condition_wait_until(&b->changed, &b->lock, until);
    }
}

static request *next_that_fits(const dk_batcher *b) {
    request *r = TAILQ_FIRST(&b->waiting);
    while (r && !fits(b, r))
        r = TAILQ_NEXT(r, waiting);
    return r;
}

/* ---- The session's thread ---- */

/* Requests take turns, a sample each, so that a large one holds up no other. */
static dk_status read_samples(void *user, const dk_context *context, size_t capacity,
                              size_t *count) {
    dk_batcher *b = user;
    pthread_mutex_lock(&b->lock);
    const bool others_wait = await_batch(b);
    if (b->turn_ends == 0)
        b->turn_ends = dk_wall_seconds() + TURN_SECONDS;
    else if (others_wait && dk_wall_seconds() > b->turn_ends)
        capacity = 0;
    request *next = NULL;
    for (*count = 0; *count < capacity && (next = next_that_fits(b)); ++*count) {
        dk_context_fill(context, next->inputs,
                        (dk_sample_range){next->samples, next->read++, 1, *count});
        b->owners[b->samples_read++ % b->ring_size] = next;
        TAILQ_REMOVE(&b->waiting, next, waiting);
        if (next->read < next->samples)
            TAILQ_INSERT_TAIL(&b->waiting, next, waiting);
    }
    b->state.queued -= *count;
    pthread_mutex_unlock(&b->lock);
    return DK_OK;
}

static dk_status write_samples(void *user, const dk_context *context, size_t count) {
    dk_batcher *b = user;
    pthread_mutex_lock(&b->lock);
    for (size_t i = 0; i < count; i++) {
        request *owner = b->owners[b->state.samples++ % b->ring_size];
        /* Its other samples still run, so that workers see no sign of the bad one. */
        if (context->sample_errors[i])
            note_failure(owner, dk_fail(DK_ERR_INPUT, "%s", context->sample_errors[i]));
        note_failure(owner,
                     dk_context_drain(context, owner->outputs,
                                      (dk_sample_range){owner->samples, owner->written++, 1, i}));
        if (owner->written == owner->samples)
            wake(b, owner);
    }
    b->state.batches++;
    b->state.kept_samples += b->served->current == b->served->spare ? count : 0;
    pthread_mutex_unlock(&b->lock);
    return DK_OK;
}

static dk_status size_ring(dk_batcher *b) {
    const dk_schedule *schedule = &b->served->current->schedule;
    return dk_reserve(&b->owners, &b->ring_size, schedule->contexts * schedule->batch,
                      sizeof(request *))
               ? DK_OK
               : dk_fail_memory();
}

/* Holds the lock. Shapes that are refused fail only their request. */
static dk_status switch_to(dk_batcher *b, request *first) {
    bool refused = false;
    b->switching = true;
    pthread_mutex_unlock(&b->lock);
    const dk_status status = dk_served_switch(b->served, first->inputs, &refused);
    pthread_mutex_lock(&b->lock);
    if (status != DK_OK && !refused)
        return status;
    b->switching = false;
    if (refused) {
        note_failure(first, status);
        b->state.queued -= first->samples - first->read;
        TAILQ_REMOVE(&b->waiting, first, waiting);
        wake(b, first);
    }
    for (request *r = TAILQ_FIRST(&b->waiting), *next; r; r = next) {
        next = TAILQ_NEXT(r, waiting);
        if (r->admitted || !fits(b, r))
            continue;
        describe(b, r);
        TAILQ_REMOVE(&b->waiting, r, waiting);
        wake(b, r);
    }
    const double until = dk_wall_seconds() + ADMISSION_SECONDS;
    while (b->admitting && !b->stopping && dk_wall_seconds() < until)
        dk_condition_wait_until(&b->changed, &b->lock, until);
    return size_ring(b);
}

static void count_weight_bytes(dk_batcher *b) {
    b->state.weight_bytes = 0;
    for (size_t i = 0; i < b->session->context_count; i++)
        b->state.weight_bytes += b->session->contexts[i].offloader.traffic.weight_bytes_sent;
}

static bool may_recover(const dk_batcher *b, dk_status status) {
    if (!b->session->pool || (status != DK_ERR_WORKER && status != DK_ERR_INTEGRITY))
        return false;
    dk_failure failure;
    dk_failure_keep(&failure, status);
    const dk_pool_health health = dk_pool_check(b->session->pool, NULL);
    (void)!dk_failure_raise(&failure);
    return health == DK_POOL_WAITING || (health == DK_POOL_READY && status == DK_ERR_WORKER);
}

/* Holds the lock. Idle time goes to the scheme's work ahead of need, a sample at a time. */
static dk_status serve_until_stopped(dk_batcher *b) {
    const dk_run_io io = {
        .fill = read_samples, .drain = write_samples, .user = b, .takes_sample_errors = true};
    dk_status status = DK_OK;
    for (size_t prepared = 0; status == DK_OK && !b->stopping;) {
        count_weight_bytes(b);
        request *first = TAILQ_FIRST(&b->waiting);
        if (first && !fits(b, first))
            DK_TRY(switch_to(b, first));
        const bool idle = !first;
        b->turn_ends = 0;
        if (idle && prepared >= dk_served_samples_to_prepare(b->served)) {
            pthread_cond_wait(&b->changed, &b->lock);
            continue;
        }
        prepared = idle ? prepared + 1 : 0;
        pthread_mutex_unlock(&b->lock);
        status = idle ? dk_session_prepare(b->session, prepared)
                      : dk_session_execute(b->served->current, &io);
        const bool goes_on = may_recover(b, status);
        pthread_mutex_lock(&b->lock);
        if (goes_on) {
            abandon_requests(b);
            status = DK_OK;
        }
    }
    return status;
}

static void *run_session(void *argument) {
    dk_batcher *b = argument;
    pthread_mutex_lock(&b->lock);
    const dk_status status = serve_until_stopped(b);
    dk_failure_keep(&b->failure, status == DK_ERR_CANCELLED ? DK_OK : status);
    b->state.running = false;
    abandon_requests(b);
    pthread_mutex_unlock(&b->lock);
    return NULL;
}

dk_status dk_batcher_start(dk_served *served, double wait_seconds, dk_batcher **batcher) {
    dk_session *session = served->session;
    const dk_policy *policy = &session->worker_list.policy;
    *batcher = NULL;
    if (policy->scheme->shares_secrets && !policy->isolate)
        return dk_fail(DK_ERR_PRIVACY, "two requests would share a secret; set --isolate");
    dk_batcher *b = malloc(sizeof *b);
    if (!b)
        return dk_fail_memory();
    *b = (dk_batcher){.served = served,
                      .session = session,
                      .wait_seconds = wait_seconds,
                      .lock = PTHREAD_MUTEX_INITIALIZER,
                      .state.running = true};
    TAILQ_INIT(&b->waiting);
    TAILQ_INIT(&b->unanswered);
    count_weight_bytes(b);
    dk_condition_init(&b->changed);
    if (size_ring(b) != DK_OK || pthread_create(&b->thread, NULL, run_session, b) != 0) {
        dk_batcher_free(b);
        return dk_fail(DK_ERR_SYSTEM, "out of memory or threads");
    }
    *batcher = b;
    return DK_OK;
}

dk_status dk_batcher_stop(dk_batcher *b) {
    dk_served_cancel(b->served);
    pthread_mutex_lock(&b->lock);
    b->stopping = true;
    pthread_cond_signal(&b->changed);
    pthread_mutex_unlock(&b->lock);
    pthread_join(b->thread, NULL);
    return b->failure.status == DK_OK ? DK_OK : dk_failure_raise(&b->failure);
}

void dk_batcher_free(dk_batcher *b) {
    if (!b)
        return;
    pthread_cond_destroy(&b->changed);
    free(b->owners);
    free(b);
}

/* Holds the lock, except while the request gets its memory. */
static void run_request(dk_batcher *b, request *r, dk_admit_fn *admit, void *user) {
    if (fits(b, r))
        describe(b, r);
    else
        wait_in_queue(b, r);
    if (r->failure.status != DK_OK)
        return;
    pthread_mutex_unlock(&b->lock);
    const bool admitted = admit(user);
    pthread_mutex_lock(&b->lock);
    b->admitting--;
    pthread_cond_signal(&b->changed);
    r->admitted = admitted;
    r->arrived = dk_wall_seconds();
    if (admitted)
        wait_in_queue(b, r);
    else
        note_failure(r, dk_fail(DK_ERR_CANCELLED, "cancelled"));
}

dk_status dk_batcher_run(dk_batcher *b, const dk_named_tensor *inputs, dk_named_tensor *outputs,
                         dk_admit_fn *admit, void *user) {
    if (dk_served_describe_empty(b->served, inputs, outputs))
        return admit(user) ? DK_OK : dk_fail(DK_ERR_CANCELLED, "cancelled");
    request self = {.inputs = inputs, .outputs = outputs, .answered = PTHREAD_COND_INITIALIZER};
    pthread_mutex_lock(&b->lock);
    run_request(b, &self, admit, user);
    pthread_mutex_unlock(&b->lock);
    pthread_cond_destroy(&self.answered);
    return self.failure.status == DK_OK ? DK_OK : dk_failure_raise(&self.failure);
}

dk_batcher_state dk_batcher_look(dk_batcher *b) {
    pthread_mutex_lock(&b->lock);
    const dk_batcher_state state = b->state;
    pthread_mutex_unlock(&b->lock);
    return state;
}
