/* Setting an engine up: what is offloaded, in what pieces, and on which workers. */
#include <string.h>

#include "base/memory.h"
#include "linear/cost.h"
#include "offload/report.h"
#include "ops/window.h"
#include "train/engine/state.h"

/* The error of a rounded sum grows with the root of its length: about 2e-3 at this one. */
#define POSITIONS_IN_A_SUM ((size_t)1 << 15)
#define FLOATS_IN_A_TASK ((size_t)1 << 20)
#define MULTIPLE 4

static dk_status make_worker_list(const dk_options *options, dk_worker_list *worker_list) {
    dk_options *training = NULL;
    DK_TRY(dk_options_copy(options, &training));
    training->policy.training = true;
    const dk_status status = dk_worker_list_make(training, worker_list);
    dk_options_free(training);
    return status;
}

dk_status dk_engine_admit(const dk_options *options) {
    dk_worker_list worker_list = {0};
    const dk_status status = make_worker_list(options, &worker_list);
    dk_worker_list_release(&worker_list);
    return status;
}

/* The most multiples of `step` within `wanted`, but at least one and at most a full exchange. */
static size_t whole_steps(size_t wanted, size_t step) {
    return DK_MAX(DK_MIN(wanted, DK_MAX_ROUNDS) / step, 1) * step;
}

/* Room for `items` on one link, as when faults have brought K down to 1. */
static void make_room(dk_engine *engine, size_t items, size_t in_floats, size_t out_floats,
                      size_t summed_floats) {
    const dk_policy *policy = &engine->worker_list.policy;
    const size_t shares = dk_policy_domains_wanted(policy, policy->k);
    const size_t on_a_link = items * (policy->accept_leak ? shares : 1);
    dk_link_capacity *capacity = &engine->capacity;
    capacity->request_bytes = DK_MAX(capacity->request_bytes, on_a_link * in_floats * 4);
    capacity->reply_bytes =
        DK_MAX(capacity->reply_bytes, (on_a_link * out_floats + summed_floats) * 4);
}

static void plan_stage(dk_engine *engine, const dk_trained_layer *layer, dk_engine_product *stage) {
    const dk_conv *conv = &stage->linear.conv;
    const size_t in = dk_conv_inputs(conv);
    const size_t out = dk_conv_outputs(conv);
    stage->stale = true;
    stage->linear.name = layer->given.name;
    const size_t k = engine->worker_list.policy.k;
    const size_t for_each_thread =
        dk_round_up(dk_divide_up(layer->given.items, engine->config.options->threads), k);
    stage->task_items = layer->offloaded
                            ? whole_steps(DK_MIN(FLOATS_IN_A_TASK / (in + out), for_each_thread), k)
                            : dk_items_at_a_time(conv, SIZE_MAX);
    /* Workers keep a task's inputs as one piece, so under gaussian a sum is a task. */
    if (layer->offloaded && dk_workers_keep_inputs(stage->policy))
        stage->task_items = layer->sum_items;
    const size_t items = DK_MIN(stage->task_items, layer->given.items);
    stage->task_items = items;
    if (layer->offloaded)
        make_room(engine, items, in, out, 0);
    const bool scattered = stage == &layer->backward && !dk_transpose_is_direct(&layer->transpose);
    if (scattered)
        engine->scratch_floats = DK_MAX(engine->scratch_floats, items * out);
    if (!layer->offloaded && !layer->dense)
        engine->bytes += dk_conv_weights(conv) * sizeof(float);
}

static void plan_sums(dk_engine *engine, dk_trained_layer *layer) {
    const dk_policy *policy = &engine->worker_list.policy;
    const dk_conv *conv = &layer->given.conv;
    const size_t pixels = (size_t)conv->window.out_h * (size_t)conv->window.out_w;
    /* Under exact the pieces ignore K, so that K changes no bit of the result. */
    const size_t step = dk_workers_keep_inputs(policy) ? policy->k : MULTIPLE;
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
    const dk_policy *policy = &engine->worker_list.policy;
    layer->given = engine->config.layers[index];
    layer->given.items = DK_MAX(given->items, 1);
    const dk_conv *conv = &given->conv;
    const dk_conv as_dense = dk_conv_dense(conv->in_c, conv->out_c);
    layer->offloaded =
        dk_scheme_offloads(policy->scheme) &&
        !dk_is_kept_by_name(engine->config.options, given->name) &&
        (engine->config.options->offload_all ||
         dk_worth_offloading(&engine->worker_list, conv, given->items, given->weight_gradient));
    layer->dense = !layer->offloaded && memcmp(conv, &as_dense, sizeof *conv) == 0;
    layer->thin = !layer->offloaded && dk_conv_is_depthwise(conv) &&
                  (conv->window.stride_h > 1 || conv->window.stride_w > 1);
    plan_sums(engine, layer);

    layer->forward = (dk_engine_product){.linear = {.conv = *conv, .weights = given->weights},
                                         .policy = policy,
                                         .handle = (uint32_t)(2 * index)};
    plan_stage(engine, layer, &layer->forward);

    if (given->input_gradient && layer->thin) {
        layer->transposed = dk_alloc(dk_conv_weights(conv), sizeof(float));
        if (!layer->transposed)
            return dk_fail_memory();
    } else if (given->input_gradient && !layer->dense) {
        DK_TRY(dk_transpose_init(&layer->transpose, conv));
        layer->backward =
            (dk_engine_product){.linear = {.conv = layer->transpose.conv, .is_gradient = true},
                                .policy = &engine->backward,
                                .handle = layer->forward.handle + 1};
        plan_stage(engine, layer, &layer->backward);
        layer->transposed = calloc(dk_conv_weights(&layer->backward.linear.conv), sizeof(float));
        if (!layer->transposed)
            return dk_fail_memory();
        layer->backward.linear.weights = layer->transposed;
        engine->bytes += dk_conv_weights(&layer->backward.linear.conv) * sizeof(float);
    }

    const double each = dk_conv_multiplies(conv) * (double)given->items;
    const bool sums_offloaded =
        engine->worker_list.domains >= dk_policy_domains_wanted(policy, 1) ||
        dk_policy_leaks(policy, engine->worker_list.domains);
    engine->multiplies += each * (1 + given->input_gradient + given->weight_gradient);
    if (layer->offloaded)
        engine->offloaded_multiplies +=
            each * (1 + given->input_gradient + (given->weight_gradient && sums_offloaded));
    return DK_OK;
}

static dk_status open_pool(dk_engine *engine) {
    const dk_options *options = engine->config.options;
    dk_worker_list *worker_list = &engine->worker_list;
    const dk_policy *policy = &worker_list->policy;
    DK_TRY(dk_pool_open(options, worker_list, engine->context_count, engine->capacity,
                        engine->config.cancel, &engine->pool));
    if (dk_policy_leaks(policy, worker_list->domains))
        return DK_OK;
    if (!policy->hidden_weights) {
        char leak[256];
        dk_policy_describe(policy, worker_list->domains, leak, sizeof leak);
        dk_notify(options, "public weights: %s; --weights hidden prevents that", leak);
    }
    if (worker_list->domains < dk_policy_domains_wanted(policy, 1))
        dk_notify(options,
                  "weight gradients stay on the trusted side, which is slow; workers in "
                  "%zu domains could take them",
                  dk_policy_domains_wanted(policy, 1));
    return DK_OK;
}

static dk_status prepare_contexts(dk_engine *engine) {
    const dk_engine_config *config = &engine->config;
    engine->contexts = calloc(engine->context_count, sizeof *engine->contexts);
    if (!engine->contexts)
        return dk_fail_memory();
    for (size_t i = 0; i < engine->context_count; i++) {
        dk_engine_context *context = &engine->contexts[i];
        context->offloader = (dk_offloader){.pool = engine->pool,
                                            .context = i,
                                            .capacity = engine->capacity,
                                            .cores = dk_thread_pool_permits(engine->thread_pool),
                                            .tap = config->tap,
                                            .tap_user = config->tap_user};
        context->scratch = dk_alloc(engine->scratch_floats, sizeof(float));
        DK_TRY(context->scratch ? dk_workspace_new(1, &context->workspace) : dk_fail_memory());
        if (engine->pool)
            DK_TRY(dk_offloader_init(&context->offloader));
        if (engine->pool && engine->worker_list.policy.scheme->gradients == DK_GRADIENTS_MODULAR)
            DK_TRY(dk_gradient_new(&context->gradient));
    }
    return DK_OK;
}

static dk_status make_constants(dk_engine *engine) {
    size_t channels = 1;
    size_t passing = 0;
    for (size_t i = 0; i < engine->config.layer_count; i++) {
        const dk_trained_layer *layer = &engine->layers[i];
        channels = DK_MAX(channels, (size_t)DK_MAX(layer->forward.linear.conv.out_c,
                                                   layer->backward.linear.conv.out_c));
        if (layer->offloaded)
            passing = DK_MAX(passing, dk_conv_weights(&layer->given.conv));
    }
    engine->bytes += (engine->context_count * (engine->scratch_floats + passing) + 2 * passing) * 4;
    engine->zeros = calloc(channels, sizeof(float));
    engine->ones = dk_alloc(channels, sizeof(float));
    for (size_t i = 0; engine->ones && i < channels; i++)
        engine->ones[i] = 1;
    return engine->zeros && engine->ones ? DK_OK : dk_fail_memory();
}

static dk_status check_kept_names(const dk_engine_config *config) {
    DK_AUTO_FREE const char **names = dk_alloc(config->layer_count, sizeof *names);
    if (!names)
        return dk_fail_memory();
    for (size_t i = 0; i < config->layer_count; i++)
        names[i] = config->layers[i].name;
    return dk_check_kept_names(config->options, names, config->layer_count);
}

static dk_status set_up(dk_engine *engine) {
    const dk_engine_config *config = &engine->config;
    const dk_options *options = config->options;
    DK_TRY(make_worker_list(options, &engine->worker_list));
    const dk_policy *policy = &engine->worker_list.policy;
    engine->backward = dk_policy_backward(policy);
    DK_TRY(check_kept_names(config));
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
    const bool in_order = offloads && (dk_workers_keep_inputs(policy) || options->record ||
                                       config->tap || config->gradient_tap);
    const size_t cores = in_order ? 1 : options->threads;
    engine->context_count = offloads && !in_order ? 2 * cores : cores;
    DK_TRY(make_constants(engine));
    DK_TRY(dk_thread_pool_new(cores, engine->context_count, &engine->thread_pool));
    if (offloads)
        DK_TRY(open_pool(engine));
    else
        dk_notify_nothing_offloaded(options);
    return prepare_contexts(engine);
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
    dk_linear_release(&layer->forward.linear);
    dk_linear_release(&layer->backward.linear);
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
    dk_thread_pool_free(engine->thread_pool);
    for (size_t i = 0; engine->contexts && i < engine->context_count; i++) {
        dk_engine_context *context = &engine->contexts[i];
        dk_offloader_release(&context->offloader);
        dk_linear_scratch_release(&context->linear);
        dk_gradient_free(context->gradient);
        dk_workspace_free(context->workspace);
        dk_free_secret(context->scratch, engine->scratch_floats * sizeof(float));
    }
    dk_pool_close(engine->pool);
    for (size_t i = 0; engine->layers && i < engine->config.layer_count; i++)
        release_layer(&engine->layers[i]);
    dk_free_secret(engine->contexts, engine->context_count * sizeof *engine->contexts);
    free(engine->layers);
    free(engine->zeros);
    free(engine->ones);
    dk_worker_list_release(&engine->worker_list);
    free(engine);
}

size_t dk_engine_bytes(const dk_engine *engine) {
    return engine->bytes;
}

dk_thread_pool *dk_engine_thread_pool(dk_engine *engine) {
    return engine->thread_pool;
}

bool dk_engine_offloads(const dk_engine *engine, size_t layer) {
    return engine->layers[layer].offloaded;
}

dk_engine_view dk_engine_inspect(const dk_engine *engine) {
    return (dk_engine_view){&engine->worker_list, &engine->contexts[0].offloader.traffic};
}

json_t *dk_engine_report(dk_engine *engine) {
    dk_traffic traffic = {0};
    for (size_t i = 0; i < engine->context_count; i++)
        dk_traffic_add(&traffic, &engine->contexts[i].offloader.traffic);
    const double share =
        engine->multiplies > 0 ? engine->offloaded_multiplies / engine->multiplies : 0;
    /* A scheme with a tolerance has one context. */
    const dk_run_figures figures = {.domains = engine->worker_list.domains,
                                    .tolerance = engine->tolerance,
                                    .gradient_tolerance = engine->contexts[0].looseness};
    return dk_json_join(dk_describe_privacy(&engine->worker_list, share),
                        dk_json_join(dk_describe_workers(engine->pool, &traffic),
                                     dk_describe_scheme(&engine->worker_list.policy, &figures)));
}
