#include "audit/audit.h"

#include <string.h>

#include "audit/observe.h"
#include "audit/tiles.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "infer/session.h"

/* What the tap works with while the session runs. */
typedef struct observer {
    dk_audit *audit;
    dk_session *session;
    dk_uniformity *uniformity;
    dk_untiler untiler;
    size_t unsolved;             /* the first layer that the solve has not been tried on */
    size_t before_call, secrets; /* of the first layer: before its latest call, and so far */
    size_t retries;              /* at the latest round */
    dk_failure failure;
} observer;

static dk_status observe(observer *o, const dk_offloaded *layer, const dk_round *round,
                         const size_t *domains) {
    dk_audit *audit = o->audit;
    dk_observation observation;
    dk_sight(round, domains, &observation);
    dk_audit_count_held(audit, &observation);
    const size_t index = layer->offer.handle;
    const size_t retries = o->session->contexts[0].offloader.traffic.retries;
    const bool is_retry = retries != o->retries;
    o->retries = retries;
    if (index == 0) {
        /* A call can be for a whole batch, or for one sample of it. */
        if (round->clear->index == 0 && !is_retry)
            o->before_call = o->secrets;
        const size_t first = o->before_call + round->clear->index;
        o->secrets = first + round->inputs;
        DK_TRY(audit->policy.scheme->layout
                   ? dk_untiler_add(&o->untiler, audit, round, domains[0], first)
                   : dk_audit_expose(audit, &observation, first));
    }
    if (index >= o->unsolved)
        DK_TRY(dk_audit_try_solve(audit, index, round));
    o->unsolved = DK_MAX(o->unsolved, index + 1);
    /* Without mixing the promise holds against all workers together. */
    if (!audit->policy.scheme->mixes)
        observation.shares[0].domain = 0;
    return o->uniformity ? dk_uniformity_add(o->uniformity, index, &observation) : DK_OK;
}

static void tap(void *user, const dk_offloaded *layer, const dk_round *round,
                const size_t *domains) {
    observer *o = user;
    const dk_status status = o->failure.status ? DK_OK : observe(o, layer, round, domains);
    if (status != DK_OK)
        dk_failure_keep(&o->failure, status);
}

static dk_status list_layers(observer *o) {
    dk_audit *audit = o->audit;
    const dk_session *session = o->session;
    audit->layers = calloc(session->schedule.offloaded_layers + 1, sizeof *audit->layers);
    if (!audit->layers)
        return dk_fail_memory();
    for (int i = 0; i < session->graph->node_count; i++) {
        const dk_step *step = &session->schedule.steps[i];
        const dk_node *node = step->node;
        if (step->place != DK_PLACE_WORKERS)
            continue;
        if (audit->layer_count == 0)
            dk_audit_aim(audit, session->graph, node);
        audit->last_layer_offloaded |= step->last;
        if (step->part)
            continue;
        /* Under --trusted-memory a matrix can go in parts, each with a handle of its own. */
        for (size_t row = 0; row < (size_t)dk_step_conv(step).out_c; row += step->tile_rows) {
            dk_audited_layer *layer = &audit->layers[audit->layer_count++];
            dk_text_append(layer->name, sizeof layer->name, "%s", node->name);
        }
    }
    audit->tested_uniformity =
        audit->layer_count && audit->policy.scheme->masking != DK_MASKING_NONE;
    return audit->tested_uniformity
               ? dk_uniformity_new(audit->layer_count, session->worker_list.count, &o->uniformity)
               : DK_OK;
}

static size_t output_floats(const dk_session *session) {
    return dk_shape_elements(&session->graph->output_sample);
}

static dk_status watch_run(observer *o, float *outputs) {
    dk_audit *audit = o->audit;
    const dk_audit_request *request = &audit->request;
    const size_t batch = o->session->schedule.batch;
    audit->policy = o->session->worker_list.policy;
    DK_TRY(list_layers(o));
    for (size_t first = 0; first < request->count; first += batch) {
        DK_TRY(dk_session_run(
            o->session, request->samples + first * dk_shape_elements(&request->sample),
            DK_MIN(batch, request->count - first), outputs + first * output_floats(o->session)));
        if (o->failure.status)
            return dk_failure_raise(&o->failure);
    }
    DK_TRY(dk_untiler_flush(&o->untiler, audit));
    for (size_t i = 0; o->uniformity && i < audit->layer_count; i++)
        audit->layers[i].uniformity = dk_uniformity_judge(o->uniformity, i);
    char *text = NULL;
    DK_TRY(dk_session_report(o->session, &text));
    audit->report = json_loads(text, 0, NULL);
    dk_text_free(text);
    return audit->report ? DK_OK : dk_fail_memory();
}

/* Closes the session before the drills, which start workers of their own. */
static dk_status examine(observer *o) {
    dk_audit *audit = o->audit;
    const dk_audit_request *request = &audit->request;
    dk_drill_plan plan = {.model = request->model,
                          .sample = request->sample,
                          .layers = o->session->schedule.offloaded_layers,
                          .batch = o->session->schedule.batch,
                          .samples = request->samples,
                          .count = request->count,
                          .output_floats = output_floats(o->session),
                          .watch = request->watch};
    float *outputs = dk_alloc(plan.count * plan.output_floats, sizeof *outputs);
    plan.outputs = outputs;
    request->watch(o->session);
    dk_status status = outputs ? watch_run(o, outputs) : dk_fail_memory();
    if (status == DK_OK)
        status = dk_drill_options(o->session->options, &o->session->worker_list, &plan.options);
    request->watch(NULL);
    dk_session_close(o->session);
    dk_uniformity_free(o->uniformity);
    dk_untiler_release(&o->untiler);
    if (status == DK_OK && plan.layers)
        status = dk_drills_run(&plan, audit->lies);
    dk_options_free(plan.options);
    dk_free_secret(outputs, plan.count * plan.output_floats * sizeof *outputs);
    return status;
}

dk_status dk_audit_run(const dk_audit_request *request, dk_audit **audit) {
    observer o = {.audit = *audit = calloc(1, sizeof **audit)};
    if (!o.audit)
        return dk_fail_memory();
    o.audit->request = *request;
    if (request->count == 0 || dk_shape_elements(&request->sample) == 0)
        return dk_fail(DK_ERR_INPUT, "the inputs are empty, so there is nothing to audit");
    o.audit->lie_count = DK_INFERENCE_LIES;
    for (size_t i = 0; i < DK_MIN(request->count, DK_AUDIT_PICTURES); i++)
        DK_TRY(dk_audit_draw_input(o.audit, i,
                                   request->samples + i * dk_shape_elements(&request->sample)));
    DK_TRY(dk_session_open_tapped(request->model, request->options, &request->sample, tap, &o,
                                  &o.session));
    return examine(&o);
}

static void release_gallery(dk_gallery *gallery) {
    for (size_t i = 0; i < gallery->count; i++)
        dk_picture_release(&gallery->shares[i].picture);
}

void dk_audit_free(dk_audit *audit) {
    if (!audit)
        return;
    dk_exposure *exposure = &audit->exposure;
    for (size_t i = 0; i < DK_AUDIT_PICTURES; i++) {
        dk_picture_release(&audit->inputs[i]);
        dk_recovery_release(&exposure->recoveries[i]);
    }
    release_gallery(&exposure->shares);
    if (audit->step) {
        release_gallery(&audit->step->input_gradients);
        release_gallery(&audit->step->weight_gradients);
        dk_labels_attack_release(&audit->step->labels);
        dk_free_secret(audit->step, sizeof *audit->step);
    }
    dk_attack_release(&exposure->attack);
    json_decref(audit->report);
    free(audit->layers);
    free(audit);
}
