/* Opening an engine on its workers, and what can be asked of one. */
#include "base/memory.h"
#include "linear/cost.h"
#include "offload/report.h"
#include "train/engine/state.h"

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

/* What workers keep belongs to one link, and recordings are in order. */
static bool works_in_order(const dk_engine *engine) {
    const dk_engine_config *config = &engine->config;
    return engine->offloaded_multiplies > 0 &&
           (dk_workers_keep_inputs(&engine->worker_list.policy) || config->options->record ||
            config->tap || config->gradient_tap);
}

static dk_status plan_and_reach(dk_engine *engine) {
    const dk_options *options = engine->config.options;
    DK_TRY(dk_engine_plan(engine));
    const bool offloads = engine->offloaded_multiplies > 0;
    engine->context_count = works_in_order(engine) ? 1 : options->threads * (offloads ? 2 : 1);
    dk_pool_close(engine->pool);
    engine->pool = NULL;
    return offloads ? dk_pool_open(options, &engine->worker_list, engine->context_count,
                                   engine->capacity, engine->config.cancel, &engine->pool)
                    : DK_OK;
}

/* Workers can turn out to be fewer domains than their names said. Nothing has been sent by then. */
static dk_status reach_workers(dk_engine *engine) {
    const dk_status status = plan_and_reach(engine);
    DK_TRY(status == DK_ERR_PRIVACY && dk_worker_list_fall_back(&engine->worker_list)
               ? plan_and_reach(engine)
               : status);
    const dk_scheme *scheme = engine->worker_list.policy.scheme;
    const dk_scheme_setup setup = dk_scheme_setup_for(engine->config.options);
    return engine->pool && scheme->open ? scheme->open(&setup, &engine->shared) : DK_OK;
}

static void tell_of_idle_workers(const dk_engine *engine) {
    bool has_frozen = false;
    for (size_t i = 0; i < engine->config.layer_count; i++)
        has_frozen |= !engine->layers[i].given.weight_gradient;
    if (has_frozen || !engine->worker_list.policy.keeps_trained)
        dk_notify_nothing_offloaded(engine->config.options);
    else
        dk_notify(engine->config.options,
                  "every layer is trained, and under --scheme %s trained weights stay on the "
                  "trusted side, so no worker is used; --freeze or --lora would use them, and so "
                  "would --weights public, which shows them each batch's gradient",
                  engine->worker_list.policy.scheme->name);
}

static void tell_of_exposure(const dk_engine *engine) {
    const dk_options *options = engine->config.options;
    const dk_worker_list *worker_list = &engine->worker_list;
    const dk_policy *policy = &worker_list->policy;
    if (dk_policy_leaks(policy, worker_list->domains))
        return;
    char leak[256];
    dk_policy_describe(policy, worker_list->domains, leak, sizeof leak);
    if (policy->keeps_trained)
        dk_notify(options, "under --scheme %s trained weights stay on the trusted side; %s",
                  policy->scheme->name, leak);
    else if (!policy->hidden_weights)
        dk_notify(options, "public weights: %s; %s", leak,
                  policy->scheme->can_hide_weights ? "--weights hidden prevents that"
                                                   : "without --weights they see only frozen ones");
    if (worker_list->domains < dk_policy_domains_wanted(policy, 1))
        dk_notify(options,
                  "weight gradients stay on the trusted side, which is slow; workers in "
                  "%zu domains could take them",
                  dk_policy_domains_wanted(policy, 1));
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
    engine->bytes += engine->context_count * engine->winograd_bytes;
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
    DK_TRY(check_kept_names(config));
    if (config->layer_count > DK_MAX_LAYERS / 2)
        return dk_fail(DK_ERR_INPUT, "at most %d linear layers can be trained", DK_MAX_LAYERS / 2);
    engine->layers = calloc(config->layer_count + 1, sizeof *engine->layers);
    if (!engine->layers)
        return dk_fail_memory();
    DK_TRY(reach_workers(engine));
    DK_TRY(make_constants(engine));
    DK_TRY(dk_thread_pool_new(works_in_order(engine) ? 1 : options->threads, engine->context_count,
                              &engine->thread_pool));
    (engine->pool ? tell_of_exposure : tell_of_idle_workers)(engine);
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
    if (engine->shared)
        engine->worker_list.policy.scheme->close(engine->shared);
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

size_t dk_engine_slice(const dk_engine *engine, size_t layer) {
    const dk_trained_layer *own = &engine->layers[layer];
    return own->offloaded || own->dense ? SIZE_MAX
                                        : own->sum_items * engine->config.options->threads;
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
                                    .gradient_tolerance = engine->contexts[0].looseness,
                                    .shared = engine->shared};
    return dk_json_join(dk_describe_privacy(&engine->worker_list, share),
                        dk_json_join(dk_describe_workers(engine->pool, &traffic),
                                     dk_describe_scheme(&engine->worker_list.policy, &figures)));
}
