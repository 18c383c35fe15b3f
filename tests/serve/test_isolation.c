/* Under `lattice` the inputs of a round share secrets, so no round may hold two requests. */
#include <pthread.h>

#include "../model/builder.h"
#include "base/memory.h"
#include "infer/session.h"
#include "serve/batcher.h"

#define REQUESTS 6
#define SAMPLES 3
#define ROWS 5
#define WIDTH 4
#define MOST_TRIES 500

typedef struct trial {
    dk_served served;
    dk_batcher *batcher;
    pthread_barrier_t admitted;
    size_t rows_apart;  /* that must have their own secrets */
    atomic_bool shared; /* a round had more than those */
} trial;

static void note_round(void *user, const dk_offloaded *layer, const dk_round *round,
                       const size_t *domains) {
    (void)layer;
    (void)domains;
    trial *t = user;
    if (round->clear[0].index / t->rows_apart !=
        round->clear[round->inputs - 1].index / t->rows_apart)
        t->shared = true;
}

/* Three workers cut a batch into rounds that would not end with a sample. */
static void open_trial(trial *t, const dk_model *model, const char *isolate) {
    const char *settings[][2] = {
        {"scheme", "lattice"}, {"workers", "3"},
        {"one-owner", "true"}, {"isolate", isolate},
        {"offload", "all"},    {"worker-program", DK_BIN_DIR "/darknight-worker"}};
    dk_options *options = NULL;
    assert_ok(dk_options_new(&options));
    for (size_t i = 0; i < DK_COUNT(settings); i++)
        assert_ok(dk_options_set(options, settings[i][0], settings[i][1]));
    assert_ok(dk_served_open(model, options, NULL, (dk_shape_limits){64, 1 << 28}, &t->served));
    dk_options_free(options);
    for (size_t i = 0; i < t->served.session->context_count; i++) {
        t->served.session->contexts[i].offloader.tap = note_round;
        t->served.session->contexts[i].offloader.tap_user = t;
    }
    t->shared = false;
}

/* All requests join the queue together, so that they tend to share a batch. */
static bool admit(void *user) {
    trial *t = user;
    (void)pthread_barrier_wait(&t->admitted);
    return true;
}

static void *request(void *user) {
    trial *t = user;
    static const float x[SAMPLES * ROWS * WIDTH];
    float y[SAMPLES * ROWS * WIDTH];
    const dk_named_tensor input = {"x", DK_TYPE_FLOAT32, {3, {SAMPLES, ROWS, WIDTH}}, x};
    dk_named_tensor output = {"y", DK_TYPE_FLOAT32, input.shape, y};
    return dk_batcher_run(t->batcher, &input, &output, admit, t) == DK_OK ? t : NULL;
}

/* Runs requests until two have shared a batch. */
static void run_together(trial *t) {
    require(pthread_barrier_init(&t->admitted, NULL, REQUESTS) == 0);
    bool all_answered = true, together = false;
    for (size_t tries = 1; all_answered && !together && tries <= MOST_TRIES; tries++) {
        pthread_t clients[REQUESTS];
        const size_t before = dk_batcher_look(t->batcher).batches;
        for (size_t i = 0; i < REQUESTS; i++)
            require(pthread_create(&clients[i], NULL, request, t) == 0);
        for (size_t i = 0; i < REQUESTS; i++) {
            void *answered = NULL;
            require(pthread_join(clients[i], &answered) == 0);
            all_answered &= answered != NULL;
        }
        together = dk_batcher_look(t->batcher).batches - before < REQUESTS / 2;
    }
    assert_ok(dk_batcher_stop(t->batcher));
    dk_batcher_free(t->batcher);
    pthread_barrier_destroy(&t->admitted);
    assert_true(all_answered && together);
}

static void check_isolation(size_t rows_apart, bool takes_tensors) {
    const dk_model *model = NULL;
    assert_ok(open_model(&model));
    trial t = {.rows_apart = rows_apart};
    open_trial(&t, model, "false");
    assert_int_equal(t.served.session->takes_tensors, takes_tensors);
    assert_fails(dk_batcher_start(&t.served, 0, &t.batcher), DK_ERR_PRIVACY, "--isolate");
    dk_served_close(&t.served);

    open_trial(&t, model, "true");
    assert_ok(dk_batcher_start(&t.served, 0, &t.batcher));
    run_together(&t);
    assert_false(t.shared);
    dk_served_close(&t.served);
}

static void begin_product(int64_t rows) {
    begin_model(13, SHAPE(-1, rows, WIDTH));
    add_weights("w", SHAPE(WIDTH, WIDTH));
}

static void samples_never_share_a_secret(void **state) {
    (void)state;
    begin_product(ROWS);
    add_node("MatMul", "x w", "y");
    check_isolation(ROWS, false);
}

static void nor_do_samples_of_a_free_length(void **state) {
    (void)state;
    begin_product(-1);
    add_node("MatMul", "x w", "y");
    check_isolation(ROWS, true);
}

static void nor_requests_that_cannot_be_split(void **state) {
    (void)state;
    begin_product(ROWS);
    add_node("ReduceMean", "x", "mean");
    add_node("Sub", "x mean", "centred");
    add_node("MatMul", "centred w", "y");
    check_isolation((size_t)SAMPLES * ROWS, true);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(samples_never_share_a_secret),
                                       cmocka_unit_test(nor_do_samples_of_a_free_length),
                                       cmocka_unit_test(nor_requests_that_cannot_be_split)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
