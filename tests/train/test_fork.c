/* What a forked copy of the process can do with each object that holds noise or nonces. */
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include "base/memory.h"
#include "base/shape.h"
#include "offload/options.h"
#include "scheme/noise.h"
#include "scheme/vault.h"
#include "support/fork.h"
#include "wire/link.h"
#include "wire/link_setup.h"

static dk_model *model;
static dk_options *options;
static dk_samples data;

static dk_status read_sample(void *user, size_t index, uint64_t variation, float *sample,
                             uint32_t *label) {
    (void)user, (void)variation;
    uint64_t seed = index;
    for (size_t i = 0; i < dk_shape_elements(&data.shape); i++)
        sample[i] = seeded_float(&seed);
    *label = index % 5;
    return DK_OK;
}

static int set_up(void **state) {
    (void)state;
    assert_ok(dk_model_open(DK_SOURCE_DIR "/tests/infer/resnet.onnx", &model));
    data = (dk_samples){2, dk_model_sample_shape(model), read_sample, NULL};
    assert_ok(dk_options_new(&options));
    assert_ok(dk_options_set(options, "worker-program", DK_BIN_DIR "/darknight-worker"));
    assert_ok(dk_options_set(options, "offload", "all"));
    return 0;
}

static int tear_down(void **state) {
    (void)state;
    dk_options_free(options);
    dk_model_close(model);
    return 0;
}

static dk_trainer *open_trainer(const dk_options *with) {
    dk_recipe *recipe = NULL;
    dk_trainer *trainer = NULL;
    assert_ok(dk_recipe_new(&recipe));
    assert_ok(dk_recipe_set(recipe, "epochs", "2"));
    assert_ok(dk_trainer_open(model, with, recipe, &data, NULL, &trainer));
    dk_recipe_free(recipe);
    return trainer;
}

static void expect_no_fault(dk_trainer *trainer) {
    char *report = NULL;
    assert_ok(dk_trainer_report(trainer, &report));
    require(strstr(report, "\"faults\": []") && strstr(report, "\"steps\": 2"));
    dk_text_free(report);
    dk_trainer_close(trainer);
}

static void noise_gives_a_child_nothing(void **state) {
    (void)state;
    dk_noise *noise = NULL;
    uint32_t word = 0;
    double real = 0;
    assert_ok(dk_noise_new(&noise));
    assert_ok(dk_noise_residues(noise, &word, 1)); /* leaves more in its buffer */
    assert_refused_after_fork(dk_noise_residues(noise, &word, 1));
    assert_refused_after_fork(dk_noise_bytes(noise, &word, sizeof word));
    assert_refused_after_fork(dk_noise_normal(noise, 0, 1, &real, 1));
    assert_refused_after_fork(dk_noise_replay(noise, &(dk_secret_key){0}));

    /* This kind of fork runs no handler of the C library. */
    const pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    if (child == 0)
        syscall(SYS_exit_group, dk_noise_residues(noise, &word, 1));
    require(wait_for_child(child) == DK_ERR_PRIVACY);
    assert_ok(dk_noise_residues(noise, &word, 1));
    dk_noise_free(noise);
}

static void a_vault_and_a_link_repeat_no_nonce(void **state) {
    (void)state;
    dk_vault *vault = NULL;
    dk_ticket ticket;
    assert_ok(dk_vault_open(scratch("").text, &vault));
    assert_refused_after_fork(dk_vault_put(vault, "page", 4, &ticket));
    dk_vault_close(vault);

    int ends[2];
    dk_link *link = NULL;
    bool cached = false;
    require(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    assert_ok(dk_link_over(&(dk_channel){.fd = ends[0]}, (dk_link_capacity){16, 16}, &link));
    const dk_layer_offer offer = {.conv = dk_conv_dense(4, 4)};
    assert_refused_after_fork(dk_link_offer(link, &offer, (dk_timeout){.seconds = 1}, &cached));
    require(recv(ends[1], &cached, 1, MSG_DONTWAIT) < 0);
    dk_link_close(link);
    close(ends[1]);
}

static void a_child_cannot_use_or_harm_a_trainer_but_can_open_its_own(void **state) {
    (void)state;
    dk_trainer *trainer = open_trainer(options);
    char *report = NULL;
    assert_refused_after_fork(dk_trainer_run(trainer, NULL, NULL));
    assert_refused_after_fork(dk_trainer_report(trainer, &report));
    const pid_t child = fork_child();
    if (child == 0) {
        dk_trainer_close(trainer);
        dk_status status = dk_trainer_open(model, options, NULL, &data, NULL, &trainer);
        if (status == DK_OK)
            status = dk_trainer_run(trainer, NULL, NULL);
        dk_trainer_close(trainer);
        _exit(status);
    }
    require(wait_for_child(child) == DK_OK);
    assert_ok(dk_trainer_run(trainer, NULL, NULL));
    expect_no_fault(trainer);
}

static pid_t child_of_callback;

static dk_status fork_after_a_step(void *user, const dk_step_record *record, uint64_t steps) {
    (void)user, (void)steps;
    if (record->step == 1)
        child_of_callback = fork_child();
    return DK_OK;
}

static void a_child_of_a_callback_cannot_go_on(void **state) {
    (void)state;
    dk_trainer *trainer = open_trainer(options);
    const dk_status status = dk_trainer_run(trainer, fork_after_a_step, NULL);
    if (child_of_callback == 0)
        _exit(status);
    assert_ok(status);
    require(wait_for_child(child_of_callback) == DK_ERR_PRIVACY);
    expect_no_fault(trainer);
}

static sem_t inside, may_leave;

static void linger(void *user, const char *line) {
    (void)user;
    if (strcmp(line, "linger") == 0 && sem_post(&inside) == 0)
        sem_wait(&may_leave);
}

static void *notify(void *with) {
    dk_notify(with, "linger");
    return NULL;
}

static void a_notice_in_another_thread_does_not_hang_a_child(void **state) {
    (void)state;
    const dk_options with = {.notice = linger};
    pthread_t thread;
    require(sem_init(&inside, 0, 0) == 0 && sem_init(&may_leave, 0, 0) == 0);
    require(pthread_create(&thread, NULL, notify, (void *)&with) == 0 && sem_wait(&inside) == 0);
    const pid_t child = fork_child();
    if (child == 0) {
        dk_notify(&with, "from the child");
        _exit(0);
    }
    require(sem_post(&may_leave) == 0 && pthread_join(thread, NULL) == 0);
    require(wait_for_child(child) == 0);
}

static void a_trainer_without_workers_forbids_core_dumps(void **state) {
    (void)state;
    dk_options *alone = NULL;
    assert_ok(dk_options_new(&alone));
    assert_ok(dk_options_set(alone, "scheme", "trusted"));
    require(prctl(PR_SET_DUMPABLE, 1, 0, 0, 0) == 0);
    dk_trainer_close(open_trainer(alone));
    require(prctl(PR_GET_DUMPABLE, 0, 0, 0, 0) == 0);
    dk_options_free(alone);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(noise_gives_a_child_nothing),
        cmocka_unit_test(a_vault_and_a_link_repeat_no_nonce),
        cmocka_unit_test(a_child_cannot_use_or_harm_a_trainer_but_can_open_its_own),
        cmocka_unit_test(a_child_of_a_callback_cannot_go_on),
        cmocka_unit_test(a_notice_in_another_thread_does_not_hang_a_child),
        cmocka_unit_test(a_trainer_without_workers_forbids_core_dumps),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
