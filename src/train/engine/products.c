/* Forward products and input gradients. */
#include <math.h>

#include "base/memory.h"
#include "base/phase.h"
#include "base/quad.h"
#include "linear/finish_kernels.h"
#include "ops/learn.h"
#include "ops/matrix.h"
#include "ops/product/depthwise.h"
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
    DK_TRY(layer->offloaded ? dk_offloaded_init(&stage->offloaded, &engine->contexts[0].offloader,
                                                stage->policy, stage->handle, &stage->conv, NULL)
                            : dk_product_new(&stage->conv, DK_NUMBERS_FLOAT,
                                             stage->offloaded.weights, &stage->product));
    engine->tolerance =
        DK_MAX(engine->tolerance, dk_blind_layer_tolerance(&stage->offloaded.blind));
    stage->stale = false;
    return DK_OK;
}

dk_status dk_engine_run(dk_engine *engine, const dk_trained_layer *layer, size_t tasks,
                        dk_task_fn *task, void *user) {
    return (layer->offloaded ? dk_thread_pool_run_waiting : dk_thread_pool_run)(engine->thread_pool,
                                                                                tasks, task, user);
}

void dk_context_measure(dk_engine_context *context, const dk_conv *conv, const float *values,
                        size_t count) {
    const size_t elements = dk_conv_inputs(conv);
    const size_t channels = (size_t)conv->in_c;
    for (size_t i = 0; i < count; i++) {
        context->items[i] = (dk_clear){.values = values + i * elements};
        dk_blind_kernels_pick()->measure(context->items[i].values, elements / channels, channels,
                                         &context->items[i].extent);
    }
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
    const dk_finish_kernels *kernels;
    dk_row_recipe recipe;
} work;

typedef struct task {
    const work *work;
    dk_engine_context *context;
    size_t first;
} task;

static size_t row_floats(const work *w) {
    return w->recipe.pixels * w->recipe.channels;
}

static float *item_gradient(const work *w, size_t item) {
    return w->call->output + item * dk_conv_inputs(&w->scatter->forward);
}

static const float *addend_for(const work *w, const float *out) {
    return w->call->addend ? w->call->addend + (out - w->call->output) : NULL;
}

static void take_row(void *user, const dk_result_row *row) {
    const task *t = user;
    const work *w = t->work;
    const size_t item = t->first + (size_t)(row->of - t->context->items);
    float *out = w->scatter ? t->context->scratch
                            : w->call->output + item * dk_conv_outputs(&w->stage->conv) +
                                  (size_t)row->y * row_floats(w);
    w->kernels->affine(&w->recipe, row->values, row->unscale, addend_for(w, out), out, NULL);
    if (w->scatter)
        dk_transpose_scatter(w->scatter, row->y, out, item_gradient(w, item));
}

static void finish_in_place(const work *w, float *values, size_t count) {
    dk_row_recipe recipe = w->recipe;
    recipe.pixels = count / recipe.channels;
    if (w->call->bias || w->call->addend || isfinite(recipe.least) || isfinite(recipe.most))
        w->kernels->affine(&recipe, values, 1, addend_for(w, values), values, NULL);
}

static dk_status compute_here(const task *t, const float *input, size_t count) {
    const work *w = t->work;
    const dk_conv *conv = &w->stage->conv;
    float *out =
        w->scatter ? t->context->scratch : w->call->output + t->first * dk_conv_outputs(conv);
    DK_TRY(dk_product_run(w->stage->product, t->context->workspace, input, count, out));
    finish_in_place(w, out, count * dk_conv_outputs(conv));
    for (size_t i = 0; w->scatter && i < count; i++)
        for (int y = 0; y < conv->window.out_h; y++, out += row_floats(w))
            dk_transpose_scatter(w->scatter, y, out, item_gradient(w, t->first + i));
    return DK_OK;
}

static dk_status run_task(void *user, size_t context, size_t index) {
    const work *w = user;
    const dk_engine_product *stage = w->stage;
    task t = {w, &w->engine->contexts[context], index * stage->task_items};
    const size_t count = DK_MIN(stage->task_items, w->call->items - t.first);
    const float *input = w->call->input + t.first * dk_conv_inputs(&stage->conv);
    if (!w->layer->offloaded)
        return compute_here(&t, input, count);
    dk_context_measure(t.context, &stage->conv, input, count);
    dk_offload_job job = {.items = t.context->items, .count = count, .take = take_row, .user = &t};
    if (w->call->will_learn)
        job.kept = dk_kept_at(w->engine, w->layer, w->call->first_item + t.first);
    DK_TRY(dk_offload(&t.context->offloader, &stage->offloaded, &job));
    dk_end_streaming();
    return DK_OK;
}

static dk_status run_stage(dk_engine *engine, dk_trained_layer *layer, dk_engine_product *stage,
                           const dk_forward *call) {
    DK_TRY(dk_stage_refresh(engine, layer, stage));
    const dk_blind_layer *blind = &stage->offloaded.blind;
    const bool scatters = stage == &layer->backward && !dk_transpose_is_direct(&layer->transpose);
    work w = {
        engine,
        layer,
        stage,
        call,
        scatters ? &layer->transpose : NULL,
        DK_SIMD_PICK(dk_finish_kernels),
        {.pixels = (size_t)stage->conv.window.out_w,
         .channels = (size_t)stage->conv.out_c,
         .integers = layer->offloaded && blind->numbers != DK_NUMBERS_FLOAT,
         .scale = layer->offloaded ? blind->unscale : engine->ones,
         .bias = call->bias ? call->bias : engine->zeros,
         .least = call->least,
         .most = call->most,
         .streamed = layer->offloaded && !scatters &&
                     layer->given.items * dk_conv_outputs(&stage->conv) >= DK_STREAMED_FLOATS}};
    if (!layer->dense)
        return dk_engine_run(engine, layer, dk_divide_up(call->items, stage->task_items), run_task,
                             &w);
    const size_t inputs = (size_t)stage->conv.in_c;
    const size_t outputs = (size_t)stage->conv.out_c;
    DK_TRY(
        dk_engine_multiply(engine, &(dk_matrix_product){.rows = call->items,
                                                        .columns = outputs,
                                                        .terms = inputs,
                                                        .left = {call->input, inputs, 1},
                                                        .right = {layer->given.weights, 1, inputs},
                                                        .out = call->output,
                                                        .out_stride = outputs}));
    finish_in_place(&w, call->output, call->items * outputs);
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
    return DK_OK;
}

/* The ways that cannot add as they go. */
static dk_status bare_input_gradient(dk_engine *engine, dk_trained_layer *layer,
                                     const dk_forward *call) {
    const dk_conv *conv = &layer->given.conv;
    const size_t inputs = (size_t)conv->in_c, outputs = (size_t)conv->out_c;
    if (layer->dense)
        return dk_engine_multiply(engine,
                                  &(dk_matrix_product){.rows = call->items,
                                                       .columns = inputs,
                                                       .terms = outputs,
                                                       .left = {call->input, outputs, 1},
                                                       .right = {layer->given.weights, inputs, 1},
                                                       .out = call->output,
                                                       .out_stride = inputs});
    if (!layer->thin)
        return run_stage(engine, layer, &layer->backward, call);
    dk_transpose_floats(layer->given.weights, (int64_t)dk_conv_terms(conv), outputs,
                        dk_conv_terms(conv), layer->transposed, conv->out_c);
    return dk_thread_pool_run(engine->thread_pool, call->items, spread_item,
                              &(work){.layer = layer, .call = call});
}

dk_status dk_engine_input_gradient(dk_engine *engine, size_t index, const float *output_gradient,
                                   size_t items, const float *addend, float *input_gradient) {
    dk_trained_layer *layer = &engine->layers[index];
    dk_forward call = {
        .input = output_gradient, .items = items, .least = -INFINITY, .most = INFINITY};
    call.output = input_gradient;
    if (!layer->dense && !layer->thin && dk_transpose_is_direct(&layer->transpose)) {
        call.addend = addend;
        return run_stage(engine, layer, &layer->backward, &call);
    }
    DK_TRY(bare_input_gradient(engine, layer, &call));
    if (addend)
        dk_accumulate(addend, input_gradient, items * dk_conv_inputs(&layer->given.conv));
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
