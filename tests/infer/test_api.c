/* The public header as a program would use it, with real workers and the demo's model. */
#include <math.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/shape.h"
#include "support/fork.h"

#define SAMPLES 5
#define SAMPLE_FLOATS (3 * 32 * 32) /* at most */
#define CLASSES 10

static dk_model *model;
static size_t sample_floats;
static float inputs[SAMPLES * SAMPLE_FLOATS];
static float expected[SAMPLES * CLASSES];

/* `settings` are names and values in turn, ended by NULL. */
static dk_options *options_with(const char *const *settings) {
    dk_options *options = NULL;
    assert_ok(dk_options_new(&options));
    assert_ok(dk_options_set(options, "worker-program", DK_BIN_DIR "/darknight-worker"));
    assert_ok(dk_options_set(options, "k", "1"));
    for (; *settings; settings += 2)
        assert_ok(dk_options_set(options, settings[0], settings[1]));
    return options;
}

#define OPTIONS(...) options_with((const char *const[]){__VA_ARGS__, NULL})

/* Frees the options at once, as a caller may. */
static dk_session *open_with(dk_options *options) {
    dk_session *session = NULL;
    assert_ok(dk_session_open(model, options, NULL, &session));
    dk_options_free(options);
    return session;
}

static void expect_right_outputs(const float *outputs, size_t samples) {
    for (size_t i = 0; i < samples * CLASSES; i++)
        require(fabsf(outputs[i] - expected[i]) < 1e-2F);
}

static void expect_a_right_run(dk_session *session, size_t samples) {
    float outputs[SAMPLES * CLASSES];
    assert_ok(dk_session_run(session, inputs, samples, outputs));
    expect_right_outputs(outputs, samples);
}

static void expect_in_report(const dk_session *session, const char *words) {
    char *json = NULL;
    assert_ok(dk_session_report(session, &json));
    require(strstr(json, words));
    dk_text_free(json);
}

static void expect_no_child(void) {
    require(waitpid(-1, NULL, WNOHANG) == -1);
}

static int open_model(void **state) {
    (void)state;
    assert_ok(dk_model_open(DK_SOURCE_DIR "/demo/fashion.onnx", &model));
    const dk_shape sample = dk_model_sample_shape(model);
    sample_floats = dk_shape_elements(&sample);
    require(sample_floats <= SAMPLE_FLOATS);
    uint64_t seed = 0;
    for (size_t i = 0; i < SAMPLES * sample_floats; i++)
        inputs[i] = seeded_float(&seed) * (1 + (float)i / (float)sample_floats);
    dk_session *session = open_with(OPTIONS("scheme", "trusted"));
    const dk_shape output = dk_session_output_shape(session);
    require(output.rank == 1 && output.dims[0] == CLASSES);
    assert_ok(dk_session_run(session, inputs, SAMPLES, expected));
    dk_session_close(session);
    return 0;
}

static int close_model(void **state) {
    (void)state;
    dk_model_close(model);
    return 0;
}

static void bad_options_are_named(void **state) {
    (void)state;
    const char *const bad[][3] = {{"scheme", "best", "exact, lattice"},
                                  {"k", "0", "-k"},
                                  {"sigma", "nan", "--sigma"},
                                  {"accept-leak", "yes", "false, true"},
                                  {"record", "", "empty"},
                                  {"trusted-memory", "lots", "--trusted-memory"},
                                  {"colour", "red", "no option"},
                                  {"", "", "no option"}};
    dk_options *options = OPTIONS("workers", "1", "scheme", "exact");
    for (size_t i = 0; i < DK_COUNT(bad); i++)
        assert_fails(dk_options_set(options, bad[i][0], bad[i][1]), DK_ERR_USAGE, bad[i][2]);
    dk_session *session = NULL;
    assert_fails(dk_session_open(model, options, NULL, &session), DK_ERR_PRIVACY, "--accept-leak");
    assert_null(session);
    assert_ok(dk_options_set(options, "workers", "2"));
    assert_ok(dk_options_set(options, "worker-program", scratch("absent").text));
    require(dk_session_open(model, options, NULL, &session) != DK_OK && !session);
    require(strstr(dk_last_error(), "absent"));
    dk_options_free(options);
    expect_no_child();
}

static void null_arguments_are_usage_errors(void **state) {
    (void)state;
    dk_session *session = open_with(OPTIONS("scheme", "trusted"));
    dk_session *none = NULL;
    char *json = NULL;
    float outputs[CLASSES];
    const dk_status statuses[] = {
        dk_options_new(NULL),
        dk_options_set(NULL, "k", "1"),
        dk_model_open(NULL, NULL),
        dk_plan(NULL, NULL, NULL, &json),
        dk_plan(model, NULL, NULL, NULL),
        dk_session_open(NULL, NULL, NULL, &none),
        dk_session_open(model, NULL, NULL, NULL),
        dk_session_prepare(NULL, 1),
        dk_session_run(NULL, inputs, 1, outputs),
        dk_session_run(session, NULL, 1, outputs),
        dk_session_run(session, inputs, 1, NULL),
        dk_session_stream(session, NULL, NULL, NULL),
        dk_session_report(NULL, &json),
        dk_session_report(session, NULL),
    };
    for (size_t i = 0; i < DK_COUNT(statuses); i++)
        assert_int_equal(statuses[i], DK_ERR_USAGE);
    assert_ok(dk_session_run(session, NULL, 0, NULL));
    assert_int_equal(dk_session_output_shape(NULL).rank, -1);
    assert_ok(dk_plan(model, NULL, NULL, &json));
    require(strstr(json, "\"local_workers\": 5"));
    dk_text_free(json);
    dk_options_on_notice(NULL, NULL, NULL);
    dk_session_cancel(NULL);
    dk_session_close(NULL);
    dk_session_close(session);
    expect_no_child();
}

/* Reads one sample a call, and fails the read or the write of a chosen sample. */
typedef struct trickle {
    dk_session *session;
    size_t read, written, failing_read, failing_write, extra;
    dk_status nested;
    float outputs[SAMPLES * CLASSES];
} trickle;

static dk_status read_one(void *user, float *samples, size_t capacity, size_t *count) {
    trickle *t = user;
    *count = (t->read < SAMPLES) + t->extra * capacity;
    if (t->read == SAMPLES)
        return DK_OK;
    t->nested = dk_session_prepare(t->session, 1);
    memcpy(samples, inputs + t->read * sample_floats, sample_floats * sizeof *samples);
    return ++t->read == t->failing_read ? DK_ERR_INPUT : DK_OK;
}

static dk_status write_some(void *user, const float *outputs, size_t count) {
    trickle *t = user;
    if (t->written + 1 == t->failing_write)
        return DK_ERR_SYSTEM;
    memcpy(t->outputs + t->written * CLASSES, outputs, count * CLASSES * sizeof *outputs);
    t->written += count;
    return DK_OK;
}

static void a_stream_keeps_order_and_a_session_outlives_a_failed_one(void **state) {
    (void)state;
    dk_session *session = open_with(OPTIONS("k", "2", "threads", "2"));
    trickle t = {session, .failing_read = 3};
    require(dk_session_stream(session, read_one, write_some, &t) == DK_ERR_INPUT && t.read == 3);
    expect_right_outputs(t.outputs, t.written);
    t = (trickle){session, .failing_write = 2};
    assert_fails(dk_session_stream(session, read_one, write_some, &t), DK_ERR_SYSTEM, "write");
    assert_int_equal(t.written, 1);
    t = (trickle){session, .extra = 1};
    assert_fails(dk_session_stream(session, read_one, write_some, &t), DK_ERR_USAGE, "would fit");

    t = (trickle){.session = session};
    assert_ok(dk_session_stream(session, read_one, write_some, &t));
    require(t.written == SAMPLES && t.nested == DK_ERR_USAGE);
    expect_right_outputs(t.outputs, SAMPLES);
    expect_in_report(session, "\"retries\": 0");
    dk_session_close(session);
    expect_no_child();
}

static void slalom_runs_past_the_pads_it_prepared(void **state) {
    (void)state;
    dk_session *session = open_with(OPTIONS("scheme", "slalom", "scratch", scratch("").text));
    assert_ok(dk_session_prepare(session, 1));
    expect_a_right_run(session, 1);
    expect_in_report(session, "\"preparation_while_running_cpu_seconds\": 0.0,");
    expect_a_right_run(session, 2);
    expect_in_report(session, "\"samples\": 3");
    dk_session_close(session);
}

static void *cancel_soon(void *session) {
    usleep(100000);
    dk_session_cancel(session);
    return NULL;
}

static void cancelling_ends_the_wait_for_a_hung_worker(void **state) {
    (void)state;
    dk_session *session = open_with(OPTIONS("drill", "hang:1"));
    float outputs[CLASSES];
    pthread_t thread;
    require(pthread_create(&thread, NULL, cancel_soon, session) == 0);
    require(dk_session_run(session, inputs, 1, outputs) == DK_ERR_CANCELLED);
    require(pthread_join(thread, NULL) == 0);
    require(dk_session_run(session, inputs, 1, outputs) == DK_ERR_CANCELLED);
    expect_in_report(session, "\"faults\": []");
    dk_session_close(session);
    expect_no_child();
}

static void count_accusations(void *user, const char *line) {
    *(int *)user += strstr(line, "worker 1 gave a wrong result") != NULL;
}

static void a_worker_restarted_by_one_run_serves_the_next(void **state) {
    (void)state;
    int accusations = 0;
    dk_options *options = OPTIONS("drill", "1=change:2");
    dk_options_on_notice(options, count_accusations, &accusations);
    dk_session *session = open_with(options);
    expect_a_right_run(session, 2);
    expect_a_right_run(session, 1);
    assert_int_equal(accusations, 1);
    expect_in_report(session, "\"retries\": 1");
    dk_session_close(session);
    expect_no_child();
}

static void a_forked_copy_is_refused_and_harms_nothing(void **state) {
    (void)state;
    dk_session *session = open_with(OPTIONS("k", "1"));
    const pid_t child = fork();
    if (child == 0) {
        float outputs[CLASSES];
        const dk_status status = dk_session_run(session, inputs, 1, outputs);
        dk_session_close(session);
        _exit(status);
    }
    int status = 0;
    require(waitpid(child, &status, 0) == child && WEXITSTATUS(status) == DK_ERR_PRIVACY);
    expect_a_right_run(session, 1);
    expect_in_report(session, "\"faults\": []");
    dk_session_close(session);
}

static dk_status fork_in_a_read(void *user, float *samples, size_t capacity, size_t *count) {
    (void)capacity;
    pid_t *child = user;
    *count = *child < 0;
    memcpy(samples, inputs, sample_floats * sizeof *samples);
    if (*count)
        *child = fork_child();
    return DK_OK;
}

static dk_status ignore_outputs(void *user, const float *outputs, size_t count) {
    (void)user, (void)outputs, (void)count;
    return DK_OK;
}

static void a_child_of_a_callback_cannot_go_on(void **state) {
    (void)state;
    /* Recording keeps the callbacks on this thread. */
    dk_session *session = open_with(OPTIONS("record", scratch("forked").text));
    pid_t child = -1;
    const dk_status status = dk_session_stream(session, fork_in_a_read, ignore_outputs, &child);
    if (child == 0)
        _exit(status);
    assert_ok(status);
    require(wait_for_child(child) == DK_ERR_PRIVACY);
    expect_in_report(session, "\"faults\": []");
    dk_session_close(session);
}

static void a_session_without_workers_forbids_core_dumps(void **state) {
    (void)state;
    dk_options *options = OPTIONS("scheme", "trusted");
    for (int tensors = 0; tensors < 2; tensors++) {
        dk_session *session = NULL;
        require(prctl(PR_SET_DUMPABLE, 1, 0, 0, 0) == 0);
        assert_ok(tensors ? dk_session_open_tensors(model, options, NULL, 0, &session)
                          : dk_session_open(model, options, NULL, &session));
        require(prctl(PR_GET_DUMPABLE, 0, 0, 0, 0) == 0);
        dk_session_close(session);
    }
    dk_options_free(options);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(bad_options_are_named),
        cmocka_unit_test(null_arguments_are_usage_errors),
        cmocka_unit_test(a_stream_keeps_order_and_a_session_outlives_a_failed_one),
        cmocka_unit_test(slalom_runs_past_the_pads_it_prepared),
        cmocka_unit_test(cancelling_ends_the_wait_for_a_hung_worker),
        cmocka_unit_test(a_worker_restarted_by_one_run_serves_the_next),
        cmocka_unit_test(a_forked_copy_is_refused_and_harms_nothing),
        cmocka_unit_test(a_child_of_a_callback_cannot_go_on),
        cmocka_unit_test(a_session_without_workers_forbids_core_dumps),
    };
    return cmocka_run_group_tests(tests, open_model, close_model);
}
