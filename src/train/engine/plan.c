/* What an engine offloads, and in what pieces. */
#include <math.h>

#include "base/memory.h"
#include "linear/cost.h"
#include "ops/product/winograd.h"
#include "ops/window.h"
#include "train/engine/state.h"

/* The error of a rounded sum grows with the root of its length: about 2e-3 at this one. */
#define POSITIONS_IN_A_SUM ((size_t)1 << 15)
#define FLOATS_IN_A_TASK ((size_t)1 << 20)
#define MULTIPLE 4
#define KEPT_FLOATS ((size_t)1 << 17)
#define FLOATS_FOR_A_WEIGHT 8

/* Under a scheme with its own layout, a task is the smallest that costs little more than the best.
 */
#define MOST_FLOATS_IN_A_TASK ((size_t)1 << 24)
#define TASK_SIZES_TRIED 64
#define ROWS_IN_A_STEP 256
#define BEARABLE_LOSS 1.03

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

static double nanoseconds_for(const dk_engine_product *stage, size_t items) {
    const dk_policy *policy = &stage->policy;
    return items ? (double)items *
                       policy->scheme->cost(policy, &stage->linear.conv, items).nanoseconds
                 : 0;
}

/* A task's last block costs the same however full it is. */
static size_t items_that_fill_blocks(const dk_engine *engine, const dk_engine_layer *given,
                                     const dk_engine_product *stage) {
    const dk_conv *conv = &stage->linear.conv;
    const size_t call = given->call_items;
    const size_t most =
        DK_MIN(dk_divide_up(call, engine->config.options->threads),
               MOST_FLOATS_IN_A_TASK / (dk_conv_inputs(conv) + dk_conv_outputs(conv)));
    if (dk_policy_isolates(&stage->policy))
        return given->sample_items;
    const size_t unit = dk_conv_pixels(conv) == 1 && most > ROWS_IN_A_STEP ? ROWS_IN_A_STEP : 1;
    const size_t step = DK_MAX(dk_round_up(dk_divide_up(most, TASK_SIZES_TRIED), unit), 1);
    size_t best = 1;
    double least = INFINITY;
    for (size_t items = dk_round_up(most, step); items > 0; items -= step) {
        const size_t whole = call / items;
        const double cost =
            (double)whole * nanoseconds_for(stage, items) + nanoseconds_for(stage, call % items);
        least = fmin(least, cost);
        if (cost <= BEARABLE_LOSS * least)
            best = items;
    }
    return best;
}

static size_t task_items(const dk_engine *engine, const dk_trained_layer *layer,
                         const dk_engine_product *stage) {
    const dk_conv *conv = &stage->linear.conv;
    if (!stage->offloaded)
        return layer->offloaded ? dk_items_at_a_time(conv, SIZE_MAX) : layer->sum_items;
    /* Workers keep a task's inputs as one piece, so under gaussian a sum is a task. */
    if (dk_workers_keep_inputs(&stage->policy))
        return layer->sum_items;
    if (stage->policy.scheme->layout)
        return items_that_fill_blocks(engine, &layer->given, stage);
    const size_t k = engine->worker_list.policy.k;
    const size_t for_each_thread =
        dk_round_up(dk_divide_up(layer->given.items, engine->config.options->threads), k);
    return whole_steps(
        DK_MIN(FLOATS_IN_A_TASK / (dk_conv_inputs(conv) + dk_conv_outputs(conv)), for_each_thread),
        k);
}

static void size_offloaded(dk_engine *engine, const dk_engine_product *stage) {
    const dk_policy *policy = &stage->policy;
    const dk_conv *conv = &stage->linear.conv;
    const dk_share_layout one = dk_policy_layout(policy, conv, 1);
    const size_t in = dk_conv_inputs(&one.conv), out = dk_conv_outputs(&one.conv);
    make_room(engine, stage->task_items * one.items, in, out, 0);
    if (!policy->scheme->fetch_table)
        return;
    const dk_layer_cost cost = policy->scheme->cost(policy, conv, stage->task_items);
    make_room(engine, DK_MIN(cost.table_items, MOST_FLOATS_IN_A_TASK / (in + out)), in, out, 0);
    engine->table_bytes += cost.held_bytes;
    engine->shared_bytes =
        DK_MAX(engine->shared_bytes, cost.shared_bytes + cost.passing_bytes +
                                         2 * engine->config.options->threads * cost.scratch_bytes);
}

static void plan_stage(dk_engine *engine, const dk_trained_layer *layer, dk_engine_product *stage) {
    const dk_conv *conv = &stage->linear.conv;
    stage->stale = true;
    stage->linear.name = layer->given.name;
    stage->task_items = DK_MIN(task_items(engine, layer, stage), layer->given.items);
    if (stage->offloaded)
        size_offloaded(engine, stage);
    else if (!layer->dense)
        engine->bytes += dk_conv_weights(conv) * sizeof(float);
    if (stage == &layer->backward && !dk_transpose_is_direct(&layer->transpose))
        engine->scratch_floats =
            DK_MAX(engine->scratch_floats, stage->task_items * dk_conv_outputs(conv));
}

/* Of a kept layer, but enough to repay a pass over its weights. */
static size_t items_in_cache(const dk_conv *conv) {
    const size_t floats = dk_conv_inputs(conv) + dk_conv_outputs(conv);
    return DK_MAX(KEPT_FLOATS / floats,
                  dk_divide_up(FLOATS_FOR_A_WEIGHT * dk_conv_weights(conv), floats));
}

static void plan_sums(dk_engine *engine, dk_trained_layer *layer) {
    const dk_policy *policy = &engine->worker_list.policy;
    const dk_conv *conv = &layer->given.conv;
    layer->sums_offloaded = layer->offloaded && policy->scheme->gradients != DK_GRADIENTS_NONE;
    /* Under exact the pieces ignore K, so that K changes no bit of the result. */
    const size_t step = dk_workers_keep_inputs(policy) ? policy->k : MULTIPLE;
    layer->sum_items =
        DK_MIN(whole_steps(POSITIONS_IN_A_SUM / dk_conv_pixels(conv), step), layer->given.items);
    if (!layer->offloaded)
        layer->sum_items = DK_MIN(layer->sum_items, items_in_cache(conv));
    if (!layer->given.weight_gradient)
        return;
    layer->winograd = layer->offloaded && !layer->sums_offloaded && dk_winograd_bytes(conv) > 0;
    if (layer->winograd)
        engine->winograd_bytes = DK_MAX(engine->winograd_bytes, dk_winograd_bytes(conv));
    const size_t copies = policy->verify == DK_VERIFY_REDUNDANCY ? 2 : 1;
    if (layer->sums_offloaded)
        make_room(engine, layer->sum_items, dk_conv_inputs(conv) + copies * dk_conv_outputs(conv),
                  0, copies * dk_conv_weights(conv));
    else if (!dk_is_matrix_product(conv))
        engine->scratch_floats = DK_MAX(engine->scratch_floats, dk_conv_weights(conv));
}

static dk_policy policy_of(dk_policy policy, const dk_engine_layer *given, const dk_conv *conv) {
    if (!policy.scheme->layout)
        return policy;
    policy.rows = dk_rows_of(&policy, conv, given->sample_items, false);
    policy.call_items = dk_policy_isolates(&policy) ? given->sample_items : given->call_items;
    policy.renewed = given->weight_gradient;
    policy.streamed &= !policy.renewed;
    return policy;
}

static bool pays(const dk_engine *engine, const dk_engine_layer *given,
                 const dk_engine_product *stage) {
    dk_worker_list workers = engine->worker_list;
    workers.policy = stage->policy;
    return engine->config.options->offload_all ||
           dk_worth_offloading(&workers, &stage->linear.conv, given->items, given->weight_gradient);
}

static dk_status plan_backward(dk_engine *engine, dk_trained_layer *layer) {
    const dk_engine_layer *given = &layer->given;
    if (layer->thin) {
        layer->transposed = dk_alloc(dk_conv_weights(&given->conv), sizeof(float));
        return layer->transposed ? DK_OK : dk_fail_memory();
    }
    DK_TRY(dk_transpose_init(&layer->transpose, &given->conv));
    const dk_conv *conv = &layer->transpose.conv;
    layer->transposed = calloc(dk_conv_weights(conv), sizeof(float));
    if (!layer->transposed)
        return dk_fail_memory();
    engine->bytes += dk_conv_weights(conv) * sizeof(float);
    dk_engine_product *stage = &layer->backward;
    *stage = (dk_engine_product){
        .linear = {.conv = *conv, .weights = layer->transposed, .is_gradient = true},
        .policy = policy_of(dk_policy_backward(&engine->worker_list.policy), given, conv),
        .handle = layer->forward.handle + 1};
    /* With tables, the transposed layer has costs and a length of sums of its own. */
    stage->offloaded =
        layer->offloaded && (!stage->policy.scheme->fetch_table || pays(engine, given, stage));
    plan_stage(engine, layer, stage);
    return DK_OK;
}

static dk_status plan_layer(dk_engine *engine, size_t index) {
    dk_trained_layer *layer = &engine->layers[index];
    const dk_policy *policy = &engine->worker_list.policy;
    free(layer->transposed);
    *layer = (dk_trained_layer){0};
    layer->given = engine->config.layers[index];
    dk_engine_layer *given = &layer->given;
    given->items = DK_MAX(given->items, 1);
    given->sample_items = DK_MAX(given->sample_items, 1);
    given->call_items = DK_MIN(given->call_items ? given->call_items : SIZE_MAX, given->items);
    const dk_conv *conv = &given->conv;
    layer->forward = (dk_engine_product){.linear = {.conv = *conv, .weights = given->weights},
                                         .policy = policy_of(*policy, given, conv),
                                         .handle = (uint32_t)(2 * index)};
    layer->offloaded = layer->forward.offloaded =
        dk_scheme_offloads(policy->scheme) && !(policy->keeps_trained && given->weight_gradient) &&
        !dk_is_kept_by_name(engine->config.options, given->name) &&
        pays(engine, given, &layer->forward);
    layer->dense = !layer->offloaded && dk_is_matrix_product(conv);
    layer->thin = !layer->offloaded && dk_conv_is_depthwise(conv) &&
                  (conv->window.stride_h > 1 || conv->window.stride_w > 1);
    plan_sums(engine, layer);
    plan_stage(engine, layer, &layer->forward);
    if (given->input_gradient && !layer->dense)
        DK_TRY(plan_backward(engine, layer));

    const double each = dk_conv_multiplies(conv) * (double)given->items;
    const bool enough_domains =
        engine->worker_list.domains >= dk_policy_domains_wanted(policy, 1) ||
        dk_policy_leaks(policy, engine->worker_list.domains);
    engine->multiplies += each * (1 + given->input_gradient + given->weight_gradient);
    engine->offloaded_multiplies +=
        each * (layer->offloaded + layer->backward.offloaded +
                (given->weight_gradient && layer->sums_offloaded && enough_domains));
    return DK_OK;
}

static dk_status plan_layers(dk_engine *engine) {
    engine->capacity = (dk_link_capacity){0};
    engine->scratch_floats = engine->winograd_bytes = 0;
    engine->bytes = engine->table_bytes = engine->shared_bytes = 0;
    engine->multiplies = engine->offloaded_multiplies = 0;
    for (size_t i = 0; i < engine->config.layer_count; i++) {
        const dk_status status = plan_layer(engine, i);
        if (status != DK_OK)
            return dk_fail_in(status, "%s", engine->config.layers[i].name);
    }
    engine->bytes += engine->table_bytes + engine->shared_bytes;
    return DK_OK;
}

dk_status dk_engine_plan(dk_engine *engine) {
    DK_TRY(plan_layers(engine));
    /* Tables that would take much of the limit stay in a file, and leave the room to pages. */
    const size_t limit = engine->config.options->trusted_memory;
    if (!limit || engine->table_bytes + engine->shared_bytes <= limit / 4)
        return DK_OK;
    engine->worker_list.policy.streamed = true;
    return plan_layers(engine);
}
