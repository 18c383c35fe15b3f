#include <dirent.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/npy_header.h"
#include "exchange_checks.h"
#include "wire/local.h"

typedef struct started {
    dk_local_worker *process;
    dk_link *links[2];
} started;

static started launch(dk_local_config config) {
    started worker;
    config.link_count = DK_COUNT(worker.links);
    config.capacity = ROOMY;
    assert_ok(dk_local_start(&config, &worker.process, worker.links));
    return worker;
}

static started start(dk_local_config config) {
    const started worker = launch(config);
    for (size_t i = 0; i < DK_COUNT(worker.links); i++)
        assert_ok(dk_local_greet(worker.links[i], PATIENT));
    return worker;
}

static void finish(started worker) {
    dk_local_stop(worker.process);
    for (size_t i = 0; i < DK_COUNT(worker.links); i++)
        dk_link_close(worker.links[i]);
}

static size_t open_descriptors(void) {
    DIR *listing = opendir("/proc/self/fd");
    require(listing);
    size_t count = 0;
    while (readdir(listing))
        count++;
    closedir(listing);
    return count;
}

static void results_match_the_reference_and_nothing_is_left(void **state) {
    (void)state;
    const size_t before = open_descriptors();
    const started worker = start((dk_local_config){.threads = 2});
    require(strstr(dk_link_device(worker.links[0]), "cpu"));
    check_gradients(worker.links[0]);
    check_products(worker.links[1]);
    dk_local_stop(worker.process);
    assert_fails(call_one(&(dk_call){.link = worker.links[1], .items = 1}, PATIENT), DK_ERR_WORKER,
                 "connection");
    finish((started){.links = {worker.links[0], worker.links[1]}});
    require(waitpid(-1, NULL, WNOHANG) < 0 && errno == ECHILD);
    assert_int_equal(open_descriptors(), before);
}

static void links_share_a_layer_until_no_handle_names_it(void **state) {
    (void)state;
    const started worker = start((dk_local_config){0});
    const test_layer first = random_layer(3, dk_conv_dense(1500, 1000), 1);
    const test_layer second = random_layer(3, dk_conv_dense(8, 8), 2);
    require(!give_layer(worker.links[0], &first) && give_layer(worker.links[1], &first));
    require(!give_layer(worker.links[0], &second));
    dk_call call = forward_call(worker.links[1], &first, 1, 3);
    assert_ok(call_one(&call, PATIENT));
    assert_int_equal(wrong_outputs(&call, &first), 0);
    require(give_layer(worker.links[1], &second) && !give_layer(worker.links[0], &first));

    call = (dk_call){.link = worker.links[0], .handle = 3, .items = 100000};
    assert_fails(call_one(&call, PATIENT), DK_ERR_SYSTEM, "capacity");
    call.handle = 2;
    assert_fails(call_one(&call, PATIENT), DK_ERR_SYSTEM, "never given");
    free(first.weights);
    free(second.weights);
    finish(worker);
}

static void drills_strike_on_time_and_spare_the_other_calls(void **state) {
    (void)state;
    enum { OUTPUTS = 24, COUNT = 8 };
    static const struct {
        const char *drill, *failure;
        size_t wrong_then, wrong_later;
    } cases[COUNT] = {{"gradient:2", NULL, 0, 0},
                      {"change:2", NULL, 1, 0},
                      {"weights:2", NULL, OUTPUTS, OUTPUTS},
                      {"replay:2", NULL, OUTPUTS, 0},
                      {"garbage:2", NULL, OUTPUTS, 0},
                      {"nonsense:2", "protocol", 0, 0},
                      {"die:2", "closed", 0, 0},
                      {"hang:2", "did not answer", 0, 0}};
    const test_layer layer = random_layer(0, dk_conv_dense(16, OUTPUTS), 1);
    started workers[COUNT];
    for (size_t i = 0; i < COUNT; i++) {
        workers[i] = start((dk_local_config){.drill = cases[i].drill});
        give_layer(workers[i].links[0], &layer);
    }
    for (uint64_t round = 1; round <= 3; round++) {
        dk_call calls[COUNT];
        for (size_t i = 0; i < COUNT; i++)
            calls[i] = forward_call(workers[i].links[0], &layer, 1, round);
        dk_link_exchange(calls, COUNT, round == 2 ? (dk_timeout){.seconds = 2} : PATIENT);
        for (size_t i = 0; i < COUNT; i++) {
            const size_t wrong[] = {0, cases[i].wrong_then, cases[i].wrong_later};
            if (round > 1 && cases[i].failure) {
                assert_fails(dk_failure_raise(&calls[i].outcome), DK_ERR_WORKER,
                             round == 2 ? cases[i].failure : "failed earlier");
                continue;
            }
            assert_ok(dk_failure_raise(&calls[i].outcome));
            assert_int_equal(wrong_outputs(&calls[i], &layer), wrong[round - 1]);
        }
    }

    dk_call gradient = {.link = workers[0].links[1],
                        .kind = DK_CALL_GRADIENT,
                        .conv = layer.offer.conv,
                        .numbers = DK_NUMBERS_MODULAR,
                        .items = 1};
    for (uint64_t round = 1; round <= 3; round++) {
        assert_ok(call_one(&gradient, PATIENT));
        uint64_t sum = 0;
        for (size_t i = 0; i < dk_conv_weights(&gradient.conv); i++)
            sum += ((const uint32_t *)dk_link_reply(gradient.link))[i];
        assert_int_equal(sum, round == 2);
    }
    for (size_t i = 0; i < COUNT; i++)
        finish(workers[i]);
    free(layer.weights);
}

static void *cancel_soon(void *flag) {
    usleep(50000);
    atomic_store((atomic_bool *)flag, true);
    return NULL;
}

static void shares_are_recorded_before_a_drill_and_numbering_goes_on(void **state) {
    (void)state;
    const scratch_path folder = scratch("recorded");
    assert_ok(dk_make_folders(folder.text));
    const test_layer layer = random_layer(0, square_conv(5, 3, 1, 2, 4, 1), 1);
    const size_t bytes = 3 * dk_conv_inputs(&layer.offer.conv) * 4;
    for (uint64_t run = 0; run < 2; run++) {
        const started worker =
            start((dk_local_config){.record_folder = folder.text, .drill = "die:1"});
        give_layer(worker.links[run], &layer);
        dk_call call = forward_call(worker.links[run], &layer, 3, run);
        require(call_one(&call, PATIENT) == DK_ERR_WORKER);
        dk_mapped_file file;
        assert_ok(dk_file_map(scratch(run ? "recorded/000001.npy" : "recorded/000000.npy").text,
                              SIZE_MAX, &file));
        assert_int_equal(file.size, DK_NPY_HEADER_BYTES + bytes);
        require(memmem(file.data, DK_NPY_HEADER_BYTES, "<u4", 3));
        assert_memory_equal(file.data + DK_NPY_HEADER_BYTES, dk_link_request(call.link), bytes);
        dk_file_unmap(&file);
        finish(worker);
    }
    free(layer.weights);
}

static void a_wait_can_be_cancelled(void **state) {
    (void)state;
    const started worker = start((dk_local_config){.drill = "hang:1"});
    const test_layer layer = random_layer(0, dk_conv_dense(4, 4), 1);
    give_layer(worker.links[0], &layer);
    atomic_bool cancel = false;
    pthread_t thread;
    require(pthread_create(&thread, NULL, cancel_soon, &cancel) == 0);
    dk_call call = forward_call(worker.links[0], &layer, 1, 1);
    require(call_one(&call, (dk_timeout){60, &cancel}) == DK_ERR_CANCELLED);
    pthread_join(thread, NULL);
    free(layer.weights);
    finish(worker);
}

static void a_worker_that_cannot_start_says_why(void **state) {
    (void)state;
    started worker = launch((dk_local_config){.device = "abacus"});
    assert_fails(dk_local_greet(worker.links[1], PATIENT), DK_ERR_WORKER,
                 "unknown device 'abacus'");
    finish(worker);
    worker = launch((dk_local_config){.threads = 1 << 20});
    assert_fails(dk_local_greet(worker.links[0], PATIENT), DK_ERR_WORKER,
                 "after printing: darknight-worker: --threads");
    finish(worker);

    const scratch_path program = scratch("not-a-program");
    const dk_local_config config = {.program = program.text, .link_count = 1};
    assert_fails(dk_local_start(&config, &worker.process, worker.links), DK_ERR_SYSTEM,
                 "No such file");
    assert_ok(dk_file_save(program.text, 0700, "text", 4));
    assert_fails(dk_local_start(&config, &worker.process, worker.links), DK_ERR_SYSTEM,
                 "cannot start");
    require(!worker.process && !worker.links[0]);
}

static void *start_hanging(void *worker) {
    *(started *)worker = start((dk_local_config){.drill = "hang:1"});
    return NULL;
}

static void a_worker_outlives_its_thread_but_not_its_process(void **state) {
    (void)state;
    require(prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0);
    const pid_t trusted = fork();
    require(trusted >= 0);
    if (trusted == 0) {
        started worker;
        pthread_t thread;
        bool cached = false;
        const dk_layer_offer offer = {.conv = dk_conv_dense(1, 1)};
        if (pthread_create(&thread, NULL, start_hanging, &worker) == 0 &&
            pthread_join(thread, NULL) == 0 &&
            dk_link_offer(worker.links[0], &offer, PATIENT, &cached) == DK_OK)
            (void)raise(SIGKILL);
        _exit(1);
    }
    int status = 0;
    require(waitpid(trusted, &status, 0) == trusted && WIFSIGNALED(status));
    alarm(60);
    require(wait(&status) > 0 && WIFEXITED(status) && WEXITSTATUS(status) == 0);
    alarm(0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(results_match_the_reference_and_nothing_is_left),
        cmocka_unit_test(links_share_a_layer_until_no_handle_names_it),
        cmocka_unit_test(drills_strike_on_time_and_spare_the_other_calls),
        cmocka_unit_test(shares_are_recorded_before_a_drill_and_numbering_goes_on),
        cmocka_unit_test(a_wait_can_be_cancelled),
        cmocka_unit_test(a_worker_that_cannot_start_says_why),
        cmocka_unit_test(a_worker_outlives_its_thread_but_not_its_process),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
