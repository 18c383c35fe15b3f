/* The input is all that a worker sends. Its first byte picks the transport. */
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/text.h"
#include "support/upload.h"
#include "wire/link_setup.h"

#define MAX_INPUT 32768
#define REGION_BYTES 256

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void require_printable(const char *text) {
    char copy[DK_ERROR_BYTES] = "";
    dk_text_append(copy, sizeof copy, "%s", text);
    dk_text_make_printable(copy);
    if (strcmp(copy, text) != 0)
        abort();
}

static dk_status converse(dk_link *link) {
    const dk_timeout timeout = {.seconds = 20};
    const dk_deadline deadline = dk_deadline_after(timeout);
    DK_TRY(dk_link_greet(link, &deadline));
    require_printable(dk_link_device(link));
    const dk_layer_offer offer = {.conv = dk_conv_dense(2, 2)};
    bool cached = false;
    DK_TRY(dk_link_offer(link, &offer, timeout, &cached));
    if (!cached)
        DK_TRY(upload_and_wait(link, (const float[4]){0}, timeout));
    for (dk_call_kind kind = DK_CALL_FORWARD; kind <= DK_CALL_GRADIENT; kind++) {
        dk_call call = {.link = link, .kind = kind, .conv = offer.conv, .items = 2};
        dk_link_exchange(&call, 1, timeout);
        DK_TRY(dk_failure_raise(&call.outcome));
    }
    return DK_OK;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 1 || size > MAX_INPUT)
        return 0;
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends) != 0 || write(ends[1], data + 1, size - 1) < 0 ||
        shutdown(ends[1], SHUT_WR) != 0)
        abort();
    dk_link_parts parts = {.channel.fd = ends[0], .shared = data[0] & 1, .log_fd = -1};
    dk_link *link = NULL;
    if (dk_region_map(-1, REGION_BYTES, true, &parts.request) != DK_OK ||
        dk_region_map(-1, REGION_BYTES, !parts.shared, &parts.reply) != DK_OK ||
        dk_link_new(&parts, &link) != DK_OK)
        abort();
    const dk_status status = converse(link);
    if (status != DK_OK && status != DK_ERR_WORKER)
        abort();
    require_printable(dk_last_error());
    dk_link_close(link);
    close(ends[1]);
    return 0;
}
