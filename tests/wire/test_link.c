#include <sys/socket.h>
#include <unistd.h>

#include "base/memory.h"
#include "support/unit.h"
#include "wire/link_setup.h"
#include "wire/message.h"
#include "wire/remote.h"

#define BRIEF ((dk_timeout){.seconds = 0.05})

/* A link with a layer of four outputs, whose worker has already sent `bytes` for the next call. */
static dk_status call_answered_by(const uint8_t *bytes, size_t count) {
    int ends[2];
    require(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    uint8_t ready[DK_ANSWER_BYTES];
    dk_answer_encode(&(dk_answer){.kind = DK_ANSWER_READY, .sequence = 1}, ready);
    require(write(ends[1], ready, sizeof ready) > 0 && write(ends[1], bytes, count) >= 0);
    dk_call call = {.items = 1};
    bool cached = false;
    assert_ok(dk_link_over(&(dk_channel){.fd = ends[0]}, (dk_link_capacity){16, 16}, &call.link));
    assert_ok(dk_link_offer(call.link, &(dk_layer_offer){.conv = dk_conv_dense(4, 4)},
                            (dk_timeout){.seconds = 60}, &cached));
    dk_link_exchange(&call, 1, BRIEF);
    dk_link_close(call.link);
    close(ends[1]);
    return dk_failure_raise(&call.outcome);
}

static void only_the_expected_answer_is_accepted(void **state) {
    (void)state;
    uint8_t bytes[DK_ANSWER_BYTES + 16] = {0};
    const dk_answer right = {.kind = DK_ANSWER_RESULT, .sequence = 2, .payload_bytes = 16};
    dk_answer_encode(&right, bytes);
    assert_ok(call_answered_by(bytes, sizeof bytes));
    assert_fails(call_answered_by(bytes, sizeof bytes - 1), DK_ERR_WORKER, "did not answer");
    assert_fails(call_answered_by(bytes, 10), DK_ERR_WORKER, "did not answer");
    for (size_t bit = 0; bit < 8 * (size_t)(DK_ANSWER_BYTES - DK_ANSWER_TEXT_BYTES); bit++) {
        dk_answer_encode(&right, bytes);
        bytes[bit / 8] ^= 1U << bit % 8;
        assert_fails(call_answered_by(bytes, sizeof bytes), DK_ERR_WORKER,
                     bit / 16 == 2 ? "protocol version" : "it ");
    }
}

static void a_workers_words_stay_text(void **state) {
    (void)state;
    uint8_t bytes[DK_ANSWER_BYTES];
    dk_answer_encode(&(dk_answer){.kind = DK_ANSWER_FAILURE}, bytes);
    uint8_t *text = bytes + DK_ANSWER_BYTES - DK_ANSWER_TEXT_BYTES;
    memset(text, 'x', DK_ANSWER_TEXT_BYTES);
    memcpy(text, (const uint8_t[]){0x1B, '[', '\n', 0xFF, '%', 's'}, 6);
    assert_fails(call_answered_by(bytes, sizeof bytes), DK_ERR_WORKER, "it reported: ?[??%sxx");
}

static void requests_out_of_range_are_refused(void **state) {
    (void)state;
    const dk_request good = {
        .kind = DK_REQUEST_GRADIENT, .items = 1, .layer.conv = dk_conv_dense(2, 3)};
    dk_request bad[] = {good, good, good, good, good, good}, decoded;
    bad[0].layer.handle = DK_MAX_LAYERS;
    bad[1].slot = DK_MAX_SLOTS;
    bad[2].layer.conv.groups = 0;
    bad[3].layer.conv.window.pad_top = -1;
    bad[4].layer.numbers = DK_NUMBERS_SHARED + 1;
    bad[5].payload_bytes = DK_MAX_PAYLOAD_BYTES + 1;
    uint8_t bytes[DK_REQUEST_BYTES];
    for (size_t i = 0; i < DK_COUNT(bad); i++) {
        dk_request_encode(&bad[i], bytes);
        require(dk_request_decode(bytes, &decoded) == DK_ERR_WORKER);
    }
    dk_request_encode(&good, bytes);
    assert_ok(dk_request_decode(bytes, &decoded));
    dk_product_sizes sizes;
    assert_ok(dk_request_sizes(&decoded, &decoded.layer.conv, &sizes));
    require(sizes.request == 20 && sizes.reply == 24);
    decoded.items = UINT32_MAX;
    assert_fails(dk_request_sizes(&decoded, &decoded.layer.conv, &sizes), DK_ERR_INPUT, "range");
}

static void addresses_are_read_strictly(void **state) {
    (void)state;
    dk_address address;
    assert_ok(dk_address_parse("GPU-1.Example:07411", &address));
    assert_string_equal(address.host, "gpu-1.example");
    assert_string_equal(address.port, "7411");
    assert_ok(dk_address_parse("[FE80::1%eth0]:0", &address));
    assert_string_equal(address.host, "fe80::1%eth0");
    char too_long[300] = "";
    memset(too_long, 'a', 290);
    memcpy(too_long + 290, ":1", 3);
    const char *const bad[] = {"",     "host", ":1",    "host:", "host:65536", "host:-1", "::1:80",
                               "[]:1", "[:1",  "[::1]", "a b:1", "tcp://a:1",  too_long};
    for (size_t i = 0; i < DK_COUNT(bad); i++)
        assert_fails(dk_address_parse(bad[i], &address), DK_ERR_USAGE, "HOST:PORT");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_the_expected_answer_is_accepted),
        cmocka_unit_test(a_workers_words_stay_text),
        cmocka_unit_test(requests_out_of_range_are_refused),
        cmocka_unit_test(addresses_are_read_strictly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
