/* Makes the calls that a released client made, and expects the bytes that it sent. */
#include <sys/socket.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "support/unit.h"
#include "support/upload.h"
#include "wire/link_setup.h"
#include "wire/message.h"

#define PATIENT ((dk_timeout){.seconds = 60})
#define ROOM 65536

static void call(dk_link *link, const dk_request *request, const uint8_t *shares) {
    memcpy(dk_link_request(link), shares, request->payload_bytes);
    dk_call made = {.link = link,
                    .kind =
                        request->kind == DK_REQUEST_GRADIENT ? DK_CALL_GRADIENT : DK_CALL_FORWARD,
                    .handle = request->layer.handle,
                    .conv = request->layer.conv,
                    .numbers = request->layer.numbers,
                    .slot = request->slot,
                    .items = request->items};
    dk_link_exchange(&made, 1, PATIENT);
    assert_ok(dk_failure_raise(&made.outcome));
}

/* Returns the bytes of the request and its answer. */
static size_t replay_turn(dk_link *link, int worker, const uint8_t *turn, unsigned *kinds) {
    dk_request request;
    dk_answer answer;
    assert_ok(dk_request_decode(turn, &request));
    const size_t asked = DK_REQUEST_BYTES + request.payload_bytes;
    assert_ok(dk_answer_decode(turn + asked, &answer));
    const size_t answered = DK_ANSWER_BYTES + answer.payload_bytes;
    require(write(worker, turn + asked, answered) == (ssize_t)answered);

    bool cached = false;
    if (request.kind == DK_REQUEST_OFFER)
        assert_ok(dk_link_offer(link, &request.layer, PATIENT, &cached));
    else if (request.kind == DK_REQUEST_UPLOAD)
        assert_ok(upload_and_wait(link, turn + DK_REQUEST_BYTES, PATIENT));
    else
        call(link, &request, turn + DK_REQUEST_BYTES);
    require(cached == (request.kind == DK_REQUEST_OFFER && answer.kind == DK_ANSWER_READY));

    static uint8_t heard[ROOM];
    require(read(worker, heard, sizeof heard) == (ssize_t)asked);
    require(memcmp(heard, turn, asked) == 0);
    require(memcmp(dk_link_reply(link), turn + asked + DK_ANSWER_BYTES, answer.payload_bytes) == 0);
    *kinds |= 1U << request.kind;
    return asked + answered;
}

static void replay(void **path) {
    dk_mapped_file file;
    assert_ok(dk_file_map(*path, ROOM, &file));
    int ends[2];
    require(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    require(write(ends[1], file.data, DK_ANSWER_BYTES) == DK_ANSWER_BYTES);
    dk_link *link = NULL;
    const dk_deadline deadline = dk_deadline_after(PATIENT);
    assert_ok(dk_link_over(&(dk_channel){.fd = ends[0]}, (dk_link_capacity){ROOM, ROOM}, &link));
    assert_ok(dk_link_greet(link, &deadline));
    require(strncmp(dk_link_device(link), "cpu", 3) == 0);
    unsigned kinds = 0;
    for (size_t at = DK_ANSWER_BYTES; at < file.size;)
        at += replay_turn(link, ends[1], file.data + at, &kinds);
    assert_int_equal(kinds, 0x1E); /* all four */
    dk_link_close(link);
    close(ends[1]);
    dk_file_unmap(&file);
}

#define RECORDING(name)                                                                            \
    { #name, replay, .initial_state = DK_SOURCE_DIR "/tests/e2e/release1/" #name ".wire" }

int main(void) {
    const struct CMUnitTest tests[] = {RECORDING(hidden), RECORDING(public), RECORDING(gaussian)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
