/* Weight gradients: contexts compute sums over a few items each, and add them up in a fixed order.
 */
#include <pthread.h>
#include <string.h>

#include "base/memory.h"
#include "offload/gradient.h"
#include "ops/product/winograd.h"
#include "ops/window.h"
#include "train/engine/state.h"

/* A sum has about 2e-3 on the best data. Its errors are unbiased, and average out over the steps.
 */
#define MOST_ERROR 2e-2

typedef struct work {
    dk_engine *engine;
    dk_trained_layer *layer;
    const dk_backward *call;
    pthread_mutex_t lock;
    pthread_cond_t advanced;
    size_t turn;
} work;

static void await_turn(work *w, size_t index) {
    sem_post(dk_thread_pool_permits(w->engine->thread_pool));
    pthread_mutex_lock(&w->lock);
    while (w->turn != index)
        pthread_cond_wait(&w->advanced, &w->lock);
    pthread_mutex_unlock(&w->lock);
    dk_semaphore_take(dk_thread_pool_permits(w->engine->thread_pool));
}

static void pass_turn(work *w) {
    pthread_mutex_lock(&w->lock);
    w->turn++;
    pthread_cond_broadcast(&w->advanced);
    pthread_mutex_unlock(&w->lock);
}

static dk_status compute(const work *w, dk_engine_context *context, size_t first,
                         dk_gradient_job *job) {
    const dk_gradient_operands *o = &job->operands;
    if (w->layer->winograd)
        return dk_winograd_gradient(context->workspace, o->conv, o->inputs, o->output_gradients,
                                    o->items, context->scratch);
    if (!w->layer->sums_offloaded)
        return dk_product_gradient(context->workspace, o->conv, DK_NUMBERS_FLOAT, o->inputs,
                                   o->output_gradients, o->items, context->scratch);
    job->exact = context->gradient;
    if (!job->exact) {
        job->inputs = dk_linear_measure(&w->layer->forward.linear,
                                        &(dk_linear_call){.input = o->inputs, .items = o->items},
                                        &context->linear);
        if (!job->inputs)
            return dk_fail_memory();
        job->kept = dk_kept_at(w->engine, w->layer, w->call->first_item + first);
    }
    return dk_offload_gradient(&context->offloader, job);
}

/* Sets `*floats` to the sum as the trusted side computes it, if rounding has spoilt the workers'.
 */
static dk_status recompute(const work *w, dk_engine_context *context, const dk_gradient_job *job,
                           const float **floats) {
    const dk_gradient_operands *o = &job->operands;
    const dk_linear *linear = &w->layer->forward.linear;
    dk_traffic *traffic = &context->offloader.traffic;
    const size_t positions = o->items * dk_conv_pixels(o->conv), before = traffic->recomputed;
    const bool distrusted = w->engine->mode == DK_ENGINE_DISTRUST;
    traffic->positions += positions;
    if (!distrusted && !(job->exact && dk_gradient_error(job->exact) > MOST_ERROR))
        return DK_OK;
    traffic->recomputed += positions;
    dk_engine_note_recomputing(w->engine, context, before, linear->name);
    if (!distrusted)
        dk_linear_notice_recomputing(linear);
    float *sum = dk_scratch_get(&context->linear.product, dk_conv_weights(o->conv) * sizeof *sum);
    *floats = sum;
    return sum ? dk_product_gradient(context->workspace, o->conv, DK_NUMBERS_FLOAT, o->inputs,
                                     o->output_gradients, o->items, sum)
               : dk_fail_memory();
}

static void take(const work *w, const float *floats, const dk_gradient_job *job, bool add) {
    float *total = w->call->weight_gradient;
    const size_t count = dk_conv_weights(job->operands.conv);
    if (!floats && job->exact)
        dk_gradient_take(job->exact, add, total);
    else if (!floats)
        dk_float_gradient_take(job->floats, add, total);
    else if (!add)
        memcpy(total, floats, count * sizeof *total);
    else
        for (size_t i = 0; i < count; i++)
            total[i] += floats[i];
}

static dk_status run_task(void *user, size_t context_index, size_t index) {
    work *w = user;
    const dk_backward *call = w->call;
    const dk_conv *conv = &w->layer->given.conv;
    dk_engine_context *context = &w->engine->contexts[context_index];
    const size_t first = index * w->layer->sum_items;
    const uint64_t place =
        (uint64_t)(w->layer - w->engine->layers) << 32 | (call->first_item + first);
    dk_gradient_job job = {
        .layer = w->layer->forward.linear.tiles,
        .operands = {conv, call->input + first * dk_conv_inputs(conv),
                     call->output_gradient + first * dk_conv_outputs(conv),
                     DK_MIN(w->layer->sum_items, call->items - first),
                     call->dither * 0xD1B54A32D192ED03U + place},
        .tap = w->engine->config.gradient_tap,
    };
    const float *floats = w->layer->sums_offloaded ? NULL : context->scratch;
    dk_status status = compute(w, context, first, &job);
    if (status == DK_OK && w->layer->sums_offloaded)
        status = recompute(w, context, &job, &floats);
    /* A task that failed takes its turn too, since later ones are waiting for it. */
    await_turn(w, index);
    if (status == DK_OK)
        take(w, floats, &job, call->add || index > 0);
    pass_turn(w);
    if (status == DK_OK && job.floats)
        context->looseness = DK_MAX(context->looseness, dk_float_gradient_looseness(job.floats));
    dk_float_gradient_free(job.floats);
    return status;
}

dk_status dk_engine_weight_gradient(dk_engine *engine, size_t index, const dk_backward *call) {
    dk_trained_layer *layer = &engine->layers[index];
    const size_t inputs = (size_t)layer->given.conv.in_c;
    const size_t outputs = (size_t)layer->given.conv.out_c;
    if (call->items == 0) {
        if (!call->add)
            memset(call->weight_gradient, 0, dk_conv_weights(&layer->given.conv) * sizeof(float));
        return DK_OK;
    }
    if (!layer->sums_offloaded && dk_is_matrix_product(&layer->given.conv))
        return dk_engine_multiply(engine,
                                  &(dk_matrix_product){.rows = outputs,
                                                       .columns = inputs,
                                                       .terms = call->items,
                                                       .left = {call->output_gradient, 1, outputs},
                                                       .right = {call->input, inputs, 1},
                                                       .out = call->weight_gradient,
                                                       .out_stride = inputs,
                                                       .add = call->add});
    if (layer->sums_offloaded)
        DK_TRY(dk_stage_refresh(engine, layer, &layer->forward));
    work w = {engine, layer, call, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0};
    return dk_engine_run(engine, layer->sums_offloaded, dk_divide_up(call->items, layer->sum_items),
                         run_task, &w);
}
