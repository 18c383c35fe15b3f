#include "trusted/lane.h"

#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/node.h"
#include "trusted/finish.h"

dk_status dk_lane_init(dk_lane *lane, const dk_schedule *schedule, const dk_layer *layers) {
    lane->schedule = schedule;
    lane->layers = layers;
    size_t most_inputs = 1;
    for (int i = 0; i < schedule->graph->node_count; i++) {
        const dk_node *node = &schedule->graph->nodes[i];
        most_inputs = DK_MAX(most_inputs, (size_t)node->input_count);
        if (node->op != DK_OP_LINEAR)
            continue;
        const dk_conv *conv = &node->linear.conv;
        const size_t row = (size_t)conv->window.out_w * (size_t)conv->out_c;
        const dk_step *step = &schedule->steps[i];
        lane->row_floats = DK_MAX(lane->row_floats, row);
        lane->product_floats =
            DK_MAX(lane->product_floats, dk_step_product_floats(step, schedule->batch));
        if (step->place == DK_PLACE_TRUSTED)
            lane->scratch_bytes = DK_MAX(lane->scratch_bytes, dk_direct_scratch_bytes(conv));
    }
    lane->arena = dk_alloc(dk_arena_floats(schedule), sizeof(float));
    lane->product = dk_alloc(lane->product_floats, sizeof(float));
    lane->row = dk_alloc(lane->row_floats, sizeof(float));
    lane->scratch = dk_alloc(lane->scratch_bytes, 1);
    lane->extents = dk_alloc(schedule->batch * schedule->extents, sizeof(dk_extent));
    lane->items = dk_alloc(schedule->batch * schedule->most_items, sizeof(dk_clear));
    lane->unscales = dk_alloc(schedule->batch * schedule->most_items, sizeof(float));
    lane->nats = dk_alloc(schedule->batch, sizeof(double));
    lane->inputs = dk_alloc(most_inputs, sizeof(float *));
    if (!lane->arena || !lane->product || !lane->row || !lane->scratch || !lane->extents ||
        !lane->items || !lane->unscales || !lane->nats || !lane->inputs)
        return dk_fail_memory();
    return dk_workspace_new(1, &lane->workspace);
}

void dk_lane_release(dk_lane *lane) {
    const dk_schedule *schedule = lane->schedule;
    if (!schedule)
        return;
    dk_free_secret(lane->arena, dk_arena_floats(schedule) * sizeof(float));
    dk_free_secret(lane->product, lane->product_floats * sizeof(float));
    dk_free_secret(lane->row, lane->row_floats * sizeof(float));
    dk_free_secret(lane->scratch, lane->scratch_bytes);
    dk_free_secret(lane->extents, schedule->batch * schedule->extents * sizeof(dk_extent));
    dk_free_secret(lane->items, schedule->batch * schedule->most_items * sizeof(dk_clear));
    dk_free_secret(lane->unscales, schedule->batch * schedule->most_items * sizeof(float));
    free(lane->nats);
    free(lane->inputs);
    dk_workspace_free(lane->workspace);
    *lane = (dk_lane){.offloader = lane->offloader, .most_nats = lane->most_nats};
}

static const dk_home *home_of(const dk_lane *lane, int value) {
    return &lane->schedule->homes[lane->schedule->homes[value].root];
}

float *dk_lane_value(const dk_lane *lane, int value) {
    const dk_schedule *schedule = lane->schedule;
    const dk_home *home = home_of(lane, value);
    if (home->passing)
        return lane->arena + schedule->batch * schedule->arena_floats + home->offset;
    return lane->arena + home->offset * schedule->batch +
           lane->first_sample * dk_shape_elements(&schedule->graph->values[value].shape);
}

static const float *constant_of(const dk_lane *lane, int value) {
    return lane->schedule->graph->values[home_of(lane, value)->root].constant;
}

static const float *input_of(const dk_lane *lane, int value, size_t sample) {
    const float *constant = constant_of(lane, value);
    return constant ? constant
                    : dk_lane_value(lane, value) +
                          sample * dk_shape_elements(&lane->schedule->graph->values[value].shape);
}

static const float *item_of(const dk_lane *lane, const dk_node *node, size_t item) {
    return input_of(lane, node->inputs[0], item / node->linear.items) +
           item % node->linear.items * dk_conv_inputs(&node->linear.conv);
}

static dk_extent *extents_of(const dk_lane *lane, int value) {
    const dk_home *home = home_of(lane, value);
    return home->measured_items ? lane->extents + home->extent_offset * lane->schedule->batch +
                                      lane->first_sample * home->measured_items
                                : NULL;
}

static dk_finisher finisher_for(const dk_lane *lane, const dk_step *step, const dk_layer *layer) {
    const dk_node *node = step->node;
    dk_finisher finisher =
        dk_finisher_for(step, layer->scale ? layer->scale : node->linear.scale,
                        layer->tiles && layer->tiles->blind.numbers != DK_NUMBERS_FLOAT);
    finisher.output = dk_lane_value(lane, dk_step_output(step));
    finisher.extents = extents_of(lane, dk_step_output(step));
    finisher.row = lane->row;
    const size_t floats =
        lane->schedule->batch * node->linear.items * dk_conv_outputs(&node->linear.conv);
    finisher.recipe.streamed = step->place == DK_PLACE_WORKERS && !step->pool &&
                               dk_finisher_only_clips(&finisher) && floats >= DK_STREAMED_FLOATS;
    if (node->input_count > 1) {
        finisher.residual = input_of(lane, node->inputs[1], 0);
        finisher.residual_items =
            constant_of(lane, node->inputs[1]) ? node->linear.items : SIZE_MAX;
    }
    return finisher;
}

typedef struct delivery {
    const dk_finisher *finisher;
    const dk_lane *lane;
    const dk_offloaded *tile;
} delivery;

static void deliver(void *user, const dk_result_row *row) {
    const delivery *to = user;
    const size_t item = (size_t)(row->of - to->lane->items);
    dk_finish_row(to->finisher, item, row->y, row->values, row->unscale);
}

/* A tiled layer has one pixel an item, which is finished once all its channels are there. */
static void gather(void *user, const dk_result_row *row) {
    const delivery *to = user;
    const size_t item = (size_t)(row->of - to->lane->items);
    memcpy(to->lane->product + item * to->finisher->recipe.channels + to->tile->first_row,
           row->values, (size_t)to->tile->blind.conv.out_c * sizeof(float));
    to->lane->unscales[item] = row->unscale;
}

static dk_status run_offloaded(dk_lane *lane, const dk_finisher *finisher, const dk_layer *layer,
                               size_t count) {
    const dk_node *node = finisher->step->node;
    const size_t channels = (size_t)node->linear.conv.in_c;
    const dk_home *home = home_of(lane, node->inputs[0]);
    const bool measured =
        home->measured_items == node->linear.items && home->measured_channels == channels;
    for (size_t i = 0; i < count; i++) {
        dk_clear *item = &lane->items[i];
        *item = (dk_clear){.values = item_of(lane, node, i)};
        if (measured)
            item->extent = extents_of(lane, node->inputs[0])[i];
        else
            finisher->blind_kernels->measure(item->values,
                                             dk_conv_inputs(&node->linear.conv) / channels,
                                             channels, &item->extent);
    }
    const bool tiled = dk_step_is_tiled(finisher->step);
    delivery to = {finisher, lane, layer->tiles};
    const dk_offload_job job = {
        lane->items, count, tiled ? gather : deliver, &to, lane->nats, node->linear.items, NULL};
    for (; to.tile < layer->tiles + layer->tile_count; to.tile++)
        DK_TRY(dk_offload(&lane->offloader, to.tile, &job));
    for (size_t i = 0; tiled && i < count; i++)
        dk_finish_row(finisher, i, 0, lane->product + i * finisher->recipe.channels,
                      lane->unscales[i]);
    return DK_OK;
}

/* Items that follow one another in memory, like their residuals. */
static void run_direct_items(dk_lane *lane, const dk_finisher *finisher, const dk_layer *layer,
                             size_t first, size_t count) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);
    const dk_node *node = finisher->step->node;
    const dk_conv *conv = &node->linear.conv;
    const dk_row_recipe *recipe = &finisher->recipe;
    const size_t height = (size_t)conv->window.out_h, length = recipe->pixels * recipe->channels;
    const size_t step = dk_direct_band(conv);
    const bool in_one_go = !finisher->step->pool && dk_finisher_only_clips(finisher);
    dk_epilogue epilogue = {recipe->scale, recipe->bias, NULL, recipe->least, recipe->most};
    dk_band band = {.items = item_of(lane, node, first),
                    .output = lane->product,
                    .epilogue = in_one_go ? &epilogue : NULL,
                    .scratch = lane->scratch};
    for (; band.first_row < count * height; band.first_row += step) {
        band.rows = DK_MIN(step, count * height - band.first_row);
        const size_t top = first * height + band.first_row;
        if (in_one_go) {
            band.output = finisher->output + top * length;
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

static void run_direct(dk_lane *lane, const dk_finisher *finisher, const dk_layer *layer,
                       size_t count) {
    const dk_node *node = finisher->step->node;
    const bool repeats = constant_of(lane, node->inputs[0]) ||
                         (finisher->residual && constant_of(lane, node->inputs[1]));
    const size_t group = repeats ? node->linear.items : count;
    for (size_t done = 0; done < count; done += group)
        run_direct_items(lane, finisher, layer, done, group);
}

static dk_status run_product(dk_lane *lane, const dk_finisher *finisher, const dk_layer *layer,
                             size_t count) {
    const dk_node *node = finisher->step->node;
    const dk_conv *conv = &node->linear.conv;
    const size_t group = constant_of(lane, node->inputs[0]) ? 1 : dk_items_at_a_time(conv, count);
    for (size_t first = 0; first < count; first += group) {
        const size_t items = DK_MIN(group, count - first);
        DK_TRY(dk_product_run(layer->product, lane->workspace, item_of(lane, node, first), items,
                              lane->product));
        const float *row = lane->product;
        for (size_t i = first; i < first + items; i++)
            for (int y = 0; y < conv->window.out_h; y++) {
                dk_finish_row(finisher, i, y, row, 1);
                row += (size_t)conv->window.out_w * (size_t)conv->out_c;
            }
    }
    return DK_OK;
}

/* Any step but a linear one is in a chain, and so takes one sample. */
static dk_status run_step(dk_lane *lane, const dk_step *step, const dk_layer *layer,
                          size_t samples) {
    const dk_node *node = step->node;
    if (node->op == DK_OP_LINEAR) {
        const dk_finisher finisher = finisher_for(lane, step, layer);
        const size_t count = samples * node->linear.items;
        if (step->place == DK_PLACE_WORKERS)
            return run_offloaded(lane, &finisher, layer, count);
        if (layer->product)
            return run_product(lane, &finisher, layer, count);
        run_direct(lane, &finisher, layer, count);
        return DK_OK;
    }
    if (step->place != DK_PLACE_TRUSTED)
        return DK_OK;
    for (int i = 0; i < node->input_count; i++)
        lane->inputs[i] = input_of(lane, node->inputs[i], 0);
    const bool sound = dk_node_forward(lane->schedule->graph, node, lane->inputs,
                                       dk_lane_value(lane, node->output));
    if (!sound && !lane->complaint)
        lane->complaint = node->complaint;
    return DK_OK;
}

dk_status dk_lane_run(dk_lane *lane, size_t samples, const atomic_bool *cancelled,
                      const atomic_bool *failed) {
    memset(lane->nats, 0, samples * sizeof *lane->nats);
    dk_status status = DK_OK;
    const dk_step *steps = lane->schedule->steps;
    for (int first = 0, end = 0; first < lane->schedule->graph->node_count; first = end) {
        const size_t at_a_time = steps[first].chain_end ? 1 : samples;
        end = DK_MAX(steps[first].chain_end, first + 1);
        for (; lane->first_sample < samples; lane->first_sample += at_a_time)
            for (int i = first; status == DK_OK && i < end; i++)
                status = atomic_load(cancelled) || atomic_load(failed)
                             ? dk_fail(DK_ERR_CANCELLED, "cancelled")
                             : run_step(lane, &steps[i], &lane->layers[i], at_a_time);
        lane->first_sample = 0;
    }
    for (size_t i = 0; i < samples; i++)
        lane->most_nats = DK_MAX(lane->most_nats, lane->nats[i]);
    return status;
}

dk_status dk_lane_complain(const dk_lane *lane) {
    return lane->complaint ? dk_fail(DK_ERR_INPUT, "%s", lane->complaint) : DK_OK;
}
