#include "infer/context.h"

#include <string.h>

#include "base/memory.h"
#include "base/phase.h"

#include "linear/cost.h"
#include "ops/node.h"

dk_status dk_context_init(dk_context *context, const dk_schedule *schedule,
                          const dk_layer *layers) {
    context->schedule = schedule;
    context->layers = layers;
    size_t most_inputs = 1;
    for (int i = 0; i < schedule->graph->node_count; i++) {
        const dk_node *node = &schedule->graph->nodes[i];
        most_inputs = DK_MAX(most_inputs, (size_t)node->input_count);
        if (node->op != DK_OP_LINEAR || schedule->steps[i].place != DK_PLACE_TRUSTED)
            continue;
        const dk_conv *conv = &node->linear.conv;
        const size_t row = (size_t)conv->window.out_w * (size_t)conv->out_c;
        const dk_step *step = &schedule->steps[i];
        context->row_floats = DK_MAX(context->row_floats, row);
        context->product_floats =
            DK_MAX(context->product_floats, dk_step_product_floats(step, schedule->batch));
        context->scratch_bytes = DK_MAX(context->scratch_bytes, dk_direct_scratch_bytes(conv));
    }
    context->arena = dk_alloc(dk_arena_floats(schedule), sizeof(float));
    context->product = dk_alloc(context->product_floats, sizeof(float));
    context->row = dk_alloc(context->row_floats, sizeof(float));
    context->scratch = dk_alloc(context->scratch_bytes, 1);
    context->extents = dk_alloc(schedule->batch * schedule->extents, sizeof(dk_extent));
    context->nats = dk_alloc(schedule->batch, sizeof(double));
    context->complaints = dk_alloc(schedule->batch, sizeof(char *));
    context->inputs = dk_alloc(most_inputs, sizeof(float *));
    if (!context->arena || !context->product || !context->row || !context->scratch ||
        !context->extents || !context->nats || !context->complaints || !context->inputs)
        return dk_fail_memory();
    return dk_workspace_new(1, &context->workspace);
}

void dk_context_release(dk_context *context) {
    const dk_schedule *schedule = context->schedule;
    if (!schedule)
        return;
    dk_free_secret(context->arena, dk_arena_floats(schedule) * sizeof(float));
    dk_free_secret(context->product, context->product_floats * sizeof(float));
    dk_free_secret(context->row, context->row_floats * sizeof(float));
    dk_free_secret(context->scratch, context->scratch_bytes);
    dk_free_secret(context->extents, schedule->batch * schedule->extents * sizeof(dk_extent));
    dk_linear_scratch_release(&context->linear);
    free(context->nats);
    free(context->complaints);
    free(context->inputs);
    dk_workspace_free(context->workspace);
    *context = (dk_context){.offloader = context->offloader, .most_nats = context->most_nats};
}

static const dk_home *home_of(const dk_context *context, int value) {
    return &context->schedule->homes[context->schedule->homes[value].root];
}

float *dk_context_value(const dk_context *context, int value) {
    const dk_schedule *schedule = context->schedule;
    const dk_home *home = home_of(context, value);
    if (home->passing)
        return context->arena + schedule->batch * schedule->arena_floats + home->offset;
    return context->arena + home->offset * schedule->batch +
           context->first_sample * dk_shape_elements(&schedule->graph->values[value].shape);
}

static const float *constant_of(const dk_context *context, int value) {
    return context->schedule->graph->values[home_of(context, value)->root].constant;
}

static const float *input_of(const dk_context *context, int value, size_t sample) {
    const float *constant = constant_of(context, value);
    return constant
               ? constant
               : dk_context_value(context, value) +
                     sample * dk_shape_elements(&context->schedule->graph->values[value].shape);
}

static const float *item_of(const dk_context *context, const dk_node *node, size_t item) {
    return input_of(context, node->inputs[0], item / node->linear.items) +
           item % node->linear.items * dk_conv_inputs(&node->linear.conv);
}

static dk_extent *extents_of(const dk_context *context, int value) {
    const dk_home *home = home_of(context, value);
    return home->measured_items
               ? context->extents + home->extent_offset * context->schedule->batch +
                     context->first_sample * home->measured_items
               : NULL;
}

static dk_finishing finishing_of(const dk_context *context, const dk_step *step) {
    const dk_node *node = step->node;
    const size_t floats =
        context->schedule->batch * node->linear.items * dk_conv_outputs(&node->linear.conv);
    dk_finishing finishing = {.scale = node->linear.scale,
                              .bias = node->linear.bias,
                              .activation = node->activation,
                              .pool = step->pool ? &step->pool->pool.window : NULL,
                              .output = dk_context_value(context, dk_step_output(step)),
                              .streamed =
                                  step->place == DK_PLACE_WORKERS && floats >= DK_STREAMED_FLOATS,
                              .extents = extents_of(context, dk_step_output(step))};
    if (node->input_count > 1) {
        finishing.residual = input_of(context, node->inputs[1], 0);
        finishing.residual_items = constant_of(context, node->inputs[1]) ? node->linear.items : 0;
    }
    return finishing;
}

static dk_status run_offloaded(dk_context *context, const dk_step *step, const dk_linear *linear,
                               size_t count) {
    const dk_node *node = step->node;
    const dk_home *home = home_of(context, node->inputs[0]);
    const bool measured = home->measured_items == node->linear.items &&
                          home->measured_channels == (size_t)node->linear.conv.in_c;
    const dk_linear_call call = {.input = input_of(context, node->inputs[0], 0),
                                 .items = count,
                                 .input_items =
                                     constant_of(context, node->inputs[0]) ? node->linear.items : 0,
                                 .extents = measured ? extents_of(context, node->inputs[0]) : NULL,
                                 .finishing = finishing_of(context, step),
                                 .items_per_sample = node->linear.items,
                                 .nats = context->nats};
    return dk_linear_run(linear, &call, &context->offloader, &context->linear);
}

/* Items that follow one another in memory, like their residuals. */
static void run_direct_items(dk_context *context, const dk_node *node, const dk_finisher *finisher,
                             const dk_layer *layer, size_t first, size_t count) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);

    const dk_conv *conv = &node->linear.conv;
    const dk_row_recipe *recipe = &finisher->recipe;
    const size_t height = (size_t)conv->window.out_h, length = recipe->pixels * recipe->channels;
    const size_t step = dk_direct_band(conv);
    const bool in_one_go = !finisher->wanted.pool && dk_finisher_only_clips(finisher);
    dk_epilogue epilogue = {recipe->scale, recipe->bias, NULL, recipe->least, recipe->most};
    dk_band band = {.items = item_of(context, node, first),
                    .output = context->product,
                    .epilogue = in_one_go ? &epilogue : NULL,
                    .scratch = context->scratch};
    for (; band.first_row < count * height; band.first_row += step) {
        band.rows = DK_MIN(step, count * height - band.first_row);
        const size_t top = first * height + band.first_row;
        if (in_one_go) {
            band.output = finisher->wanted.output + top * length;
            epilogue.residual = dk_finisher_residual(finisher, top / height, (int)(top % height));
        }
        dk_direct_run(layer->direct, &band);
        for (size_t i = 0; i < band.rows; i++) {
            const size_t item = (top + i) / height;
            const int y = (int)((top + i) % height);
            if (in_one_go)
                dk_measure_row(finisher, item, y, band.output + i * length);
            else
                dk_finish_row(finisher, item, y, band.output + i * length, 1);
        }
    }
}

static void run_direct(dk_context *context, const dk_node *node, const dk_finisher *finisher,
                       const dk_layer *layer, size_t count) {

    const bool repeats = constant_of(context, node->inputs[0]) || finisher->wanted.residual_items;
    const size_t group = repeats ? node->linear.items : count;
    for (size_t done = 0; done < count; done += group)
        run_direct_items(context, node, finisher, layer, done, group);
}

static dk_status run_product(dk_context *context, const dk_node *node, const dk_finisher *finisher,
                             const dk_layer *layer, size_t count) {

    const dk_conv *conv = &node->linear.conv;
    const size_t group =
        constant_of(context, node->inputs[0]) ? 1 : dk_items_at_a_time(conv, count);
    for (size_t first = 0; first < count; first += group) {
        const size_t items = DK_MIN(group, count - first);
        DK_TRY(dk_product_run(layer->product, context->workspace, item_of(context, node, first),
                              items, context->product));
        dk_finish_items(finisher, first, items, context->product);
    }
    return DK_OK;
}

/* Any step but a linear one is in a chain, and so takes one sample. */
static dk_status run_step(dk_context *context, const dk_step *step, const dk_layer *layer,
                          size_t samples) {
    const dk_node *node = step->node;
    if (node->op == DK_OP_LINEAR) {
        const size_t count = samples * node->linear.items;
        if (step->place == DK_PLACE_WORKERS)
            return run_offloaded(context, step, &layer->offloaded, count);
        const dk_finishing finishing = finishing_of(context, step);
        const dk_finisher finisher =
            dk_finisher_make(&node->linear.conv, &finishing, false, context->row);
        if (layer->product)
            return run_product(context, node, &finisher, layer, count);
        run_direct(context, node, &finisher, layer, count);
        return DK_OK;
    }
    if (step->place != DK_PLACE_TRUSTED)
        return DK_OK;
    for (int i = 0; i < node->input_count; i++)
        context->inputs[i] = input_of(context, node->inputs[i], 0);
    const bool sound = dk_node_forward(context->schedule->graph, node, context->inputs,
                                       dk_context_value(context, node->output));
    if (!sound && !context->complaints[context->first_sample])
        context->complaints[context->first_sample] = node->complaint;
    return DK_OK;
}

dk_status dk_context_run(dk_context *context, size_t samples, const atomic_bool *cancelled,
                         const atomic_bool *failed) {
    memset(context->nats, 0, samples * sizeof *context->nats);
    memset(context->complaints, 0, samples * sizeof *context->complaints);
    dk_status status = DK_OK;
    const dk_step *steps = context->schedule->steps;
    for (int first = 0, end = 0; first < context->schedule->graph->node_count; first = end) {
        const size_t at_a_time = steps[first].chain_end ? 1 : samples;
        end = DK_MAX(steps[first].chain_end, first + 1);
        for (; context->first_sample < samples; context->first_sample += at_a_time)
            for (int i = first; status == DK_OK && i < end; i++)
                status = atomic_load(cancelled) || atomic_load(failed)
                             ? dk_fail(DK_ERR_CANCELLED, "cancelled")
                             : run_step(context, &steps[i], &context->layers[i], at_a_time);
        context->first_sample = 0;
    }
    for (size_t i = 0; i < samples; i++)
        context->most_nats = DK_MAX(context->most_nats, context->nats[i]);
    return status;
}
