/* Forward products and input gradients. */
#include <math.h>

#include "base/memory.h"
#include "base/phase.h"
#include "base/quad.h"

#include "ops/learn.h"
#include "ops/matrix.h"
#include "ops/product/depthwise.h"
#include "ops/window.h"
#include "train/engine/state.h"

void dk_engine_reweigh(dk_engine *engine, size_t layer) {
    engine->layers[layer].forward.stale = engine->layers[layer].backward.stale = true;
}

dk_status dk_stage_refresh(dk_engine *engine, dk_trained_layer *layer, dk_engine_product *stage) {
    DK_IN_PHASE(DK_PHASE_WEIGHTS);
    if (atomic_load(engine->config.cancel))
        return dk_fail(DK_ERR_CANCELLED, "cancelled");
    if (!stage->stale || layer->dense)
        return DK_OK;
    if (stage == &layer->backward)
        dk_transpose_weights(&layer->transpose, layer->given.weights, layer->transposed);
    dk_product_free(stage->product);
    stage->product = NULL;
    dk_linear *linear = &stage->linear;
    dk_linear_setup setup = {.options = engine->config.options,
                             .policy = &stage->policy,
                             .shared = engine->shared,
                             .offloader = &engine->contexts[0].offloader,
                             .next_handle = stage->handle};
    DK_TRY(stage->offloaded
               ? dk_linear_prepare(linear, &setup)
               : dk_product_new(&linear->conv, DK_NUMBERS_FLOAT, linear->weights, &stage->product));
    engine->tolerance = DK_MAX(engine->tolerance, dk_linear_tolerance(linear));
    stage->stale = false;
    return DK_OK;
}

dk_status dk_engine_run(dk_engine *engine, bool offloaded, size_t tasks, dk_task_fn *task,
                        void *user) {
    return (offloaded ? dk_thread_pool_run_waiting : dk_thread_pool_run)(engine->thread_pool, tasks,
                                                                         task, user);
}

dk_kept *dk_kept_at(dk_engine *engine, dk_trained_layer *layer, size_t first_item) {
    if (!dk_workers_keep_inputs(&engine->worker_list.policy) || !layer->given.weight_gradient)
        return NULL;
    for (size_t i = 0; i < layer->kept_count; i++)
        if (layer->kept[i].first_item == first_item)
            return &layer->kept[i].kept;
    if (engine->slots + 1 == DK_MAX_SLOTS ||
        !dk_reserve(&layer->kept, &layer->kept_capacity, layer->kept_count + 1,
                    sizeof *layer->kept))
        return NULL;
    layer->kept[layer->kept_count] = (dk_kept_task){first_item, {.slot = ++engine->slots}};
    return &layer->kept[layer->kept_count++].kept;
}

/* One call of a stage. */
typedef struct work {
    dk_engine *engine;
    dk_trained_layer *layer;
    dk_engine_product *stage;
    const dk_forward *call;
    const dk_transpose *scatter; /* NULL when rows go straight to the output */
} work;

/* For one item of `conv`'s input gradient, which has all but the addend. */
static void complete_gradient(const dk_conv *conv, const dk_forward *call, size_t item) {
    const size_t floats = dk_conv_inputs(conv);
    float *gradient = call->output + item * floats;
    if (call->addend)
        dk_accumulate(call->addend + item * floats, gradient, floats);
    if (call->watch.see)
        call->watch.see(call->watch.user, item, 0, floats / (size_t)conv->in_c, gradient);
}

/* For the items from `first` on, whose results go to `output`. */
static dk_finishing finishing_of(const work *w, size_t first, float *output) {
    const dk_forward *call = w->call;
    const size_t outputs = dk_conv_outputs(&w->stage->linear.conv);
    return (dk_finishing){.scale = w->engine->ones,
                          .bias = call->bias ? call->bias : w->engine->zeros,
                          .residual =
                              call->addend && !w->scatter ? call->addend + first * outputs : NULL,
                          .activation = {DK_ACT_CLIP, call->least, call->most},
                          .output = output,
                          .streamed = w->stage->offloaded && !w->scatter && !call->watch.see &&
                                      w->layer->given.items * outputs >= DK_STREAMED_FLOATS};
}

static void finish_in_place(const work *w, size_t first, size_t count, float *values) {
    const dk_forward *call = w->call;
    const dk_conv *conv = &w->stage->linear.conv;
    if (w->scatter)
        return;
    if (call->bias || call->addend || isfinite(call->least) || isfinite(call->most)) {
        const dk_finishing finishing = finishing_of(w, first, values);
        const dk_finisher finisher = dk_finisher_make(conv, &finishing, false, NULL);
        dk_finish_items(&finisher, 0, count, values);
    }
    for (size_t i = 0; call->watch.see && i < count; i++)
        call->watch.see(call->watch.user, first + i, 0, dk_conv_pixels(conv),
                        values + i * dk_conv_outputs(conv));
}

static dk_status run_task(void *user, size_t context_index, size_t index) {
    const work *w = user;
    const dk_linear *linear = &w->stage->linear;
    const dk_conv *conv = &linear->conv;
    dk_engine_context *context = &w->engine->contexts[context_index];
    const size_t first = index * w->stage->task_items;
    const size_t count = DK_MIN(w->stage->task_items, w->call->items - first);
    const float *input = w->call->input + first * dk_conv_inputs(conv);
    float *out = w->scatter ? context->scratch : w->call->output + first * dk_conv_outputs(conv);
    if (w->stage->offloaded) {
        dk_linear_call call = {
            .input = input,
            .items = count,
            .finishing = finishing_of(w, first, out),
            .distrusted = w->engine->mode == DK_ENGINE_DISTRUST,
            .items_per_sample = w->stage->policy.scheme->layout ? w->layer->given.sample_items : 1};
        if (!w->scatter)
            call.watch = (dk_watch){w->call->watch.see, w->call->watch.user, first};
        if (w->call->will_learn)
            call.kept = dk_kept_at(w->engine, w->layer, w->call->first_item + first);
        /* What workers kept is not what the weight gradient will be checked against. */
        if (call.kept && w->engine->mode == DK_ENGINE_IN_FLOATS)
            call.kept->items = 0;
        dk_traffic *traffic = &context->offloader.traffic;
        if (w->engine->mode == DK_ENGINE_IN_FLOATS)
            traffic->recomputed =
                DK_MIN(traffic->recomputed + count * dk_conv_pixels(conv), traffic->positions);
        const size_t before = traffic->recomputed;
        DK_TRY(w->engine->mode == DK_ENGINE_IN_FLOATS
                   ? dk_linear_run_in_floats(linear, &call, &context->linear)
                   : dk_linear_run(linear, &call, &context->offloader, &context->linear));
        dk_engine_note_recomputing(w->engine, context, before, linear->name);
    } else {
        DK_TRY(dk_product_run(w->stage->product, context->workspace, input, count, out));
        finish_in_place(w, first, count, out);
    }
    for (size_t item = first; w->scatter && item < first + count; item++) {
        for (int y = 0; y < conv->window.out_h; y++) {
            dk_transpose_scatter(w->scatter, y, out,
                                 w->call->output + item * dk_conv_inputs(&w->scatter->forward));
            out += (size_t)conv->window.out_w * (size_t)conv->out_c;
        }
        complete_gradient(&w->scatter->forward, w->call, item);
    }
    return DK_OK;
}

static dk_status run_stage(dk_engine *engine, dk_trained_layer *layer, dk_engine_product *stage,
                           const dk_forward *call) {
    DK_TRY(dk_stage_refresh(engine, layer, stage));
    const bool scatters = stage == &layer->backward && !dk_transpose_is_direct(&layer->transpose);
    work w = {engine, layer, stage, call, scatters ? &layer->transpose : NULL};
    if (!layer->dense)
        return dk_engine_run(engine, stage->offloaded, dk_divide_up(call->items, stage->task_items),
                             run_task, &w);
    const size_t inputs = (size_t)stage->linear.conv.in_c;
    const size_t outputs = (size_t)stage->linear.conv.out_c;
    DK_TRY(
        dk_engine_multiply(engine, &(dk_matrix_product){.rows = call->items,
                                                        .columns = outputs,
                                                        .terms = inputs,
                                                        .left = {call->input, inputs, 1},
                                                        .right = {layer->given.weights, 1, inputs},
                                                        .out = call->output,
                                                        .out_stride = outputs}));
    finish_in_place(&w, 0, call->items, call->output);
    return DK_OK;
}

dk_status dk_engine_forward(dk_engine *engine, size_t layer, const dk_forward *call) {
    return run_stage(engine, &engine->layers[layer], &engine->layers[layer].forward, call);
}

static dk_status spread_item(void *user, size_t context, size_t item) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);
    (void)context;
    const work *w = user;
    const dk_conv *conv = &w->layer->given.conv;
    DK_SIMD_PICK(dk_depthwise_kernels)
        ->input_gradient(conv, w->layer->transposed, w->call->input + item * dk_conv_outputs(conv),
                         w->call->output + item * dk_conv_inputs(conv));
    complete_gradient(conv, w->call, item);
    return DK_OK;
}

dk_status dk_engine_input_gradient(dk_engine *engine, size_t index, const float *output_gradient,
                                   size_t items, const float *addend, dk_watch watch,
                                   float *input_gradient) {
    dk_trained_layer *layer = &engine->layers[index];
    const dk_conv *conv = &layer->given.conv;
    const size_t inputs = (size_t)conv->in_c, outputs = (size_t)conv->out_c;
    dk_forward call = {.input = output_gradient,
                       .items = items,
                       .addend = addend,
                       .least = -INFINITY,
                       .most = INFINITY,
                       .watch = watch};
    call.output = input_gradient;
    if (layer->thin) {
        dk_transpose_floats(layer->given.weights, (int64_t)dk_conv_terms(conv), outputs,
                            dk_conv_terms(conv), layer->transposed, conv->out_c);
        return dk_thread_pool_run(engine->thread_pool, items, spread_item,
                                  &(work){.layer = layer, .call = &call});
    }
    if (!layer->dense)
        return run_stage(engine, layer, &layer->backward, &call);
    DK_TRY(
        dk_engine_multiply(engine, &(dk_matrix_product){.rows = items,
                                                        .columns = inputs,
                                                        .terms = outputs,
                                                        .left = {output_gradient, outputs, 1},
                                                        .right = {layer->given.weights, inputs, 1},
                                                        .out = input_gradient,
                                                        .out_stride = inputs}));
    for (size_t item = 0; item < items; item++)
        complete_gradient(conv, &call, item);
    return DK_OK;
}

/* Strips of columns are the same for any number of threads, and so is the result. */
#define STRIP 1024

static dk_status multiply_strip(void *user, size_t context, size_t index) {
    (void)context;
    dk_matrix_product strip = *(const dk_matrix_product *)user;
    strip.right.values += index * STRIP * strip.right.column_stride;
    strip.out += index * STRIP;
    strip.columns = DK_MIN(strip.columns - index * STRIP, STRIP);
    return dk_matrix_multiply(&strip);
}

dk_status dk_engine_multiply(dk_engine *engine, dk_matrix_product *product) {
    return dk_thread_pool_run(engine->thread_pool, dk_divide_up(product->columns, STRIP),
                              multiply_strip, product);
}
