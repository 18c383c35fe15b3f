/* Feeds batches to a session's contexts, each on its own thread, and writes results in order. */
#include <math.h>
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/thread_pool.h"
#include "infer/session.h"

typedef struct stream {
    dk_session *session;
    const dk_run_io *io;

    pthread_mutex_t reading; /* guards the next two */
    size_t batches_read;
    bool ended;

    pthread_mutex_t writing; /* guards the rest */
    pthread_cond_t written;
    size_t batches_written;
    bool a_context_ended;
    const char *sample_error; /* of the first bad sample */
    atomic_bool failed;
    dk_failure failure;
} stream;

/* A callback's own reason, if it set one through this library, replaces this one. */
static void expect_failure_of(const char *callback) {
    dk_set_error("the stream's %s callback failed", callback);
}

static dk_status read_batch(stream *s, dk_context *context, size_t *samples, size_t *ticket) {
    const size_t capacity = s->session->schedule.batch;
    dk_status status = DK_OK;
    *samples = 0;
    pthread_mutex_lock(&s->reading);
    if (!s->ended && !atomic_load(&s->failed)) {
        expect_failure_of("read");
        status = s->io->fill(s->io->user, context, capacity, samples);
        DK_TRY(dk_refuse_forked_copy(s->session->owner));
        if (status == DK_OK && *samples > capacity)
            status = dk_fail(DK_ERR_USAGE, "the read callback gave more samples than would fit");
    }
    s->ended = status != DK_OK || *samples == 0;
    *ticket = s->batches_read++;
    pthread_mutex_unlock(&s->reading);
    return status;
}

static dk_status raise_sample_error(const stream *s) {
    return s->sample_error ? dk_fail(DK_ERR_INPUT, "%s", s->sample_error) : DK_OK;
}

static dk_status deliver(stream *s, const dk_context *context, size_t samples) {
    for (size_t i = 0; !s->io->takes_sample_errors && !s->sample_error && i < samples; i++)
        s->sample_error = context->sample_errors[i];
    /* With no worker to hide it from, there is no reason to go on. */
    if (!s->session->schedule.offloaded_layers)
        DK_TRY(raise_sample_error(s));
    expect_failure_of("write");
    return s->io->drain(s->io->user, context, samples);
}

static dk_status write_batch(stream *s, const dk_context *context, size_t samples, size_t ticket) {
    dk_status status = DK_OK;
    pthread_mutex_lock(&s->writing);
    while (s->batches_written != ticket && !atomic_load(&s->failed))
        pthread_cond_wait(&s->written, &s->writing);
    if (!atomic_load(&s->failed)) {
        status = deliver(s, context, samples);
        DK_TRY(dk_refuse_forked_copy(s->session->owner));
        s->session->samples += status == DK_OK ? samples : 0;
        s->batches_written += status == DK_OK;
        pthread_cond_broadcast(&s->written);
    }
    pthread_mutex_unlock(&s->writing);
    return status;
}

static dk_status run_batches(stream *s, dk_context *context) {
    for (;;) {
        size_t samples = 0;
        size_t ticket = 0;
        DK_TRY(read_batch(s, context, &samples, &ticket));
        if (samples == 0)
            return DK_OK;
        dk_semaphore_take(&s->session->cores);
        const dk_status status =
            dk_context_run(context, samples, &s->session->cancelled, &s->failed);
        sem_post(&s->session->cores);
        DK_TRY(status);
        DK_TRY(write_batch(s, context, samples, ticket));
    }
}

/* A second context on a core would halve the speed of the first, and delay the first answer. */
static void await_first_answer(stream *s) {
    pthread_mutex_lock(&s->writing);
    while (s->session->samples == 0 && !s->a_context_ended)
        pthread_cond_wait(&s->written, &s->writing);
    pthread_mutex_unlock(&s->writing);
}

static dk_status run_context(void *user, size_t thread, size_t index) {
    (void)thread;
    stream *s = user;
    if (index >= s->session->options->threads)
        await_first_answer(s);
    const dk_status status = run_batches(s, &s->session->contexts[index]);
    /* If a callback forked, the child's lock may be held by a thread that it does not have. */
    DK_TRY(dk_refuse_forked_copy(s->session->owner));
    pthread_mutex_lock(&s->writing);
    s->a_context_ended = true;
    if (status != DK_OK && !atomic_exchange(&s->failed, true))
        dk_failure_keep(&s->failure, status);
    pthread_cond_broadcast(&s->written);
    pthread_mutex_unlock(&s->writing);
    return DK_OK;
}

static dk_status run_contexts(stream *s) {
    const dk_schedule *schedule = &s->session->schedule;
    const size_t samples = schedule->graph->samples;
    const size_t contexts = samples
                                ? DK_MIN(schedule->contexts, dk_divide_up(samples, schedule->batch))
                                : schedule->contexts;
    DK_TRY(dk_run_in_parallel(contexts, contexts, run_context, s));
    return atomic_load(&s->failed) ? dk_failure_raise(&s->failure) : DK_OK;
}

static dk_status execute(dk_session *session, const dk_run_io *io) {
    if (io->begin)
        DK_TRY(io->begin(io->user, session));
    const dk_times began = dk_times_now();
    const double pad_seconds = dk_session_pad_seconds(session);
    stream s = {.session = session,
                .io = io,
                .reading = PTHREAD_MUTEX_INITIALIZER,
                .writing = PTHREAD_MUTEX_INITIALIZER,
                .written = PTHREAD_COND_INITIALIZER};
    const dk_status status = run_contexts(&s);
    DK_TRY(dk_refuse_forked_copy(session->owner));
    dk_times_add(&session->running, began);
    session->pad_seconds_while_running += dk_session_pad_seconds(session) - pad_seconds;
    DK_TRY(status);
    DK_TRY(raise_sample_error(&s));
    return io->end ? io->end(io->user, session) : DK_OK;
}

dk_status dk_session_execute(dk_session *session, const dk_run_io *io) {
    DK_TRY(dk_session_enter(session));
    const dk_status status = execute(session, io);
    atomic_store(&session->busy, false);
    return status;
}

/* ---- Samples from callbacks, and from arrays ---- */

typedef struct callbacks {
    dk_read_fn *read;
    dk_write_fn *write;
    void *user;
} callbacks;

static dk_status call_read(void *user, const dk_context *context, size_t capacity, size_t *count) {
    const callbacks *c = user;
    return c->read(c->user, dk_context_value(context, context->schedule->graph->input), capacity,
                   count);
}

static dk_status call_write(void *user, const dk_context *context, size_t count) {
    const callbacks *c = user;
    const dk_graph *graph = context->schedule->graph;
    const size_t floats = dk_shape_elements(&graph->output_sample);
    float *outputs = dk_context_value(context, graph->output);
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; context->sample_errors[i] && j < floats; j++)
            outputs[i * floats + j] = NAN;
    return c->write(c->user, outputs, count);
}

dk_status dk_session_stream(dk_session *session, dk_read_fn *read, dk_write_fn *write, void *user) {
    if (!read || !write)
        return dk_fail(DK_ERR_USAGE, "a stream needs a read and a write callback");
    if (session && session->takes_tensors)
        return dk_fail(DK_ERR_USAGE,
                       "this session takes named tensors; use dk_session_run_tensors");
    return dk_session_execute(session, &(dk_run_io){.fill = call_read,
                                                    .drain = call_write,
                                                    .user = &(callbacks){read, write, user}});
}

typedef struct arrays {
    const float *input;
    float *output;
    size_t left, input_floats, output_floats;
} arrays;

static dk_status read_array(void *user, float *samples, size_t capacity, size_t *count) {
    arrays *a = user;
    *count = DK_MIN(capacity, a->left);
    if (*count == 0)
        return DK_OK;
    memcpy(samples, a->input, *count * a->input_floats * sizeof *samples);
    a->input += *count * a->input_floats;
    a->left -= *count;
    return DK_OK;
}

static dk_status write_array(void *user, const float *outputs, size_t count) {
    arrays *a = user;
    memcpy(a->output, outputs, count * a->output_floats * sizeof *outputs);
    a->output += count * a->output_floats;
    return DK_OK;
}

dk_status dk_session_run(dk_session *session, const float *input, size_t count, float *output) {
    if (!session || (count > 0 && (!input || !output)))
        return dk_fail(DK_ERR_USAGE, "a run needs a session, an input and an output");
    arrays a = {.input = input,
                .left = count,
                .input_floats = dk_shape_elements(&session->graph->input_sample),
                .output_floats = dk_shape_elements(&session->graph->output_sample)};
    a.output = output;
    DK_TRY(dk_session_stream(session, read_array, write_array, &a));
    const size_t floats = count * a.output_floats;
    const size_t first = dk_first_not_finite(DK_TYPE_FLOAT32, output, floats);
    if (first < floats)
        dk_notify(session->options,
                  "the output holds NaN or infinity, first for sample %zu; " DK_NOT_FINITE_ADVICE,
                  first / a.output_floats);
    return DK_OK;
}
