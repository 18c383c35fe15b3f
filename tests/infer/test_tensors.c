/* Named tensors whose shapes change from run to run, with real workers. */
#include <jansson.h>
#include <math.h>
#include <string.h>

#include "../model/builder.h"
#include "base/text.h"

#define WIDTH 4
#define MOST_ROWS 40

static char notices[DK_ERROR_BYTES];

static void keep_notice(void *user, const char *line) {
    (void)user;
    dk_text_append(notices, sizeof notices, "%s\n", line);
}

static dk_session *open_session(const char *scheme) {
    const dk_model *model = NULL;
    dk_options *options = NULL;
    dk_session *session = NULL;
    assert_ok(open_model(&model));
    assert_ok(dk_options_new(&options));
    assert_ok(dk_options_set(options, "worker-program", DK_BIN_DIR "/darknight-worker"));
    assert_ok(dk_options_set(options, "scheme", scheme));
    assert_ok(dk_options_set(options, "offload", "all"));
    assert_ok(dk_options_set(options, "k", "1"));
    dk_options_on_notice(options, keep_notice, NULL);
    assert_ok(dk_session_open_tensors(model, options, NULL, 0, &session));
    dk_options_free(options);
    return session;
}

static json_int_t reported(const dk_session *session, const char *key) {
    char *text = NULL;
    assert_ok(dk_session_report(session, &text));
    json_t *report = json_loads(text, 0, NULL);
    require(json_is_integer(json_object_get(report, key)));
    const json_int_t number = json_integer_value(json_object_get(report, key));
    json_decref(report);
    dk_text_free(text);
    return number;
}

static void expect_product(dk_session *session, dk_shape shape, const float *weights,
                           float factor) {
    float x[MOST_ROWS * WIDTH];
    uint64_t seed = (uint64_t)shape.dims[1];
    const size_t count = dk_shape_elements(&shape);
    for (size_t i = 0; i < count; i++)
        x[i] = seeded_float(&seed);
    dk_named_tensor *y = NULL;
    assert_ok(
        dk_session_run_tensors(session, &(dk_named_tensor){"x", DK_TYPE_FLOAT32, shape, x}, 1, &y));
    require(dk_shape_equal(&y->shape, &shape));
    for (size_t i = 0; i < count; i++) {
        float sum = 0;
        for (size_t t = 0; t < WIDTH; t++)
            sum += x[i - i % WIDTH + t] * weights[t * WIDTH + i % WIDTH];
        require(fabsf(((const float *)y->data)[i] / factor - sum) < 1e-3F);
    }
    dk_tensors_free(y);
}

static void weights_are_sent_once_for_all_lengths(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, -1, WIDTH));
    const float *weights = add_weights("w", SHAPE(WIDTH, WIDTH));
    add_node("MatMul", "x w", "y");
    for (const char *const *scheme = (const char *const[]){"exact", "slalom", "lattice", NULL};
         *scheme; scheme++) {
        dk_session *session = open_session(*scheme);
        require(reported(session, "weight_bytes_to_workers") == 0);
        expect_product(session, SHAPE(1, 2, WIDTH), weights, 1);
        const json_int_t sent = reported(session, "weight_bytes_to_workers");
        expect_product(session, SHAPE(1, MOST_ROWS, WIDTH), weights, 1);
        expect_product(session, SHAPE(MOST_ROWS, 1, WIDTH), weights, 1);
        require(sent > 0 && reported(session, "weight_bytes_to_workers") == sent);
        dk_session_close(session);
    }
}

static void weights_that_follow_the_shape_are_replaced(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, -1, WIDTH));
    const float *weights = add_weights("w", SHAPE(WIDTH, WIDTH));
    add_node("Size", "x", "size");
    add_node("CastLike", "size w", "factor");
    add_node("Mul", "w factor", "scaled");
    add_node("MatMul", "x scaled", "y");
    dk_session *session = open_session("exact");
    for (int64_t samples = MOST_ROWS; samples > 0; samples -= 13)
        expect_product(session, SHAPE(samples, 1, WIDTH), weights, (float)samples * WIDTH);
    require(reported(session, "retries") == 0);
    dk_session_close(session);
}

static void workers_cannot_tell_a_run_with_a_bad_index(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, 1));
    add_weights("table", SHAPE(3, WIDTH));
    add_weights("w", SHAPE(WIDTH, WIDTH));
    add_node("Cast", "x", "ids");
    set_integer("to", DK_TYPE_INT64);
    add_node("Gather", "table ids", "rows");
    add_node("MatMul", "rows w", "y");
    dk_session *session = open_session("exact");
    int32_t ids[MOST_ROWS] = {3};
    dk_named_tensor x = {"x", DK_TYPE_INT32, SHAPE(MOST_ROWS, 1), ids}, *y = NULL;
    assert_fails(dk_session_run_tensors(session, &x, 1, &y), DK_ERR_INPUT, "'x' gives Gather");
    require(!y);
    const json_int_t sent = reported(session, "bytes_to_workers");
    ids[0] = -3;
    assert_ok(dk_session_run_tensors(session, &x, 1, &y));
    require(sent > 0 && reported(session, "bytes_to_workers") == 2 * sent);
    dk_tensors_free(y);

    assert_fails(dk_session_run_tensors(session, NULL, 0, &y), DK_ERR_INPUT, "'x' is missing");
    x.shape = SHAPE(2, 2);
    assert_fails(dk_session_run_tensors(session, &x, 1, &y), DK_ERR_INPUT, "takes [?, 1]");
    dk_session_close(session);
}

static const char *notices_of_run(dk_session *session, double offset, double scale) {
    double x[MOST_ROWS];
    uint64_t seed = 1;
    for (size_t i = 0; i < MOST_ROWS; i++)
        x[i] = offset + scale * seeded_float(&seed) / 3;
    notices[0] = '\0';
    dk_named_tensor *y = NULL;
    assert_ok(dk_session_run_tensors(
        session, &(dk_named_tensor){"x", DK_TYPE_FLOAT64, SHAPE(MOST_ROWS, 1), x}, 1, &y));
    dk_tensors_free(y);
    return notices;
}

static void doubtful_inputs_and_outputs_get_a_notice(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, 1));
    add_node("Mul", "x x", "y");
    dk_session *session = open_session("trusted");
    assert_string_equal(notices_of_run(session, 0, 1), "");
    require(strstr(notices_of_run(session, 1.7e9, 100), "the input 'x': float32"));
    require(strstr(notices_of_run(session, 0, 1e30), "the output 'y' holds NaN or infinity"));
    dk_session_close(session);
}

static void a_run_on_samples_tells_of_an_overflow(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, 1));
    add_node("Mul", "x x", "y");
    const dk_model *model = NULL;
    dk_options *options = NULL;
    dk_session *session = NULL;
    assert_ok(open_model(&model));
    assert_ok(dk_options_new(&options));
    assert_ok(dk_options_set(options, "scheme", "trusted"));
    dk_options_on_notice(options, keep_notice, NULL);
    assert_ok(dk_session_open(model, options, NULL, &session));
    float x[] = {1, 2, 1e30F}, y[3];
    notices[0] = '\0';
    assert_ok(dk_session_run(session, x, 2, y));
    assert_string_equal(notices, "");
    assert_ok(dk_session_run(session, x, 3, y));
    require(strstr(notices, "NaN or infinity, first for sample 2"));
    dk_session_close(session);
    dk_options_free(options);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(weights_are_sent_once_for_all_lengths),
        cmocka_unit_test(weights_that_follow_the_shape_are_replaced),
        cmocka_unit_test(workers_cannot_tell_a_run_with_a_bad_index),
        cmocka_unit_test(doubtful_inputs_and_outputs_get_a_notice),
        cmocka_unit_test(a_run_on_samples_tells_of_an_overflow),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
