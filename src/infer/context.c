#include "infer/context.h"

#include <string.h>

#include "base/memory.h"
#include "base/phase.h"

#include "infer/cancellation.h"
#include "linear/cost.h"
#include "ops/node.h"
#include "ops/window.h"

/* Relative. It leaves room for the smaller factors of later steps, which are not counted. */
#define MOST_MAGNIFIED_ERROR 1e-3F

dk_status dk_context_init(dk_context *context, const dk_schedule *schedule, const dk_layer *layers,
                          const dk_options *options) {
    context->options = options;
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
    context->sample_errors = dk_alloc(schedule->batch, sizeof(char *));
    context->precision = dk_alloc(DK_MOST_PARTS * schedule->batch, sizeof *context->precision);
    context->states = dk_alloc(schedule->batch, sizeof *context->states);
    context->inputs = dk_alloc(most_inputs, sizeof(float *));
    if (!context->arena || !context->product || !context->row || !context->scratch ||
        !context->extents || !context->nats || !context->sample_errors || !context->precision ||
        !context->states || !context->inputs)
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
    dk_scratch_release(&context->subsampled);
    free(context->nats);
    free(context->sample_errors);
    free(context->precision);
    free(context->states);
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
    const size_t floats = (step->by_sample ? 1 : context->schedule->batch) * node->linear.items *
                          dk_conv_outputs(&node->linear.conv);
    dk_finishing finishing = {.scale = node->linear.scale,
                              .bias = node->linear.bias,
                              .activation = node->activation,
                              .pool = step->pool ? &step->pool->pool.window : NULL,
                              .output = dk_context_value(context, dk_step_output(step)),
                              .streamed =
                                  step->place == DK_PLACE_WORKERS && floats >= DK_STREAMED_FLOATS,
                              .extents = extents_of(context, dk_step_output(step))};
    if (finishing.extents)
        finishing.balance =
            context->layers[home_of(context, dk_step_output(step))->measured_for].offloaded.balance;
    if (node->input_count > 1) {
        finishing.residual = input_of(context, node->inputs[1], 0);
        finishing.residual_items = constant_of(context, node->inputs[1]) ? node->linear.items : 0;
    }
    return finishing;
}

static void refuse_if_asked(dk_context *context, size_t sample, const dk_step *step) {
    if (!context->sample_errors[sample])
        context->sample_errors[sample] = step->imprecise_message;
}

static dk_sample_precision *precision_of(const dk_context *context, const dk_step *step) {
    return context->precision + step->part * context->schedule->batch;
}

static dk_linear_call call_of(const dk_context *context, const dk_step *step, const dk_layer *layer,
                              size_t samples) {
    const dk_node *node = step->node;
    const dk_home *home = home_of(context, node->inputs[0]);
    const bool measured = home->measured_items && context->layers + home->measured_for == layer;
    return (dk_linear_call){
        .input = input_of(context, node->inputs[0], 0),
        .items = samples * node->linear.items,
        .input_items = constant_of(context, node->inputs[0]) ? node->linear.items : 0,
        .extents = measured ? extents_of(context, node->inputs[0]) : NULL,
        .finishing = finishing_of(context, step),
        .importance =
            step->next_layer ? dk_layer_norms(&context->layers[step->next_layer])->columns : NULL,
        .last = step->last,
        .items_per_sample = node->linear.items,
        .nats = context->nats,
        .precision = precision_of(context, step)};
}

static dk_status subsample_input(dk_context *context, const dk_step *step, dk_linear_call *call) {
    const dk_conv sent = dk_step_conv(step);
    const size_t items = call->input_items ? call->input_items : call->items;
    float *pixels =
        dk_scratch_get(&context->subsampled, items * dk_conv_inputs(&sent) * sizeof *pixels);
    if (!pixels)
        return dk_fail_memory();
    dk_subsample(&step->node->linear.conv, call->input, items, pixels);
    call->input = pixels;
    return DK_OK;
}

static dk_status run_offloaded(dk_context *context, const dk_step *step, const dk_layer *layer,
                               size_t samples) {
    dk_linear_call calls[DK_MOST_PARTS];
    for (size_t part = 0; part <= step->siblings; part++)
        calls[part] = call_of(context, step + part, layer, samples);
    if (dk_conv_skips_pixels(&step->node->linear.conv))
        DK_TRY(subsample_input(context, step, calls));
    if (step->too_short)
        return dk_linear_run_short(&layer->offloaded, calls, &context->linear);
    if (context->in_floats)
        return dk_linear_run_in_floats(&layer->offloaded, calls, &context->linear);
    DK_TRY(dk_linear_run(&layer->offloaded, calls, &context->offloader, &context->linear));
    for (size_t part = 0; part <= step->siblings; part++)
        for (size_t i = 0; i < samples; i++) {
            const size_t recomputed = calls[part].precision[i].recomputed;
            context->states[context->first_sample + i].recomputed += recomputed;
            if (recomputed)
                refuse_if_asked(context, context->first_sample + i, step + part);
        }
    return DK_OK;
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
            return step->part ? DK_OK : run_offloaded(context, step, layer, samples);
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
    if (!sound && !context->sample_errors[context->first_sample])
        context->sample_errors[context->first_sample] = node->bad_value_error;
    return DK_OK;
}

/* Follows a sample's error through a step that has just run. */
static dk_status follow_error(dk_context *context, int index, size_t sample) {
    const dk_step *step = &context->schedule->steps[index];
    const dk_graph *graph = context->schedule->graph;
    dk_sample_state *state = &context->states[context->first_sample + sample];
    if (step->watched && state->error > 0 && !state->cancelling) {
        for (int i = 0; i < step->node->input_count; i++)
            context->inputs[i] = input_of(context, step->node->inputs[i], sample);
        float factor = 1;
        const dk_layer *layer = &context->layers[(size_t)index - step->part];
        const dk_weight_norms norms = step->place == DK_PLACE_WORKERS
                                          ? dk_linear_part(&layer->offloaded, step->part).norms
                                          : layer->norms;
        DK_TRY(dk_cancellation(graph, step, &norms, context->inputs,
                               input_of(context, dk_step_output(step), sample), &factor));
        if (factor >= DK_LEAST_CANCELLATION)
            state->error *= factor;
        if (factor >= DK_LEAST_CANCELLATION && state->error > MOST_MAGNIFIED_ERROR)
            state->cancelling = step;
    }
    if (step->place == DK_PLACE_WORKERS && !step->too_short)
        state->error = DK_MAX(state->error, precision_of(context, step)[sample].error);
    return DK_OK;
}

static size_t offloaded_positions(const dk_schedule *schedule) {
    size_t positions = 0;
    for (int i = 0; i < schedule->graph->node_count; i++) {
        const dk_linear_params *linear = &schedule->graph->nodes[i].linear;
        if (schedule->steps[i].place == DK_PLACE_WORKERS && !schedule->steps[i].too_short)
            positions += linear->items * dk_conv_pixels(&linear->conv);
    }
    return positions;
}

/* Errors that are already in a step's inputs cannot be mended there, so the sample starts over on
 * the trusted side. Workers have had their traffic as for any other. */
static dk_status run_again(dk_context *context, size_t sample) {
    const dk_schedule *schedule = context->schedule;
    const dk_sample_state *state = &context->states[sample];
    context->offloader.traffic.recomputed += offloaded_positions(schedule) - state->recomputed;
    refuse_if_asked(context, sample, state->cancelling);
    if (!context->options->imprecise_fails && !context->told_of_cancelling)
        dk_notify(context->options,
                  "%s magnifies the rounding of earlier layers on some inputs, so the trusted side "
                  "recomputes those inputs whole; if that is frequent, --keep the layers before it",
                  state->cancelling->node->name);
    context->told_of_cancelling = true;
    dk_status status = DK_OK;
    context->first_sample = sample;
    context->in_floats = true;
    for (int i = 0; status == DK_OK && i < schedule->graph->node_count; i++)
        status = run_step(context, &schedule->steps[i], &context->layers[i], 1);
    context->in_floats = false;
    context->first_sample = 0;
    return status;
}

static dk_status go_on(const atomic_bool *cancelled, const atomic_bool *failed) {
    return atomic_load(cancelled) || atomic_load(failed) ? dk_fail(DK_ERR_CANCELLED, "cancelled")
                                                         : DK_OK;
}

dk_status dk_context_run(dk_context *context, size_t samples, const atomic_bool *cancelled,
                         const atomic_bool *failed) {
    memset(context->nats, 0, samples * sizeof *context->nats);
    memset(context->sample_errors, 0, samples * sizeof *context->sample_errors);
    memset(context->states, 0, samples * sizeof *context->states);
    dk_status status = DK_OK;
    const dk_step *steps = context->schedule->steps;
    for (int first = 0, end = 0; first < context->schedule->graph->node_count; first = end) {
        const size_t at_a_time = steps[first].chain_end ? 1 : samples;
        end = DK_MAX(steps[first].chain_end, first + 1);
        for (; context->first_sample < samples; context->first_sample += at_a_time)
            for (int i = first; status == DK_OK && i < end; i++) {
                status = go_on(cancelled, failed);
                if (status == DK_OK)
                    status = run_step(context, &steps[i], &context->layers[i], at_a_time);
                for (size_t sample = 0; status == DK_OK && sample < at_a_time; sample++)
                    status = follow_error(context, i, sample);
            }
        context->first_sample = 0;
    }
    for (size_t i = 0; i < samples; i++)
        context->most_nats = DK_MAX(context->most_nats, context->nats[i]);
    DK_TRY(status);
    for (size_t i = 0; i < samples; i++) {
        DK_TRY(go_on(cancelled, failed));
        if (context->states[i].cancelling)
            DK_TRY(run_again(context, i));
    }
    return DK_OK;
}
