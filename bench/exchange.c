/* The trusted side's CPU time for an exchange, and for each byte of shares and replies in it.
 *
 * Usage: bench-exchange [HOST:PORT KEY TRUST [LINK_DIR]]; without arguments, a local worker. */
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "wire/local.h"
#include "wire/remote.h"

#define CHANNELS 16
#define ITEM_BYTES (CHANNELS * sizeof(float))
#define LARGE_BYTES ((size_t)4 << 20)
#define ROUNDS 5

static const dk_timeout timeout = {.seconds = 60};
static const dk_link_capacity capacity = {LARGE_BYTES, LARGE_BYTES};

static dk_status connect_remote(char **words, dk_link **link) {
    static dk_identity *identity;
    dk_address address;
    dk_peer peer;
    bool attached = true;
    DK_TRY(dk_address_parse(words[0], &address));
    DK_TRY(dk_identity_load(words[1], (const char *const *)words + 2, 1, &identity));
    DK_TRY(dk_remote_connect(identity, &address, capacity, timeout, link, &peer));
    if (words[3])
        DK_TRY(dk_link_attach(*link, words[3], timeout, &attached));
    return attached ? DK_OK : DK_ERR_WORKER;
}

static dk_status start_local(dk_link **link) {
    static dk_local_worker *worker;
    DK_TRY(
        dk_local_start(&(dk_local_config){.link_count = 1, .capacity = capacity}, &worker, link));
    return dk_local_greet(*link, timeout);
}

static dk_status give_layer(dk_link *link) {
    static const float weights[CHANNELS * CHANNELS];
    dk_layer_offer offer = {.conv = dk_conv_dense(CHANNELS, CHANNELS), .numbers = DK_NUMBERS_FLOAT};
    bool cached = false;
    DK_TRY(dk_layer_digest(&offer, weights));
    DK_TRY(dk_link_offer(link, &offer, timeout, &cached));
    if (!cached)
        DK_TRY(dk_link_begin_upload(link, weights, timeout));
    return dk_link_end_upload(link, timeout);
}

/* Leaves out the writing of the shares, which costs the same on every link. */
static dk_status time_exchanges(dk_link *link, size_t bytes, int count, double *nanoseconds) {
    dk_call call = {.link = link, .items = bytes / ITEM_BYTES};
    *nanoseconds = 0;
    for (int i = 0; i < count; i++) {
        memset(dk_link_request(link), 0, bytes);
        const double began = dk_cpu_seconds();
        dk_link_exchange(&call, 1, timeout);
        *nanoseconds += (dk_cpu_seconds() - began) * 1e9 / count;
        DK_TRY(dk_failure_raise(&call.outcome));
    }
    return DK_OK;
}

static dk_status run(int argc, char **argv) {
    dk_link *link = NULL;
    if (argc != 1 && argc != 4 && argc != 5)
        return dk_fail(DK_ERR_USAGE, "usage: bench-exchange [HOST:PORT KEY TRUST [LINK_DIR]]");
    DK_TRY(argc == 1 ? start_local(&link) : connect_remote(argv + 1, &link));
    DK_TRY(give_layer(link));
    for (int round = 0; round < ROUNDS; round++) {
        double small = 0, large = 0;
        DK_TRY(time_exchanges(link, ITEM_BYTES, 2000, &small));
        DK_TRY(time_exchanges(link, LARGE_BYTES, 40, &large));
        printf("%.0f ns an exchange, %.4f ns a byte\n", small, (large - small) / (2 * LARGE_BYTES));
    }
    dk_link_close(link);
    return DK_OK;
}

int main(int argc, char **argv) {
    if (run(argc, argv) == DK_OK)
        return 0;
    (void)fprintf(stderr, "bench-exchange: %s\n", dk_last_error());
    return 1;
}
