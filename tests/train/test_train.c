/* The trainer through its C interface: chunks, pages, ranks and failures. The model is
 * export(make("resnet"), ...) of tests/e2e/train_nets.py. */
#include <fcntl.h>
#include <math.h>
#include <pthread.h>
#include <unistd.h>

#include "base/memory.h"
#include "support/unit.h"
#include "train/trainer.h"

#define SAMPLES 15 /* a batch of 13, and one that some ranks have no part of */
#define RANKS 3

static dk_model *model;
static dk_samples data;

static dk_status read_sample(void *user, size_t index, uint64_t variation, float *sample,
                             uint32_t *label) {
    if (user && *(const size_t *)user == index)
        return DK_ERR_INPUT;
    uint64_t seed = index ^ variation;
    for (size_t i = 0; i < dk_shape_elements(&data.shape); i++)
        sample[i] = seeded_float(&seed);
    *label = index % 5;
    return DK_OK;
}

static int open_model(void **state) {
    (void)state;
    assert_ok(dk_model_open(DK_SOURCE_DIR "/tests/infer/resnet.onnx", &model));
    data = (dk_samples){SAMPLES, dk_model_sample_shape(model), read_sample, NULL};
    return 0;
}

static int close_model(void **state) {
    (void)state;
    dk_model_close(model);
    return 0;
}

static dk_trainer *open_within(const char *memory, dk_trainer_extras extras, const char *threads) {
    dk_options *options = NULL;
    dk_recipe *recipe = NULL;
    assert_ok(dk_options_new(&options));
    assert_ok(dk_options_set(options, "scheme", "trusted"));
    assert_ok(dk_options_set(options, "threads", threads));
    if (memory)
        assert_ok(dk_options_set(options, "trusted-memory", memory));
    assert_ok(dk_recipe_new(&recipe));
    assert_ok(dk_recipe_set(recipe, "batch", "13"));
    assert_ok(dk_recipe_set(recipe, "dropout", "0.3"));
    dk_trainer *trainer = NULL;
    assert_ok(dk_trainer_open_with(model, options, recipe, &data, NULL, &extras, &trainer));
    dk_options_free(options);
    dk_recipe_free(recipe);
    return trainer;
}

static dk_trainer *open_trainer(dk_trainer_extras extras, const char *threads) {
    return open_within(NULL, extras, threads);
}

static dk_trainer *trained(dk_trainer *trainer) {
    assert_ok(dk_trainer_run(trainer, NULL, NULL));
    return trainer;
}

static double distance(const dk_trainer *a, const dk_trainer *b) {
    double sum = 0;
    for (size_t p = 0; p < a->model->parameter_count; p++) {
        const dk_parameter *left = &a->model->parameters[p], *right = &b->model->parameters[p];
        for (size_t i = 0; i < left->count; i++)
            sum += pow(left->values[i] - right->values[i], 2);
    }
    return sqrt(sum);
}

/* Within rounding, and a flipped ReLU or two, of a run in one piece. */
static void expect_the_plain_update(const dk_trainer *trainer) {
    dk_trainer *plain = open_trainer((dk_trainer_extras){0}, "1");
    const double change = distance(trainer, plain);
    require(change > 0 && distance(trainer, trained(plain)) < 1e-3 * change);
    dk_trainer_close(plain);
}

static void squeeze(dk_trainer *trainer) {
    const size_t pinned = dk_network_least_bytes(&trainer->network);
    trainer->network.pager.limit = DK_MAX(pinned, trainer->optimizer.least_bytes);
}

/* Those whose own stage makes no pass at all. */
static size_t norms_fused(const dk_trainer *trainer) {
    size_t count = 0;
    for (size_t i = 0; i < trainer->network.program.stage_count; i++) {
        const dk_norm_fusion *f = &trainer->network.states[i].fusion;
        count += f->measured_early && f->applied_late && f->gated_early && f->undone_late;
    }
    return count;
}

static void chunks_threads_and_paging_keep_the_update(void **state) {
    (void)state;
    const size_t sizes[] = {1, 20000}; /* the second gives pages of different lengths */
    for (size_t i = 0; i < DK_COUNT(sizes); i++) {
        const dk_trainer_extras extras = {.page_bytes = sizes[i]};
        dk_trainer *roomy = trained(open_trainer(extras, "1"));
        require(roomy->network.program.stages[2].chunk < roomy->batch);
        expect_the_plain_update(roomy);
        dk_trainer *tight = open_within("1G", extras, "3");
        require(norms_fused(roomy) > 0 && norms_fused(tight) == 0);
        squeeze(tight);
        require(distance(roomy, trained(tight)) == 0);
        const dk_pager *pager = &tight->network.pager;
        require(pager->sealed > 0 && pager->peak <= pager->limit);
        dk_trainer_close(roomy);
        dk_trainer_close(tight);
    }
}

static pthread_barrier_t barrier;
static const void *addends[RANKS];

static dk_status sum_among_threads(void *user, void *values, size_t count, size_t width) {
    DK_AUTO_FREE void *own = dk_alloc(count, width);
    *(const void **)user = memcpy(own, values, count * width);
    pthread_barrier_wait(&barrier);
    memset(values, 0, count * width);
    for (size_t rank = 0; rank < RANKS; rank++)
        for (size_t i = 0; i < count; i++)
            if (width == sizeof(float))
                ((float *)values)[i] += ((const float *)addends[rank])[i];
            else
                ((double *)values)[i] += ((const double *)addends[rank])[i];
    pthread_barrier_wait(&barrier);
    return DK_OK;
}

static void *run_rank(void *trainer) {
    return dk_trainer_run(trainer, NULL, NULL) == DK_OK ? trainer : NULL;
}

static void ranks_share_one_update(void **state) {
    (void)state;
    dk_trainer *trainers[RANKS];
    pthread_t threads[RANKS];
    pthread_barrier_init(&barrier, NULL, RANKS);
    for (size_t rank = 0; rank < RANKS; rank++) {
        const dk_ranks ranks = {rank, RANKS, sum_among_threads, (void *)&addends[rank]};
        trainers[rank] = open_trainer((dk_trainer_extras){.ranks = ranks}, "1");
        require(pthread_create(&threads[rank], NULL, run_rank, trainers[rank]) == 0);
    }
    for (size_t rank = 0; rank < RANKS; rank++) {
        void *result = NULL;
        require(pthread_join(threads[rank], &result) == 0 && result);
        require(distance(trainers[rank], trainers[0]) == 0);
    }
    expect_the_plain_update(trainers[0]);
    for (size_t rank = 0; rank < RANKS; rank++)
        dk_trainer_close(trainers[rank]);
}

static dk_status pause_run(void *user, const dk_step_record *record, uint64_t steps) {
    (void)user;
    require(record->step == 1 && record->epoch == 1 && steps == 2 && isnan(record->test_loss));
    return DK_ERR_CANCELLED;
}

static void changed_pages_never_reach_a_model(void **state) {
    (void)state;
    dk_trainer *trainer = open_within("1G", (dk_trainer_extras){0}, "1");
    squeeze(trainer);
    dk_pager *pager = &trainer->network.pager;
    /* The vault's file has no name, but it takes the lowest free descriptor. */
    const int vault = open("/dev/null", O_RDONLY);
    close(vault);
    assert_ok(dk_vault_open(scratch("").text, &pager->vault));
    assert_fails(dk_trainer_run(trainer, pause_run, NULL), DK_ERR_CANCELLED, "callback");
    dk_page crowd = {.bytes = pager->limit}; /* pushes the momentum out */
    assert_ok(dk_pager_pin(pager, &crowd, DK_WRITE));
    dk_pager_drop(pager, &crowd);
    const dk_ticket *ticket = &trainer->optimizer.shards[5].moments[0].ticket;
    uint8_t byte = 0;
    require(ticket->serial && pread(vault, &byte, 1, (off_t)ticket->offset) == 1);
    byte ^= 1;
    require(pwrite(vault, &byte, 1, (off_t)ticket->offset) == 1);
    assert_fails(dk_trainer_run(trainer, NULL, NULL), DK_ERR_INTEGRITY, "sealed page");
    assert_fails(dk_trainer_save(trainer, scratch("spoilt.onnx").text), DK_ERR_USAGE, "spoilt");
    require(access(scratch("spoilt.onnx").text, F_OK) != 0);
    dk_trainer_close(trainer);
}

static void a_stopped_run_goes_on_from_its_last_whole_step(void **state) {
    (void)state;
    dk_trainer *unbroken = trained(open_trainer((dk_trainer_extras){0}, "1"));
    size_t unreadable = SAMPLES;
    data.user = &unreadable;
    dk_trainer *trainer = open_trainer((dk_trainer_extras){0}, "1");
    data.user = NULL;
    assert_fails(dk_trainer_run(trainer, pause_run, NULL), DK_ERR_CANCELLED, "callback");
    unreadable = trainer->order[SAMPLES - 1];
    assert_fails(dk_trainer_run(trainer, NULL, NULL), DK_ERR_INPUT, "could not be read");
    unreadable = SAMPLES;
    require(distance(trained(trainer), unbroken) == 0);

    size_t steps = 0;
    require(dk_trainer_history(trainer, &steps)[1].step == 2 && steps == 2);
    assert_ok(dk_trainer_annotate(trainer, "note", "tuned"));
    assert_ok(dk_trainer_save(trainer, scratch("tuned.onnx").text));
    dk_model *saved = NULL;
    assert_ok(dk_model_open(scratch("tuned.onnx").text, &saved));
    assert_string_equal(dk_model_metadata(saved, "note"), "tuned");
    require(!dk_model_metadata(model, "note"));
    dk_model_close(saved);
    dk_trainer_close(trainer);
    dk_trainer_close(unbroken);
}

static void misuse_is_refused(void **state) {
    (void)state;
    dk_recipe *recipe = NULL;
    assert_ok(dk_recipe_new(&recipe));
    assert_fails(dk_recipe_set(recipe, "speed", "1"), DK_ERR_USAGE, "no setting 'speed'");
    assert_fails(dk_recipe_set(recipe, "optimizer", "eve"), DK_ERR_USAGE, "sgd, nesterov");
    assert_ok(dk_recipe_set(recipe, "resume", "true"));
    dk_trainer *trainer = NULL;
    assert_fails(dk_trainer_open(model, NULL, recipe, &data, NULL, &trainer), DK_ERR_USAGE,
                 "--checkpoint");
    assert_fails(dk_trainer_open(model, NULL, NULL, &(dk_samples){0}, NULL, &trainer), DK_ERR_USAGE,
                 "needs a reader");
    dk_recipe_free(recipe);
    trainer = open_trainer((dk_trainer_extras){0}, "1");
    dk_trainer_cancel(trainer);
    assert_fails(dk_trainer_run(trainer, NULL, NULL), DK_ERR_CANCELLED, "cancelled");
    dk_trainer_close(trainer);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(chunks_threads_and_paging_keep_the_update),
        cmocka_unit_test(ranks_share_one_update),
        cmocka_unit_test(changed_pages_never_reach_a_model),
        cmocka_unit_test(a_stopped_run_goes_on_from_its_last_whole_step),
        cmocka_unit_test(misuse_is_refused),
    };
    return cmocka_run_group_tests(tests, open_model, close_model);
}
