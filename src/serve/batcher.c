#include "serve/batcher.h"

#include <math.h>
#include <string.h>
#include <sys/queue.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/thread_pool.h"
#include "infer/session.h"

/* A stream cannot report a failure while one of its reads waits, so an idle one ends. */
#define IDLE_SECONDS 0.5
#define SAMPLES_TO_PREPARE 64

typedef struct request {
    const float *input; /* both advance */
    float *output;
    size_t unread, unwritten;
    double arrived;
    const char *sample_error; /* of its first bad sample */
    bool abandoned;
    pthread_cond_t answered;
    TAILQ_ENTRY(request) waiting, unanswered;
} request;

struct dk_batcher {
    dk_session *session;
    size_t input_floats, output_floats, k;
    double wait_seconds;
    pthread_t thread;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    TAILQ_HEAD(, request) waiting, unanswered;
    request **owners; /* a ring: the request of each sample in flight, oldest first */
    size_t ring_size, samples_read;
    bool stopping;
    dk_batcher_state state;
    dk_failure failure;
};

static void await_batch(dk_batcher *b) {
    const double idle_until = dk_wall_seconds() + IDLE_SECONDS;
    while (!b->stopping && b->state.queued < b->k) {
        double until = b->state.queued ? INFINITY : idle_until;
        for (const request *r = TAILQ_FIRST(&b->waiting); r; r = TAILQ_NEXT(r, waiting))
            until = fmin(until, r->arrived + b->wait_seconds);
        if (dk_wall_seconds() >= until)
            return;
        dk_condition_wait_until(&b->changed, &b->lock, until);
    }
}

/* Requests take turns, a sample each, so that a large one holds up no other. */
static dk_status read_samples(void *user, const dk_context *context, size_t capacity,
                              size_t *count) {
    dk_batcher *b = user;
    float *samples = dk_context_value(context, context->schedule->graph->input);
    pthread_mutex_lock(&b->lock);
    await_batch(b);
    for (*count = 0; *count < capacity && !TAILQ_EMPTY(&b->waiting); ++*count) {
        request *next = TAILQ_FIRST(&b->waiting);
        memcpy(samples + *count * b->input_floats, next->input, b->input_floats * sizeof(float));
        next->input += b->input_floats;
        b->owners[b->samples_read++ % b->ring_size] = next;
        TAILQ_REMOVE(&b->waiting, next, waiting);
        if (--next->unread)
            TAILQ_INSERT_TAIL(&b->waiting, next, waiting);
    }
    b->state.queued -= *count;
    pthread_mutex_unlock(&b->lock);
    return DK_OK;
}

static dk_status write_samples(void *user, const dk_context *context, size_t count) {
    dk_batcher *b = user;
    const float *outputs = dk_context_value(context, context->schedule->graph->output);
    pthread_mutex_lock(&b->lock);
    for (size_t i = 0; i < count; i++) {
        request *owner = b->owners[b->state.samples++ % b->ring_size];
        memcpy(owner->output, outputs + i * b->output_floats, b->output_floats * sizeof(float));
        owner->output += b->output_floats;
        /* Its other samples still run, so that workers see no sign of the bad one. */
        if (!owner->sample_error)
            owner->sample_error = context->sample_errors[i];
        if (--owner->unwritten == 0)
            pthread_cond_signal(&owner->answered);
    }
    b->state.batches++;
    pthread_mutex_unlock(&b->lock);
    return DK_OK;
}

/* Holds the lock, while no stream runs. */
static void abandon_requests(dk_batcher *b) {
    b->state.queued = 0;
    b->samples_read = b->state.samples;
    TAILQ_INIT(&b->waiting);
    for (request *r = TAILQ_FIRST(&b->unanswered); r; r = TAILQ_NEXT(r, unanswered)) {
        r->abandoned = true;
        pthread_cond_signal(&r->answered);
    }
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
        const bool idle = b->state.queued == 0;
        if (idle && prepared == SAMPLES_TO_PREPARE) {
            pthread_cond_wait(&b->changed, &b->lock);
            continue;
        }
        prepared = idle ? prepared + 1 : 0;
        pthread_mutex_unlock(&b->lock);
        status =
            idle ? dk_session_prepare(b->session, prepared) : dk_session_execute(b->session, &io);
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

dk_status dk_batcher_start(dk_session *session, double wait_seconds, dk_batcher **batcher) {
    const dk_policy *policy = &session->worker_list.policy;
    *batcher = NULL;
    if (policy->scheme->shares_secrets && !policy->isolate)
        return dk_fail(DK_ERR_PRIVACY, "two requests would share a secret; set --isolate");
    dk_batcher *b = malloc(sizeof *b);
    if (!b)
        return dk_fail_memory();
    const dk_schedule *schedule = &session->schedule;
    const bool mixes = session->pool && policy->scheme->mixes;
    *b = (dk_batcher){.session = session,
                      .input_floats = dk_shape_elements(&session->graph->input_sample),
                      .output_floats = dk_shape_elements(&session->graph->output_sample),
                      .k = mixes ? DK_MIN(policy->k, schedule->batch) : 1,
                      .wait_seconds = wait_seconds,
                      .lock = PTHREAD_MUTEX_INITIALIZER,
                      .ring_size = schedule->contexts * schedule->batch,
                      .state.running = true};
    TAILQ_INIT(&b->waiting);
    TAILQ_INIT(&b->unanswered);
    dk_condition_init(&b->changed);
    b->owners = calloc(b->ring_size, sizeof(request *));
    if (!b->owners || pthread_create(&b->thread, NULL, run_session, b) != 0) {
        dk_batcher_free(b);
        return dk_fail(DK_ERR_SYSTEM, "out of memory or threads");
    }
    *batcher = b;
    return DK_OK;
}

dk_status dk_batcher_stop(dk_batcher *b) {
    dk_session_cancel(b->session);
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

dk_status dk_batcher_run(dk_batcher *b, const float *input, size_t count, float *output) {
    request self = {.input = input,
                    .unread = count,
                    .unwritten = count,
                    .arrived = dk_wall_seconds(),
                    .answered = PTHREAD_COND_INITIALIZER};
    self.output = output;
    pthread_mutex_lock(&b->lock);
    if (count && b->state.running) {
        TAILQ_INSERT_TAIL(&b->waiting, &self, waiting);
        TAILQ_INSERT_TAIL(&b->unanswered, &self, unanswered);
        b->state.queued += count;
        pthread_cond_signal(&b->changed);
        while (self.unwritten && !self.abandoned)
            pthread_cond_wait(&self.answered, &b->lock);
        TAILQ_REMOVE(&b->unanswered, &self, unanswered);
    }
    pthread_mutex_unlock(&b->lock);
    pthread_cond_destroy(&self.answered);
    if (self.unwritten)
        return dk_fail(DK_ERR_WORKER, "the server has stopped, or has too few honest workers left");
    return self.sample_error ? dk_fail(DK_ERR_INPUT, "%s", self.sample_error) : DK_OK;
}

dk_batcher_state dk_batcher_look(dk_batcher *b) {
    pthread_mutex_lock(&b->lock);
    const dk_batcher_state state = b->state;
    pthread_mutex_unlock(&b->lock);
    return state;
}
