/* A bad sample must be found before workers get any share. */
#include <math.h>

#include "base/memory.h"
#include "base/shape.h"
#include "support/unit.h"

#define SAMPLES 6
#define CLASSES 5

typedef enum flaw { NO_FLAW, BAD_LABEL, NOT_A_NUMBER, UNREADABLE } flaw;

typedef struct source {
    flaw flaw; /* of the fifth sample */
    size_t elements, reads;
} source;

static dk_status read_sample(void *user, size_t index, uint64_t variation, float *sample,
                             uint32_t *label) {
    source *from = user;
    const flaw own = index == 4 ? from->flaw : NO_FLAW;
    uint64_t seed = index ^ variation;
    from->reads++;
    for (size_t i = 0; i < from->elements; i++)
        sample[i] = own == NOT_A_NUMBER && i == 7 ? NAN : seeded_float(&seed);
    *label = own == BAD_LABEL ? CLASSES : index % CLASSES;
    return own == UNREADABLE ? DK_ERR_INPUT : DK_OK;
}

/* In order, two samples a step. Returns whether any share was sent. */
static bool train(const char *steps, source *data, source *test, const char *failure) {
    dk_model *model = NULL;
    dk_options *options = NULL;
    dk_recipe *recipe = NULL;
    dk_trainer *trainer = NULL;
    char *report = NULL;
    assert_ok(dk_model_open(DK_SOURCE_DIR "/tests/infer/resnet.onnx", &model));
    const dk_shape shape = dk_model_sample_shape(model);
    data->elements = test->elements = dk_shape_elements(&shape);
    assert_ok(dk_options_new(&options));
    assert_ok(dk_options_set(options, "worker-program", DK_BIN_DIR "/darknight-worker"));
    assert_ok(dk_options_set(options, "offload", "all"));
    assert_ok(dk_recipe_new(&recipe));
    assert_ok(dk_recipe_set(recipe, "batch", "2"));
    assert_ok(dk_recipe_set(recipe, "no-shuffle", "true"));
    assert_ok(dk_recipe_set(recipe, "steps", steps));
    assert_ok(dk_trainer_open(model, options, recipe,
                              &(dk_samples){SAMPLES, shape, read_sample, data},
                              &(dk_samples){SAMPLES, shape, read_sample, test}, &trainer));
    if (failure)
        assert_fails(dk_trainer_run(trainer, NULL, NULL), DK_ERR_INPUT, failure);
    else
        assert_ok(dk_trainer_run(trainer, NULL, NULL));
    assert_ok(dk_trainer_report(trainer, &report));
    const bool sent = !strstr(report, "\"bytes_to_workers\": 0,");
    dk_text_free(report);
    dk_trainer_close(trainer);
    dk_recipe_free(recipe);
    dk_options_free(options);
    dk_model_close(model);
    return sent;
}

static void a_bad_sample_stops_a_run_before_its_first_share(void **state) {
    (void)state;
    static const char *const words[] = {[BAD_LABEL] = "sample 4: a label is past",
                                        [NOT_A_NUMBER] = "sample 4: the input 'x' holds NaN",
                                        [UNREADABLE] = "sample 4 could not be read"};
    for (flaw kind = BAD_LABEL; kind <= UNREADABLE; kind++) {
        source bad = {.flaw = kind}, good = {0};
        require(!train("3", &bad, &good, words[kind]));
        require(bad.reads == SAMPLES && good.reads == SAMPLES);
        require(!train("3", &good, &bad, words[kind]));
    }
}

static void a_short_run_reads_only_its_own_samples(void **state) {
    (void)state;
    source data = {.flaw = BAD_LABEL}, test = {0};
    require(train("2", &data, &test, NULL) && data.reads == 8);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_bad_sample_stops_a_run_before_its_first_share),
        cmocka_unit_test(a_short_run_reads_only_its_own_samples),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
