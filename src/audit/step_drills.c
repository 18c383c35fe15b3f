#include "audit/step_drills.h"

#include <string.h>

#include "base/memory.h"
#include "train/trainer.h"

/* The update of an honest step, against which later ones are measured. */
typedef struct course {
    const dk_step_request *request;
    float *weights; /* all parameters after it; NULL until it has run */
    size_t count;
    double size; /* of its largest change */
} course;

dk_status dk_step_report(const dk_trainer *trainer, json_t **report) {
    char *text = NULL;
    DK_TRY(dk_trainer_report(trainer, &text));
    *report = json_loads(text, 0, NULL);
    dk_text_free(text);
    return *report ? DK_OK : dk_fail_memory();
}

/* Returns the largest difference from the course's weights, which it replaces if asked to. */
static double compare(const course *c, const dk_trainable *model, bool replace) {
    double most = 0;
    float *kept = c->weights;
    for (size_t p = 0; p < model->parameter_count; p++)
        for (size_t i = 0; i < model->parameters[p].count; i++, kept++) {
            const float value = model->parameters[p].values[i];
            most = fmax(most, fabs((double)value - *kept));
            *kept = replace ? value : *kept;
        }
    return most;
}

static dk_status take_step(course *c, dk_trainer *trainer, dk_drill_outcome *result) {
    const bool first = !c->weights;
    if (first) {
        for (size_t p = 0; p < trainer->model->parameter_count; p++)
            c->count += trainer->model->parameters[p].count;
        c->weights = calloc(c->count + 1, sizeof(float));
        if (!c->weights)
            return dk_fail_memory();
        compare(c, trainer->model, true);
    }
    const dk_status status = dk_trainer_run(trainer, NULL, NULL);
    const bool diverged = status == DK_ERR_INPUT && trainer->spoilt && !first;
    *result = (dk_drill_outcome){.stopped = status == DK_ERR_INTEGRITY,
                                 .damage = diverged ? INFINITY : 0};
    if (status != DK_OK && !result->stopped && !diverged)
        return status;
    if (status == DK_OK && first)
        c->size = compare(c, trainer->model, true);
    else if (status == DK_OK)
        result->damage = compare(c, trainer->model, false) / (c->size > 0 ? c->size : 1);
    json_t *report = NULL;
    DK_TRY(dk_step_report(trainer, &report));
    result->alarmed = result->stopped || json_integer_value(json_object_get(report, "retries")) > 0;
    const dk_status counted = dk_drill_count_named(report, result);
    json_decref(report);
    return counted;
}

static void ignore_gradient(void *user, const dk_gradient_view *view) {
    (void)user;
    (void)view;
}

/* `drill` is NULL for honest workers. */
static dk_status run_with(course *c, const char *drill, dk_drill_outcome *result) {
    const dk_step_request *request = c->request;
    /* A tap keeps the products in order, so that a drill's number always names the same one. */
    const dk_trainer_extras in_order = {.gradient_tap = ignore_gradient};
    dk_options *options = NULL;
    dk_trainer *trainer = NULL;
    dk_status status = dk_options_copy(request->options, &options);
    if (status == DK_OK && drill)
        status = dk_options_set(options, "drill", drill);
    if (status == DK_OK)
        status = dk_trainer_open_examples_with(request->model, options, request->recipe,
                                               request->data, NULL, &in_order, &trainer);
    request->watch(trainer);
    if (status == DK_OK)
        status = take_step(c, trainer, result);
    request->watch(NULL);
    dk_trainer_close(trainer);
    dk_options_free(options);
    if (status == DK_OK && !drill && result->alarmed)
        return dk_fail_dishonest_device();
    return status == DK_OK || !drill ? status : dk_fail_in(status, "drill %s", drill);
}

static dk_status run_course(course *c, size_t count, dk_lie_result *results) {
    static const char *const drills[DK_LIE_COUNT] = {"0=change:1", "all=weights:1", "0=replay:2",
                                                     "0=gradient:1"};
    const dk_scheme *scheme = c->request->options->policy.scheme;
    const bool varies = scheme->numbers == DK_NUMBERS_FLOAT || scheme->input_noise > 0;
    dk_drill_outcome honest = {0};
    DK_TRY(run_with(c, NULL, &honest));
    if (varies)
        DK_TRY(run_with(c, NULL, &honest));
    for (size_t lie = 0; lie < count; lie++) {
        dk_drill_outcome found = {0};
        DK_TRY(run_with(c, drills[lie], &found));
        /* A retry's fresh noise can flip a ReLU, and that is no damage by the liar. */
        if (varies && found.alarmed)
            found.damage = 0;
        results[lie] = dk_drill_judge(&found, &honest);
    }
    return DK_OK;
}

dk_status dk_step_drills_run(const dk_step_request *request, size_t count, dk_lie_result *results) {
    course c = {.request = request};
    const dk_status status = run_course(&c, count, results);
    dk_free_secret(c.weights, c.count * sizeof(float));
    return status;
}
