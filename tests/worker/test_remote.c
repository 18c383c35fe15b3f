#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/memory.h"
#include "exchange_checks.h"
#include "support/upload.h"
#include "wire/identity.h"
#include "worker/listener.h"

typedef struct server {
    pid_t pid;
    dk_address address;
} server;

static char worker_fingerprint[DK_FINGERPRINT_BYTES];
static dk_identity *owner;

static dk_identity *load(const char *key, const char *trusted) {
    dk_identity *identity = NULL;
    const scratch_path trust = scratch(trusted);
    assert_ok(dk_identity_load(scratch(key).text, &(const char *){trust.text}, 1, &identity));
    return identity;
}

static int make_keys(void **state) {
    (void)state;
    char other[DK_FINGERPRINT_BYTES];
    assert_ok(dk_key_generate(scratch("worker.key").text, scratch("worker.pub").text,
                              worker_fingerprint));
    assert_ok(dk_key_generate(scratch("owner.key").text, scratch("owner.pub").text, other));
    assert_ok(dk_key_generate(scratch("stranger.key").text, scratch("stranger.pub").text, other));
    owner = load("owner.key", "worker.pub");
    return 0;
}

static server start(const char *option) {
    int output[2];
    require(pipe(output) == 0);
    const scratch_path key = scratch("worker.key"), trust = scratch("owner.pub");
    server worker = {.pid = fork()};
    require(worker.pid >= 0);
    if (worker.pid == 0) {
        (void)prctl(PR_SET_PDEATHSIG, SIGKILL, 0, 0, 0);
        dup2(output[1], STDOUT_FILENO);
        execl(DK_BIN_DIR "/darknight-worker", "darknight-worker", "--listen", "127.0.0.1:0",
              "--key", key.text, "--trust", trust.text, "--threads=1", option, NULL);
        _exit(127);
    }
    close(output[1]);
    char line[512] = "", address[64] = "";
    require(read(output[0], line, sizeof line - 1) > 0 &&
            sscanf(line, "listening on %63s", address) == 1);
    close(output[0]);
    assert_ok(dk_address_parse(address, &worker.address));
    return worker;
}

/* A sanitizer's finding would have ended it with another status. */
static void stop(server worker) {
    int status = -1;
    require(kill(worker.pid, SIGTERM) == 0 && waitpid(worker.pid, &status, 0) == worker.pid);
    assert_int_equal(status, 0);
}

static dk_link *join(const server *worker) {
    dk_link *link = NULL;
    dk_peer peer;
    assert_ok(dk_remote_connect(owner, &worker->address, ROOMY, PATIENT, &link, &peer));
    assert_string_equal(peer.fingerprint, worker_fingerprint);
    assert_string_equal(peer.ip, "127.0.0.1");
    return link;
}

static void results_match_the_reference(void **state) {
    (void)state;
    const server worker = start(NULL);
    dk_link *first = join(&worker), *second = join(&worker);
    check_gradients(first);
    check_products(second);
    dk_link_close(first);
    dk_link_close(second);
    stop(worker);
}

static void large_calls_pass_a_dead_and_a_stopped_worker(void **state) {
    (void)state;
    const server workers[] = {start(NULL), start(NULL), start(NULL)};
    const test_layer layer = random_layer(0, square_conv(512, 1, 1, 2, 2, 1), 1);
    dk_call calls[4];
    for (size_t i = 0; i < DK_COUNT(calls); i++) {
        dk_link *link = join(&workers[DK_MIN(i, 2)]);
        assert_int_equal(give_layer(link, &layer), i == 3);
        calls[i] = forward_call(link, &layer, i < 2 ? 12 : 3, i);
    }
    stop(workers[1]);
    dk_link_exchange(calls + 1, 3, PATIENT);
    require(calls[1].outcome.status == DK_ERR_WORKER);
    for (size_t i = 2; i < DK_COUNT(calls); i++) {
        assert_ok(dk_failure_raise(&calls[i].outcome));
        assert_int_equal(wrong_outputs(&calls[i], &layer), 0);
    }

    const test_layer small = random_layer(1, dk_conv_dense(4, 4), 2);
    give_layer(calls[2].link, &small);
    dk_call pair[] = {calls[0], forward_call(calls[2].link, &small, 1, 1)};
    require(kill(workers[0].pid, SIGSTOP) == 0);
    dk_link_exchange(pair, 2, (dk_timeout){.seconds = 2});
    assert_fails(dk_failure_raise(&pair[0].outcome), DK_ERR_WORKER, "did not answer");
    assert_ok(dk_failure_raise(&pair[1].outcome));
    require(kill(workers[0].pid, SIGCONT) == 0);
    for (size_t i = 0; i < DK_COUNT(calls); i++)
        dk_link_close(calls[i].link);
    free(layer.weights);
    free(small.weights);
    stop(workers[0]);
    stop(workers[2]);
}

static dk_status try_joining(dk_identity *identity, const dk_address *address, dk_timeout timeout) {
    dk_link *link = NULL;
    dk_peer peer;
    const dk_status status = dk_remote_connect(identity, address, ROOMY, timeout, &link, &peer);
    dk_link_close(link);
    if (identity != owner)
        dk_identity_free(identity);
    return status;
}

static void each_end_refuses_an_unknown_key(void **state) {
    (void)state;
    const server worker = start(NULL);
    assert_fails(try_joining(load("stranger.key", "worker.pub"), &worker.address, PATIENT),
                 DK_ERR_WORKER, "does not trust our key");
    assert_fails(try_joining(load("owner.key", "stranger.pub"), &worker.address, PATIENT),
                 DK_ERR_WORKER, worker_fingerprint);
    assert_ok(try_joining(load("owner.key", "."), &worker.address, PATIENT));
    stop(worker);
}

static void a_silent_or_closed_port_fails_in_time(void **state) {
    (void)state;
    dk_address address;
    int fd = -1;
    assert_ok(dk_listen(&(dk_address){"127.0.0.1", "0"}, &fd, &address));
    assert_fails(try_joining(owner, &address, (dk_timeout){.seconds = 0.2}), DK_ERR_WORKER,
                 "did not answer");
    close(fd);
    assert_fails(try_joining(owner, &address, PATIENT), DK_ERR_WORKER, "refused");
}

static void weights_must_match_their_digest(void **state) {
    (void)state;
    const server worker = start(NULL);
    const test_layer layer = random_layer(0, dk_conv_dense(8, 8), 1);
    dk_link *forger = join(&worker), *honest = join(&worker);
    bool cached = false;
    assert_ok(dk_link_offer(forger, &layer.offer, PATIENT, &cached));
    layer.weights[5] ^= 1;
    assert_fails(upload_and_wait(forger, layer.weights, PATIENT), DK_ERR_WORKER, "digest");
    layer.weights[5] ^= 1;
    require(!give_layer(honest, &layer));
    dk_link_close(forger);
    dk_link_close(honest);
    free(layer.weights);
    stop(worker);
}

static void the_cache_and_kept_inputs_stay_within_the_memory_limit(void **state) {
    (void)state;
    enum { LAYERS = 40 };
    const server worker = start("--memory=4M");
    dk_link *link = join(&worker);
    test_layer layers[LAYERS];
    for (size_t i = 0; i < LAYERS; i++) {
        layers[i] = random_layer(0, dk_conv_dense(256, 256), i);
        require(!give_layer(link, &layers[i]));
        require(give_layer(link, &layers[0]));
    }
    require(give_layer(link, &layers[LAYERS - 1]) && !give_layer(link, &layers[1]));

    dk_call call = forward_call(link, &layers[1], 256, 1);
    for (call.slot = 1; call.slot <= 16 && call_one(&call, PATIENT) == DK_OK;)
        call.slot++;
    assert_fails(dk_failure_raise(&call.outcome), DK_ERR_WORKER, "--memory");
    require(call.slot > 4);
    dk_link_close(link);

    link = join(&worker);
    give_layer(link, &layers[1]);
    call = forward_call(link, &layers[1], 20000, 1);
    assert_fails(call_one(&call, PATIENT), DK_ERR_WORKER, "--memory");
    dk_link_close(link);
    for (size_t i = 0; i < LAYERS; i++)
        free(layers[i].weights);
    stop(worker);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(results_match_the_reference),
        cmocka_unit_test(large_calls_pass_a_dead_and_a_stopped_worker),
        cmocka_unit_test(each_end_refuses_an_unknown_key),
        cmocka_unit_test(a_silent_or_closed_port_fails_in_time),
        cmocka_unit_test(weights_must_match_their_digest),
        cmocka_unit_test(the_cache_and_kept_inputs_stay_within_the_memory_limit),
    };
    const int failures = cmocka_run_group_tests(tests, make_keys, NULL);
    dk_identity_free(owner);
    return failures;
}
