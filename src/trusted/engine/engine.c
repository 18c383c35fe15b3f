/* Setting an engine up: what is offloaded, in what pieces, and on which workers. */
#include <string.h>

#include "base/memory.h"
#include "ops/window.h"
#include "trusted/engine/state.h"
#include "trusted/plan.h"
#include "trusted/report.h"

/* The error of a rounded sum grows with the root of its length: about 2e-3 at this one. */
#define POSITIONS_IN_A_SUM ((size_t)1 << 15)
#define FLOATS_IN_A_TASK ((size_t)1 << 20)
#define MULTIPLE 4

static dk_status make_roster(const dk_options *options, dk_roster *roster) {
    dk_options *training = NULL;
    DK_TRY(dk_options_copy(options, &training));
    training->policy.training = true;
    const dk_status status = dk_roster_make(training, roster);
    dk_options_free(training);
    return status;
}

dk_status dk_engine_admit(const dk_options *options) {
    dk_roster roster = {0};
    const dk_status status = make_roster(options, &roster);
    dk_roster_release(&roster);
    return status;
}

/* The most multiples of `step` within `wanted`, but at least one and at most a full exchange. */
static size_t whole_steps(size_t wanted, size_t step) {
    return DK_MAX(DK_MIN(wanted, DK_MAX_ROUNDS) / step, 1) * step;
}

/* Room for `items` on one link, as when faults have brought K down to 1. */
static void make_room(dk_engine *engine, size_t items, size_t in_floats, size_t out_floats,
                      size_t summed_floats) {
    const dk_policy *policy = &engine->roster.policy;
    const size_t shares = dk_policy_domains_wanted(policy, policy->k);
    const size_t on_a_link = items * (policy->accept_leak ? shares : 1);
    dk_link_capacity *capacity = &engine->capacity;
    capacity->request_bytes = DK_MAX(capacity->request_bytes, on_a_link * in_floats * 4);
    capacity->reply_bytes =
        DK_MAX(capacity->reply_bytes, (on_a_link * out_floats + summed_floats) * 4);
}

static void plan_stage(dk_engine *engine, const dk_trained_layer *layer, dk_stage *stage) {
    const dk_conv *conv = &stage->conv;
    const size_t in = dk_conv_inputs(conv);
    const size_t out = dk_conv_outputs(conv);
    stage->stale = true;
    stage->offloaded.name = layer->given.name;
    const size_t k = engine->roster.policy.k;
    const size_t for_each_thread =
        dk_round_up(dk_divide_up(layer->given.items, engine->config.options->threads), k);
    stage->task_items = layer->offloaded
                            ? whole_steps(DK_MIN(FLOATS_IN_A_TASK / (in + out), for_each_thread), k)
                            : dk_items_at_a_time(conv, SIZE_MAX);
    /* Workers keep a task's inputs as one piece, so under gaussian a sum is a task. */
    if (layer->offloaded && stage->policy->scheme == DK_SCHEME_GAUSSIAN)
        stage->task_items = layer->sum_items;
    const size_t items = DK_MIN(stage->task_items, layer->given.items);
    stage->task_items = items;
    if (layer->offloaded)
        make_room(engine, items, in, out, 0);
    const bool scattered = stage == &layer->backward && !dk_transpose_is_direct(&layer->transpose);
    if (scattered)
        engine->scratch_floats =
            DK_MAX(engine->scratch_floats, layer->offloaded ? out : items * out);
    if (!layer->offloaded && !layer->dense)
        engine->bytes += dk_conv_weights(conv) * sizeof(float);
}

static void plan_sums(dk_engine *engine, dk_trained_layer *layer) {
    const dk_policy *policy = &engine->roster.policy;
    const dk_conv *conv = &layer->given.conv;
    const size_t pixels = (size_t)conv->window.out_h * (size_t)conv->window.out_w;
    /* Under exact the pieces ignore K, so that K changes no bit of the result. */
    const size_t step = policy->scheme == DK_SCHEME_GAUSSIAN ? policy->k : MULTIPLE;
    layer->sum_items = DK_MIN(whole_steps(POSITIONS_IN_A_SUM / pixels, step), layer->given.items);
    if (!layer->given.weight_gradient || layer->dense)
        return;
    const size_t copies = policy->verify == DK_VERIFY_REDUNDANCY ? 2 : 1;
    if (layer->offloaded)
        make_room(engine, layer->sum_items, dk_conv_inputs(conv) + copies * dk_conv_outputs(conv),
                  0, copies * dk_conv_weights(conv));
    else
        engine->scratch_floats = DK_MAX(engine->scratch_floats, dk_conv_weights(conv));
}

static dk_status plan_layer(dk_engine *engine, size_t index) {
    dk_trained_layer *layer = &engine->layers[index];
    const dk_engine_layer *given = &layer->given;
    const dk_policy *policy = &engine->roster.policy;
    layer->given = engine->config.layers[index];
    layer->given.items = DK_MAX(given->items, 1);
    const dk_conv *conv = &given->conv;
    const dk_conv as_dense = dk_conv_dense(conv->in_c, conv->out_c);
    layer->offloaded = policy->scheme != DK_SCHEME_TRUSTED &&
                       (engine->config.options->offload_all ||
                        dk_worth_offloading(conv, given->items, given->weight_gradient));
    layer->dense = !layer->offloaded && memcmp(conv, &as_dense, sizeof *conv) == 0;
    layer->thin = !layer->offloaded && dk_conv_is_depthwise(conv) &&
                  (conv->window.stride_h > 1 || conv->window.stride_w > 1);
    plan_sums(engine, layer);

    layer->forward = (dk_stage){.conv = *conv, .policy = policy, .handle = (uint32_t)(2 * index)};
    plan_stage(engine, layer, &layer->forward);
    layer->forward.offloaded.weights = given->weights;
    if (given->input_gradient && layer->thin) {
        layer->transposed = dk_alloc(dk_conv_weights(conv), sizeof(float));
        if (!layer->transposed)
            return dk_fail_memory();
    } else if (given->input_gradient && !layer->dense) {
        DK_TRY(dk_transpose_init(&layer->transpose, conv));
        layer->backward = (dk_stage){
            .conv = layer->transpose.conv,
            .policy = policy->scheme == DK_SCHEME_GAUSSIAN ? &engine->in_the_clear : policy,
            .handle = layer->forward.handle + 1};
        plan_stage(engine, layer, &layer->backward);
        layer->transposed = calloc(dk_conv_weights(&layer->backward.conv), sizeof(float));
        if (!layer->transposed)
            return dk_fail_memory();
        layer->backward.offloaded.weights = layer->transposed;
        engine->bytes += dk_conv_weights(&layer->backward.conv) * sizeof(float);
    }

    const double each = dk_conv_multiplies(conv) * (double)given->items;
    const bool sums_offloaded = engine->roster.domains >= dk_policy_domains_wanted(policy, 1) ||
                                dk_policy_leaks(policy, engine->roster.domains);
    engine->multiplies += each * (1 + given->input_gradient + given->weight_gradient);
    if (layer->offloaded)
        engine->offloaded_multiplies +=
            each * (1 + given->input_gradient + (given->weight_gradient && sums_offloaded));
    return DK_OK;
}

static dk_status open_pool(dk_engine *engine) {
    const dk_options *options = engine->config.options;
    dk_roster *roster = &engine->roster;
    const dk_policy *policy = &roster->policy;
    DK_TRY(dk_pool_open(options, roster, engine->lane_count, engine->capacity,
                        engine->config.cancel, &engine->pool));
    if (dk_policy_leaks(policy, roster->domains))
        return DK_OK;
    if (!policy->hidden_weights) {
        char leak[256];
        dk_policy_describe(policy, roster->domains, leak, sizeof leak);
        dk_notify(options, "public weights: %s; --weights hidden prevents that", leak);
    }
    if (roster->domains < dk_policy_domains_wanted(policy, 1))
        dk_notify(options,
                  "weight gradients stay on the trusted side, which is slow; workers in "
                  "%zu domains could take them",
                  dk_policy_domains_wanted(policy, 1));
    return DK_OK;
}

static dk_status equip_lanes(dk_engine *engine) {
    const dk_engine_config *config = &engine->config;
    engine->lanes = calloc(engine->lane_count, sizeof *engine->lanes);
    if (!engine->lanes)
        return dk_fail_memory();
    for (size_t i = 0; i < engine->lane_count; i++) {
        dk_engine_lane *lane = &engine->lanes[i];
        lane->offloader = (dk_offloader){.pool = engine->pool,
                                         .lane = i,
                                         .capacity = engine->capacity,
                                         .cores = dk_crew_permits(engine->crew),
                                         .tap = config->tap,
                                         .tap_user = config->tap_user};
        lane->scratch = dk_alloc(engine->scratch_floats, sizeof(float));
        DK_TRY(lane->scratch ? dk_workspace_new(1, &lane->workspace) : dk_fail_memory());
        if (engine->pool)
            DK_TRY(dk_offloader_init(&lane->offloader));
        if (engine->pool && engine->roster.policy.scheme == DK_SCHEME_EXACT)
            DK_TRY(dk_gradient_new(&lane->gradient));
    }
    return DK_OK;
}

static dk_status make_constants(dk_engine *engine) {
    size_t channels = 1;
    size_t passing = 0;
    for (size_t i = 0; i < engine->config.layer_count; i++) {
        const dk_trained_layer *layer = &engine->layers[i];
        channels =
            DK_MAX(channels, (size_t)DK_MAX(layer->forward.conv.out_c, layer->backward.conv.out_c));
        if (layer->offloaded)
            passing = DK_MAX(passing, dk_conv_weights(&layer->given.conv));
    }
    engine->bytes += (engine->lane_count * (engine->scratch_floats + passing) + 2 * passing) * 4;
    engine->zeros = calloc(channels, sizeof(float));
    engine->ones = dk_alloc(channels, sizeof(float));
    for (size_t i = 0; engine->ones && i < channels; i++)
        engine->ones[i] = 1;
    return engine->zeros && engine->ones ? DK_OK : dk_fail_memory();
}

static dk_status set_up(dk_engine *engine) {
    const dk_engine_config *config = &engine->config;
    const dk_options *options = config->options;
    DK_TRY(make_roster(options, &engine->roster));
    const dk_policy *policy = &engine->roster.policy;
    engine->in_the_clear = *policy;
    engine->in_the_clear.scheme = DK_SCHEME_OPEN;
    if (policy->verify == DK_VERIFY_REDUNDANCY)
        engine->in_the_clear.verify = DK_VERIFY_FREIVALDS;
    if (config->layer_count > DK_MAX_LAYERS / 2)
        return dk_fail(DK_ERR_INPUT, "at most %d linear layers can be trained", DK_MAX_LAYERS / 2);
    engine->layers = calloc(config->layer_count + 1, sizeof *engine->layers);
    if (!engine->layers)
        return dk_fail_memory();
    for (size_t i = 0; i < config->layer_count; i++) {
        const dk_status status = plan_layer(engine, i);
        if (status != DK_OK)
            return dk_fail_in(status, "%s", config->layers[i].name);
    }

    const bool offloads = engine->offloaded_multiplies > 0;
    /* What workers keep belongs to one link, and recordings are in order. */
    const bool in_order = offloads && (policy->scheme == DK_SCHEME_GAUSSIAN || options->record ||
                                       config->tap || config->gradient_tap);
    const size_t cores = in_order ? 1 : options->threads;
    engine->lane_count = offloads && !in_order ? 2 * cores : cores;
    DK_TRY(make_constants(engine));
    DK_TRY(dk_crew_new(cores, engine->lane_count, &engine->crew));
    if (offloads)
        DK_TRY(open_pool(engine));
    else
        dk_notify_nothing_offloaded(options);
    return equip_lanes(engine);
}

dk_status dk_engine_open(const dk_engine_config *config, dk_engine **engine) {
    *engine = calloc(1, sizeof **engine);
    if (!*engine)
        return dk_fail_memory();
    (*engine)->config = *config;
    const dk_status status = set_up(*engine);
    if (status != DK_OK) {
        dk_engine_close(*engine);
        *engine = NULL;
    }
    return status;
}

static void release_layer(dk_trained_layer *layer) {
    dk_offloaded_release(&layer->forward.offloaded);
    dk_offloaded_release(&layer->backward.offloaded);
    dk_product_free(layer->forward.product);
    dk_product_free(layer->backward.product);
    free(layer->transposed);
    for (size_t i = 0; i < layer->kept_count; i++)
        dk_free_secret(layer->kept[i].kept.mixings, layer->kept[i].kept.capacity * sizeof(double));
    free(layer->kept);
}

void dk_engine_close(dk_engine *engine) {
    if (!engine)
        return;
    dk_crew_free(engine->crew);
    for (size_t i = 0; engine->lanes && i < engine->lane_count; i++) {
        dk_engine_lane *lane = &engine->lanes[i];
        dk_offloader_release(&lane->offloader);
        dk_gradient_free(lane->gradient);
        dk_workspace_free(lane->workspace);
        dk_free_secret(lane->scratch, engine->scratch_floats * sizeof(float));
    }
    dk_pool_close(engine->pool);
    for (size_t i = 0; engine->layers && i < engine->config.layer_count; i++)
        release_layer(&engine->layers[i]);
    dk_free_secret(engine->lanes, engine->lane_count * sizeof *engine->lanes);
    free(engine->layers);
    free(engine->zeros);
    free(engine->ones);
    dk_roster_release(&engine->roster);
    free(engine);
}

size_t dk_engine_bytes(const dk_engine *engine) {
    return engine->bytes;
}

dk_crew *dk_engine_crew(dk_engine *engine) {
    return engine->crew;
}

bool dk_engine_offloads(const dk_engine *engine, size_t layer) {
    return engine->layers[layer].offloaded;
}

dk_vantage dk_engine_vantage(const dk_engine *engine) {
    return (dk_vantage){&engine->roster, engine->lanes[0].items,
                        &engine->lanes[0].offloader.traffic};
}

json_t *dk_engine_report(dk_engine *engine) {
    dk_traffic traffic = {0};
    for (size_t i = 0; i < engine->lane_count; i++)
        dk_traffic_add(&traffic, &engine->lanes[i].offloader.traffic);
    const double share =
        engine->multiplies > 0 ? engine->offloaded_multiplies / engine->multiplies : 0;
    return dk_json_join(dk_describe_privacy(&engine->roster, share),
                        dk_json_join(dk_describe_workers(engine->pool, &traffic),
                                     dk_engine_describe_gaussian(engine)));
}
