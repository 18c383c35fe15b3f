/* The audit of one training step. */
#include <string.h>

#include "audit/observe.h"
#include "audit/step_drills.h"
#include "audit/tiles.h"
#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "train/trainer.h"

#define PRODUCT_PICTURES 8

/* One product of one layer, whose tasks come in order. */
typedef struct track {
    size_t first, end; /* items of the batch: where the task in flight starts, and those seen */
    bool bare;         /* sent with no noise */
} track;

typedef struct observer {
    dk_audit *audit;
    dk_trainer *trainer;
    dk_engine_view engine;
    const dk_engine_layer *layers;
    dk_uniformity *uniformity;
    dk_untiler untiler;
    track *tracks;                           /* [layer][product] */
    size_t pictured[DK_PRODUCT_COUNT], head; /* layers; SIZE_MAX for none */
    const track *last;
    size_t retries;
    size_t held[DK_MAX_WORKERS]; /* shares of the weight gradient in flight, by domain */
    dk_failure failure;
} observer;

/* Notes `count` items from `offset` of a task, and returns their place in the batch. */
static size_t advance(observer *o, track *t, bool starts_task, size_t offset, size_t count) {
    const size_t retries = o->engine.traffic->retries;
    if (starts_task && (t != o->last || retries == o->retries))
        t->first = t->end;
    o->last = t;
    o->retries = retries;
    t->end = DK_MAX(t->end, t->first + offset + count);
    return t->first + offset;
}

static dk_status receive(observer *o, size_t layer, dk_product_kind product,
                         const dk_observation *observation, bool tested) {
    for (size_t j = 0; j < observation->share_count; j++)
        o->audit->step->received[observation->shares[j].domain][product] +=
            dk_layout_elements(&observation->layout);
    /* Without mixing the promise holds against all workers together. */
    dk_observation pooled = *observation;
    if (!o->audit->policy.scheme->mixes)
        pooled.shares[0].domain = 0;
    return tested ? dk_uniformity_add(o->uniformity, layer * DK_PRODUCT_COUNT + product, &pooled)
                  : DK_OK;
}

static dk_status observe_round(observer *o, const dk_offloaded *offloaded, const dk_round *round,
                               const size_t *domains) {
    dk_audit *audit = o->audit;
    dk_observation observation;
    dk_sight(round, domains, &observation);
    dk_audit_count_held(audit, &observation);
    const size_t layer = offloaded->offer.handle / 2;
    const bool forward = offloaded->offer.handle % 2 == 0;
    const dk_product_kind product = forward ? DK_PRODUCT_FORWARD : DK_PRODUCT_INPUT_GRADIENT;
    track *t = &o->tracks[layer * DK_PRODUCT_COUNT + product];
    const size_t offset = round->clear->index;
    if (t->end == 0)
        DK_TRY(dk_audit_try_solve(audit, (size_t)(t - o->tracks), round));
    const size_t first = advance(o, t, offset == 0, offset, round->inputs);
    t->bare = round->layer->policy.scheme->masking == DK_MASKING_NONE;

    const size_t examined = audit->request.count * audit->exposure.secrets_per_sample;
    if (forward && layer == o->pictured[product] && first < examined)
        DK_TRY(audit->policy.scheme->layout
                   ? dk_untiler_add(&o->untiler, audit, round, domains[0], first)
                   : dk_audit_expose(audit, &observation, first));
    if (!forward && layer == o->pictured[product])
        DK_TRY(dk_gallery_add(&audit->step->input_gradients, &observation, PRODUCT_PICTURES));
    if (!forward && layer == o->head)
        DK_TRY(dk_labels_attack_round(&audit->step->labels, &observation, first));
    return receive(o, layer, product, &observation, !t->bare);
}

static dk_observation sight_item(const dk_gradient_view *view, bool input, size_t item) {
    const dk_conv *conv = view->conv;
    const dk_window *w = &conv->window;
    const dk_layout layout = {(size_t)(input ? w->in_h : w->out_h),
                              (size_t)(input ? w->in_w : w->out_w),
                              (size_t)(input ? conv->in_c : conv->out_c), false};
    const uint32_t *values = input ? view->inputs : view->output_gradients;
    return (dk_observation){.layout = layout,
                            .modular = view->numbers != DK_NUMBERS_FLOAT,
                            .share_count = 1,
                            .shares = {{.values = values + item * dk_layout_elements(&layout),
                                        .domain = view->domain}}};
}

/* Call i of K, with one share of each virtual batch, has the share of its item i. gaussian's mixes
 * of several items belong to none. */
static bool carries_labels(const observer *o, const dk_gradient_view *view, size_t layer) {
    return layer == o->head && !o->layers[layer].input_gradient && view->call < view->k &&
           view->shares == dk_divide_up(view->count, view->k) &&
           (view->numbers != DK_NUMBERS_FLOAT || view->k == 1);
}

static dk_status observe_gradient(observer *o, const dk_gradient_view *view) {
    dk_audit *audit = o->audit;
    const size_t layer = view->handle / 2;
    const dk_product_kind product = DK_PRODUCT_WEIGHT_GRADIENT;
    track *t = &o->tracks[layer * DK_PRODUCT_COUNT + product];
    const size_t first = advance(o, t, view->call == 0, 0, view->count);
    t->bare = view->numbers == DK_NUMBERS_FLOAT;
    if (view->call == 0)
        memset(o->held, 0, sizeof o->held);
    o->held[view->domain] += view->shares;
    const size_t held = dk_divide_up(o->held[view->domain], dk_divide_up(view->count, view->k));
    audit->most_held = DK_MAX(audit->most_held, held);

    for (size_t item = 0; item < view->shares; item++) {
        for (int input = 0; input <= (view->inputs != NULL); input++) {
            const dk_observation observation = sight_item(view, input, item);
            DK_TRY(receive(o, layer, product, &observation, !t->bare));
            if (item == 0 && layer == o->pictured[product])
                DK_TRY(
                    dk_gallery_add(&audit->step->weight_gradients, &observation, PRODUCT_PICTURES));
            const size_t member = item * view->k + view->call;
            if (!input && member < view->count && carries_labels(o, view, layer))
                DK_TRY(dk_labels_attack_share(&audit->step->labels, &observation, first + member,
                                              view->call, view->k));
        }
    }
    return DK_OK;
}

static void keep(observer *o, dk_status status) {
    if (status != DK_OK)
        dk_failure_keep(&o->failure, status);
}

static void tap_round(void *user, const dk_offloaded *layer, const dk_round *round,
                      const size_t *domains) {
    observer *o = user;
    if (!o->failure.status)
        keep(o, observe_round(o, layer, round, domains));
}

static void tap_gradient(void *user, const dk_gradient_view *view) {
    observer *o = user;
    if (!o->failure.status)
        keep(o, observe_gradient(o, view));
}

static void picture_first(observer *o, dk_product_kind product, size_t layer, dk_gallery *gallery) {
    if (o->pictured[product] != SIZE_MAX)
        return;
    o->pictured[product] = layer;
    dk_text_append(gallery->layer, sizeof gallery->layer, "%s", o->layers[layer].name);
}

static void choose_targets(observer *o) {
    dk_audit *audit = o->audit;
    const dk_network *network = &o->trainer->network;
    o->pictured[0] = o->pictured[1] = o->pictured[2] = o->head = SIZE_MAX;
    for (size_t i = 0; i < network->program.stage_count; i++) {
        const dk_node *node = network->program.stages[i].node;
        if (network->program.stages[i].kind != DK_STAGE_LINEAR)
            continue;
        const size_t index = network->states[i].layer;
        const dk_engine_layer *layer = &o->layers[index];
        const bool scores = node->linear.items == 1 &&
                            (size_t)node->linear.conv.out_c == audit->step->labels.classes;
        o->head = scores ? index : SIZE_MAX;
        audit->step->head_offloaded = dk_engine_offloads(network->engine, index);
        if (!audit->step->head_offloaded)
            continue;
        if (o->pictured[DK_PRODUCT_FORWARD] == SIZE_MAX) {
            o->pictured[DK_PRODUCT_FORWARD] = index;
            dk_audit_aim(audit, o->trainer->model->graph, node);
        }
        if (layer->input_gradient)
            picture_first(o, DK_PRODUCT_INPUT_GRADIENT, index, &audit->step->input_gradients);
        if (layer->weight_gradient && audit->policy.scheme->gradients != DK_GRADIENTS_NONE)
            picture_first(o, DK_PRODUCT_WEIGHT_GRADIENT, index, &audit->step->weight_gradients);
    }
}

static void list_products(observer *o, size_t tracks) {
    dk_audit *audit = o->audit;
    const size_t solved_track = audit->solved_layer;
    for (size_t i = 0; i < tracks; i++) {
        if (o->tracks[i].end == 0)
            continue;
        if (i == solved_track)
            audit->solved_layer = audit->layer_count;
        dk_audited_layer *row = &audit->layers[audit->layer_count++];
        dk_text_append(row->name, sizeof row->name, "%s", o->layers[i / DK_PRODUCT_COUNT].name);
        row->product = (dk_product_kind)(i % DK_PRODUCT_COUNT);
        row->bare = o->tracks[i].bare;
        if (!row->bare)
            row->uniformity = dk_uniformity_judge(o->uniformity, i);
        if (row->product == DK_PRODUCT_WEIGHT_GRADIENT)
            audit->lie_count = DK_LIE_COUNT;
    }
    audit->tested_uniformity =
        audit->layer_count && audit->policy.scheme->masking != DK_MASKING_NONE;
}

static dk_status draw_batch(const observer *o) {
    dk_audit *audit = o->audit;
    const dk_loader *data = &o->trainer->data;
    const size_t bytes = dk_shape_elements(&data->inputs->field.shape) * sizeof(float);
    float *sample = dk_alloc(1, bytes);
    dk_status status = sample ? DK_OK : dk_fail_memory();
    for (size_t i = 0; status == DK_OK && i < DK_MIN(audit->request.count, DK_AUDIT_PICTURES);
         i++) {
        float label = 0;
        status = dk_loader_read(data, o->trainer->order[i], 0, &sample, &label);
        if (status == DK_OK)
            status = dk_audit_draw_input(audit, i, sample);
        dk_text_append(audit->step->captions[i], sizeof audit->step->captions[i],
                       "sample %zu, label %.0f", o->trainer->order[i], label);
        audit->step->names[i] = audit->step->captions[i];
    }
    dk_free_secret(sample, bytes);
    return status;
}

static dk_status watch_step(observer *o) {
    dk_audit *audit = o->audit;
    dk_label_attack *labels = &audit->step->labels;
    const dk_trainer_facts facts = dk_trainer_describe(o->trainer);
    o->engine = dk_engine_inspect(o->trainer->network.engine);
    o->layers = o->trainer->network.layers;
    audit->policy = o->engine.worker_list->policy;
    audit->request.count = DK_MIN(audit->request.count, facts.batch);
    if (facts.targets != 1)
        return dk_fail(DK_ERR_INPUT, "the audit needs a model with one class for each sample");
    DK_TRY(dk_labels_attack_init(labels, facts.classes, audit->policy.collusion, facts.batch));
    const size_t tracks = o->trainer->network.program.stage_count * DK_PRODUCT_COUNT;
    o->tracks = calloc(tracks, sizeof *o->tracks);
    audit->layers = calloc(tracks, sizeof *audit->layers);
    if (!o->tracks || !audit->layers)
        return dk_fail_memory();
    DK_TRY(dk_uniformity_new(tracks, o->engine.worker_list->count + 1, &o->uniformity));
    choose_targets(o);

    DK_TRY(dk_trainer_run(o->trainer, NULL, NULL));
    if (o->failure.status)
        return dk_failure_raise(&o->failure);
    DK_TRY(dk_untiler_flush(&o->untiler, audit));
    for (size_t i = 0; i < labels->count; i++)
        labels->truth[i] = (uint32_t)DK_MAX(o->trainer->network.targets[i], 0);
    list_products(o, tracks);
    DK_TRY(draw_batch(o));
    return dk_step_report(o->trainer, &audit->report);
}

dk_status dk_audit_step(const dk_step_request *request, dk_audit **result) {
    dk_audit *audit = *result = calloc(1, sizeof *audit);
    if (!audit || !(audit->step = calloc(1, sizeof *audit->step)))
        return dk_fail_memory();
    audit->lie_count = DK_INFERENCE_LIES;
    audit->request = (dk_audit_request){.model_name = request->model_name,
                                        .sample = request->data->inputs->shape,
                                        .names = audit->step->names,
                                        .count = request->examined,
                                        .given = request->data->count};
    dk_recipe recipe = *request->recipe;
    recipe.steps = 1;
    recipe.ignore_index = -DK_LARGEST_WHOLE; /* every label is attacked */
    recipe.checkpoint[0] = '\0';
    observer o = {.audit = audit};
    const dk_trainer_extras taps = {.tap = tap_round, .gradient_tap = tap_gradient, .tap_user = &o};
    DK_TRY(dk_trainer_open_examples_with(request->model, request->options, &recipe, request->data,
                                         NULL, &taps, &o.trainer));
    request->watch(o.trainer);
    dk_options *options = NULL;
    dk_status status = watch_step(&o);
    if (status == DK_OK)
        status = dk_drill_options(o.trainer->options, o.engine.worker_list, &options);
    request->watch(NULL);
    dk_trainer_close(o.trainer);
    dk_uniformity_free(o.uniformity);
    dk_untiler_release(&o.untiler);
    free(o.tracks);

    dk_step_request drilled = *request;
    drilled.options = options;
    drilled.recipe = &recipe;
    /* Two virtual batches give every worker a part. */
    recipe.batch = DK_MIN(recipe.batch, 2 * (int64_t)audit->policy.k);
    if (status == DK_OK && audit->layer_count)
        status = dk_step_drills_run(&drilled, audit->lie_count, audit->lies);
    dk_options_free(options);
    return status;
}
