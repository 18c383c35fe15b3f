#include "audit/drills.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "infer/session.h"
#include "offload/blame.h"

/* An output is wrong when it is off by this many times what two honest runs differ by. They differ
 * where noise stays in a result, or across devices under open. */
#define WRONG_BEYOND 10
/* With few outputs, two noisy runs can agree far better than usual by luck. */
#define LEAST_NOISY_DAMAGE 1e-3

/* Whole virtual batches, so that every worker has a part in every product. */
typedef struct course {
    const dk_drill_plan *plan;
    size_t batches;
    float *samples, *outputs;
} course;

static double damage_to(const course *c) {
    const dk_drill_plan *plan = c->plan;
    double error = 0;
    double size = 0;
    for (size_t i = 0; i < c->batches * plan->batch * plan->output_floats; i++) {
        const double right = plan->outputs[i % (plan->count * plan->output_floats)];
        if (!isfinite(right))
            continue;
        error = fmax(error, isnan(c->outputs[i]) ? INFINITY : fabs(c->outputs[i] - right));
        size = fmax(size, fabs(right));
    }
    return size > 0 ? error / size : error;
}

dk_status dk_drill_count_named(const json_t *report, dk_drill_outcome *result) {
    const json_t *faults = json_object_get(report, "faults");
    for (size_t i = 0; i < json_array_size(faults); i++) {
        const json_t *fault = json_array_get(faults, i);
        if (strcmp(json_string_value(json_object_get(fault, "kind")), "wrong") != 0)
            return dk_fail(DK_ERR_WORKER, "a worker was lost: %s",
                           json_string_value(json_object_get(fault, "reason")));
        result->named++;
    }
    return DK_OK;
}

dk_lie_result dk_drill_judge(const dk_drill_outcome *found, const dk_drill_outcome *honest) {
    const bool damaged = found->damage > WRONG_BEYOND * honest->damage;
    const dk_lie_fate fate = damaged || found->accepted_wrong_reply ? DK_LIE_MISSED
                             : found->alarmed                       ? DK_LIE_CAUGHT
                                                                    : DK_LIE_NO_EFFECT;
    return (dk_lie_result){fate, found->stopped, found->named, damaged ? found->damage : 0};
}

static dk_status read_faults(const dk_session *session, dk_drill_outcome *result) {
    json_t *report = json_object();
    const dk_status status = report && dk_pool_report(session->pool, report)
                                 ? dk_drill_count_named(report, result)
                                 : dk_fail_memory();
    json_decref(report);
    result->alarmed = result->stopped || session->contexts[0].offloader.traffic.retries > 0;
    return status;
}

typedef struct last_round {
    dk_round round;
    const dk_offloaded *layer;
} last_round;

static void note_round(void *user, const dk_offloaded *layer, const dk_round *round,
                       const size_t *domains) {
    (void)domains;
    *(last_round *)user = (last_round){*round, layer};
}

/* A change of one mod P can vanish when the output is rounded to floats. After a run with no alarm
 * the links still hold its last shares and replies, so we compute those products again. */
static dk_status recompute(dk_session *session, const last_round *last, dk_drill_outcome *result) {
    bool wrong[DK_MAX_SHARES] = {0};
    DK_TRY(dk_blame(session->contexts[0].offloader.blinder, &last->round, last->layer, wrong));
    for (size_t j = 0; j < DK_MAX_SHARES; j++)
        result->accepted_wrong_reply |= wrong[j];
    return DK_OK;
}

static dk_status run_with(const course *c, const dk_options *options, dk_drill_outcome *result) {
    const dk_drill_plan *plan = c->plan;
    dk_session *session = NULL;
    last_round last = {0};
    /* A tap also keeps the products in order, so that a drill's number names a layer. */
    DK_TRY(
        dk_session_open_tapped(plan->model, options, &plan->sample, note_round, &last, &session));
    plan->watch(session);
    const dk_traffic *traffic = &session->contexts[0].offloader.traffic;
    *result = (dk_drill_outcome){.setup_exchanges = traffic->exchanges};
    dk_status status = dk_session_run(session, c->samples, c->batches * plan->batch, c->outputs);
    result->stopped = status == DK_ERR_INTEGRITY;
    result->exchanges = traffic->exchanges;
    if (status == DK_OK)
        result->damage = damage_to(c);
    if (status == DK_OK || result->stopped)
        status = read_faults(session, result);
    if (status == DK_OK && !result->alarmed && last.layer)
        status = recompute(session, &last, result);
    plan->watch(NULL);
    dk_session_close(session);
    return status;
}

/* Lies leave tables alone, which have a check of their own whatever --verify says. At the last
 * product no later ReLU or pooling can swallow the damage. */
static dk_status run_drill(const course *c, dk_lie lie, const dk_drill_outcome *honest,
                           dk_drill_outcome *result) {
    char drill[48] = "";
    if (lie == DK_LIE_WEIGHTS)
        dk_text_append(drill, sizeof drill, "all=weights:%zu", honest->setup_exchanges + 1);
    else
        dk_text_append(drill, sizeof drill, "0=%s:%zu", lie == DK_LIE_CHANGE ? "change" : "replay",
                       honest->exchanges);
    dk_options *options = NULL;
    dk_status status = dk_options_copy(c->plan->options, &options);
    if (status == DK_OK)
        status = dk_options_set(options, "drill", drill);
    if (status == DK_OK)
        status = run_with(c, options, result);
    dk_options_free(options);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "drill %s", drill);
}

static dk_status run_course(const course *c, dk_lie_result *results) {
    dk_drill_outcome honest;
    DK_TRY(run_with(c, c->plan->options, &honest));
    if (honest.alarmed || honest.accepted_wrong_reply)
        return dk_fail_dishonest_device();
    if (c->plan->options->policy.scheme->input_noise > 0)
        honest.damage = fmax(honest.damage, LEAST_NOISY_DAMAGE);
    for (dk_lie lie = 0; lie < DK_INFERENCE_LIES; lie++) {
        dk_drill_outcome found = {0};
        DK_TRY(run_drill(c, lie, &honest, &found));
        results[lie] = dk_drill_judge(&found, &honest);
    }
    return DK_OK;
}

dk_status dk_drills_run(const dk_drill_plan *plan, dk_lie_result results[DK_LIE_COUNT]) {
    /* A replay needs an earlier answer. */
    course c = {.plan = plan, .batches = plan->layers > 1 ? 1 : 2};
    const size_t count = c.batches * plan->batch;
    const size_t floats = dk_shape_elements(&plan->sample);
    const size_t bytes = count * (floats + plan->output_floats) * sizeof(float);
    c.samples = dk_alloc(1, bytes);
    if (!c.samples)
        return dk_fail_memory();
    c.outputs = c.samples + count * floats;
    for (size_t i = 0; i < count; i++)
        memcpy(c.samples + i * floats, plan->samples + i % plan->count * floats,
               floats * sizeof(float));
    const dk_status status = run_course(&c, results);
    dk_free_secret(c.samples, bytes);
    return status;
}
