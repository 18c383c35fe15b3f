/* Under `lattice` the inputs of a round share secrets, so no round may hold two requests. */
#include <pthread.h>

#include "base/memory.h"
#include "base/shape.h"
#include "infer/session.h"
#include "serve/batcher.h"
#include "support/unit.h"

#define REQUESTS 6

static void note_round(void *user, const dk_offloaded *layer, const dk_round *round,
                       const size_t *domains) {
    (void)layer;
    (void)domains;
    size_t *most_inputs = user;
    *most_inputs = DK_MAX(*most_inputs, round->inputs);
}

/* Each layer of this model has one item a sample. */
static dk_session *open_session(const dk_model *model, const char *isolate, size_t *most_inputs) {
    const char *settings[][2] = {
        {"scheme", "lattice"}, {"workers", "1"},
        {"one-owner", "true"}, {"isolate", isolate},
        {"offload", "all"},    {"worker-program", DK_BIN_DIR "/darknight-worker"}};
    dk_options *options = NULL;
    assert_ok(dk_options_new(&options));
    for (size_t i = 0; i < DK_COUNT(settings); i++)
        assert_ok(dk_options_set(options, settings[i][0], settings[i][1]));
    dk_session *session = NULL;
    const dk_shape sample = {3, {3, 28, 28}};
    assert_ok(dk_session_open_tapped(model, options, &sample, note_round, most_inputs, &session));
    dk_options_free(options);
    return session;
}

static const float inputs[REQUESTS][3 * 28 * 28];

static void *request(void *batcher) {
    float outputs[2][10];
    return dk_batcher_run(batcher, inputs[0], 2, outputs[0]) == DK_OK ? batcher : NULL;
}

static void requests_never_share_a_secret(void **state) {
    (void)state;
    dk_model *model = NULL;
    assert_ok(dk_model_open(DK_SOURCE_DIR "/demo/fashion.onnx", &model));
    size_t most_inputs = 0;
    float outputs[REQUESTS][10];
    dk_batcher *batcher = NULL;

    dk_session *session = open_session(model, "false", &most_inputs);
    assert_ok(dk_session_run(session, inputs[0], REQUESTS, outputs[0]));
    assert_true(most_inputs > 1);
    assert_fails(dk_batcher_start(session, 0, &batcher), DK_ERR_PRIVACY, "--isolate");
    dk_session_close(session);

    most_inputs = 0;
    session = open_session(model, "true", &most_inputs);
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
    assert_int_equal(most_inputs, 1);
    dk_batcher_free(batcher);
    dk_session_close(session);
    dk_model_close(model);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(requests_never_share_a_secret)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
