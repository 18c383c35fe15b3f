/* Under `lattice` the inputs of a round share secrets, so no round may hold two requests. */
#include <pthread.h>

#include "../model/builder.h"
#include "base/memory.h"
#include "base/shape.h"
#include "infer/session.h"
#include "serve/batcher.h"

#define REQUESTS 6
#define ROWS 5
#define WIDTH 4

static void note_round(void *user, const dk_offloaded *layer, const dk_round *round,
                       const size_t *domains) {
    (void)layer;
    (void)domains;
    size_t *most_samples = user;
    const size_t first = round->clear[0].index / ROWS,
                 last = round->clear[round->inputs - 1].index / ROWS;
    *most_samples = DK_MAX(*most_samples, last - first + 1);
}

/* Three workers cut a batch into rounds that would not end with a sample. */
static dk_session *open_session(const dk_model *model, const char *isolate, size_t *most_samples) {
    const char *settings[][2] = {
        {"scheme", "lattice"}, {"workers", "3"},
        {"one-owner", "true"}, {"isolate", isolate},
        {"offload", "all"},    {"worker-program", DK_BIN_DIR "/darknight-worker"}};
    dk_options *options = NULL;
    assert_ok(dk_options_new(&options));
    for (size_t i = 0; i < DK_COUNT(settings); i++)
        assert_ok(dk_options_set(options, settings[i][0], settings[i][1]));
    dk_session *session = NULL;
    const dk_shape sample = {2, {ROWS, WIDTH}};
    assert_ok(dk_session_open_tapped(model, options, &sample, note_round, most_samples, &session));
    dk_options_free(options);
    return session;
}

static const float inputs[REQUESTS][ROWS * WIDTH];

static void *request(void *batcher) {
    float outputs[2][ROWS * WIDTH];
    return dk_batcher_run(batcher, inputs[0], 2, outputs[0]) == DK_OK ? batcher : NULL;
}

static void requests_never_share_a_secret(void **state) {
    (void)state;
    const dk_model *model = NULL;
    begin_model(13, SHAPE(-1, ROWS, WIDTH));
    add_weights("w", SHAPE(WIDTH, WIDTH));
    add_node("MatMul", "x w", "y");
    assert_ok(open_model(&model));
    size_t most_samples = 0;
    float outputs[REQUESTS][ROWS * WIDTH];
    dk_batcher *batcher = NULL;

    dk_session *session = open_session(model, "false", &most_samples);
    assert_ok(dk_session_run(session, inputs[0], REQUESTS, outputs[0]));
    assert_true(most_samples > 1);
    assert_fails(dk_batcher_start(session, 0, &batcher), DK_ERR_PRIVACY, "--isolate");
    dk_session_close(session);

    most_samples = 0;
    session = open_session(model, "true", &most_samples);
    assert_ok(dk_batcher_start(session, 0, &batcher));
    pthread_t clients[REQUESTS];
    bool all_answered = true;
    for (size_t i = 0; i < REQUESTS; i++)
        require(pthread_create(&clients[i], NULL, request, batcher) == 0);
    for (size_t i = 0; i < REQUESTS; i++) {
        void *answered = NULL;
        require(pthread_join(clients[i], &answered) == 0);
        all_answered &= answered != NULL;
    }
    assert_ok(dk_batcher_stop(batcher));
    assert_true(all_answered && dk_batcher_look(batcher).batches < 2 * (size_t)REQUESTS);
    assert_int_equal(most_samples, 1);
    dk_batcher_free(batcher);
    dk_session_close(session);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(requests_never_share_a_secret)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
