#include "linear/linear.h"

#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "linear/recompute.h"
#include "ops/window.h"

static size_t rows_in_a_tile(const dk_linear *linear) {
    return linear->tile_rows ? linear->tile_rows : (size_t)linear->conv.out_c;
}

static dk_status make_tiles(dk_linear *linear, dk_linear_setup *setup) {
    const size_t count = dk_divide_up((size_t)linear->conv.out_c, rows_in_a_tile(linear));
    linear->tiles = calloc(count, sizeof *linear->tiles);
    linear->options = setup->options;
    linear->unscale = dk_alloc((size_t)linear->conv.out_c, sizeof(float));
    linear->weight_sums = dk_alloc((size_t)linear->conv.out_c, sizeof(float));
    linear->noticed = calloc(linear->siblings + 1, sizeof *linear->noticed);
    if (!linear->tiles || !linear->unscale || !linear->weight_sums || !linear->noticed)
        return dk_fail_memory();
    for (; linear->tile_count < count; linear->tile_count++) {
        while (setup->taken_handles && setup->taken_handles[setup->next_handle])
            setup->next_handle++;
        const size_t first = linear->tile_count * rows_in_a_tile(linear);
        linear->tiles[linear->tile_count] = (dk_offloaded){.name = linear->name,
                                                           .node = linear->node,
                                                           .first_row = first,
                                                           .offer.handle = setup->next_handle++,
                                                           .version = setup->version};
    }
    return DK_OK;
}

static size_t rows_of(const dk_linear *linear, const dk_offloaded *tile) {
    return DK_MIN(rows_in_a_tile(linear), (size_t)linear->conv.out_c - tile->first_row);
}

/* Under a scheme without masks nothing is rounded. Weight gradients in floats reuse the shares of
 * the forward pass, which must then hold the inputs as they are. */
static bool is_balanced(const dk_policy *policy) {
    return policy->scheme->masking != DK_MASKING_NONE &&
           !(policy->training && policy->scheme->gradients == DK_GRADIENTS_FLOAT);
}

/* Leaves the last tile's weights in `weights`, so that a layer of one tile is read once. */
static dk_status weigh(dk_linear *linear, const dk_policy *policy, const float **weights,
                       float **copy) {
    DK_IN_PHASE(DK_PHASE_WEIGHTS);
    for (const dk_offloaded *tile = linear->tiles; tile < linear->tiles + linear->tile_count;
         tile++) {
        free(*copy);
        *copy = NULL;
        DK_TRY(
            dk_linear_read_weights(linear, tile->first_row, rows_of(linear, tile), weights, copy));
        DK_TRY(dk_weight_norms_add(&linear->norms, &linear->conv, tile->first_row,
                                   rows_of(linear, tile), *weights));
    }
    free(linear->balance);
    linear->balance = NULL;
    return is_balanced(policy)
               ? dk_balance_make(&linear->norms, &linear->conv, linear->source, &linear->balance)
               : DK_OK;
}

static dk_status prepare_tile(dk_linear *linear, dk_offloaded *tile, const dk_linear_setup *setup,
                              const float *weights) {
    dk_conv conv = linear->conv;
    conv.out_c = (int)rows_of(linear, tile);
    tile->balance = linear->balance;
    tile->weights = weights;
    const dk_status status = dk_offloaded_init(tile, setup->offloader, setup->policy,
                                               tile->offer.handle, &conv, setup->shared);
    tile->weights = linear->weights ? weights : NULL;
    DK_TRY(status);
    const size_t bytes = (size_t)conv.out_c * sizeof(float);
    memcpy(linear->unscale + tile->first_row, tile->blind.unscale, bytes);
    memcpy(linear->weight_sums + tile->first_row, tile->blind.weight_sums, bytes);
    return DK_OK;
}

dk_status dk_linear_prepare(dk_linear *linear, dk_linear_setup *setup) {
    if (!linear->tiles)
        DK_TRY(make_tiles(linear, setup));
    dk_float_weights_free(linear->floats);
    linear->floats = NULL;
    if (!setup->options->trusted_memory)
        DK_TRY(dk_float_weights_new(&linear->floats));
    const float *weights = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(weigh(linear, setup->policy, &weights, &copy));
    for (dk_offloaded *tile = linear->tiles; tile < linear->tiles + linear->tile_count; tile++) {
        if (linear->tile_count > 1) {
            free(copy);
            copy = NULL;
            DK_TRY(dk_linear_read_weights(linear, tile->first_row, rows_of(linear, tile), &weights,
                                          &copy));
        }
        DK_TRY(prepare_tile(linear, tile, setup, weights));
    }
    return DK_OK;
}

void dk_linear_release(dk_linear *linear) {
    for (size_t i = 0; i < linear->tile_count; i++)
        dk_offloaded_release(&linear->tiles[i]);
    free(linear->tiles);
    dk_weight_norms_release(&linear->norms);
    free(linear->balance);
    free(linear->unscale);
    free(linear->weight_sums);
    dk_float_weights_free(linear->floats);
    free(linear->noticed);
    *linear = (dk_linear){0};
}

void dk_linear_attach(dk_linear *linear, const dk_node *node) {
    linear->name = node->name;
    linear->node = node;
    for (size_t i = 0; i < linear->tile_count; i++) {
        linear->tiles[i].name = node->name;
        linear->tiles[i].node = node;
    }
}

dk_linear dk_linear_part(const dk_linear *linear, size_t part) {
    dk_linear view = *linear;
    if (!linear->siblings)
        return view;
    size_t first = 0;
    for (; view.part < part; view.part++, view.node++)
        first += (size_t)view.node->linear.conv.out_c;
    view.name = view.node->name;
    view.conv = view.node->linear.conv;
    view.siblings = 0;
    view.norms.rows += first;
    view.unscale += first;
    view.weight_sums += first;
    view.noticed += part;
    return view;
}

double dk_linear_tolerance(const dk_linear *linear) {
    double loosest = 0;
    for (size_t i = 0; i < linear->tile_count; i++)
        loosest = DK_MAX(loosest, dk_blind_layer_tolerance(&linear->tiles[i].blind));
    return loosest;
}

void dk_linear_scratch_release(dk_linear_scratch *scratch) {
    dk_scratch *all[] = {&scratch->items, &scratch->rows, &scratch->scale, &scratch->row,
                         &scratch->product};
    for (size_t i = 0; i < DK_MOST_PARTS; i++)
        dk_scratch_release(&scratch->forecasts[i]);
    for (size_t i = 0; i < DK_COUNT(all); i++)
        dk_scratch_release(all[i]);
}

const dk_clear *dk_linear_measure(const dk_linear *linear, const dk_linear_call *call,
                                  dk_linear_scratch *scratch) {
    const dk_blind_kernels *kernels = dk_blind_kernels_pick();
    const size_t elements = dk_conv_inputs(&linear->conv), channels = (size_t)linear->conv.in_c;
    dk_clear *items = dk_scratch_get(&scratch->items, call->items * sizeof *items);
    for (size_t i = 0; items && i < call->items; i++) {
        items[i] = (dk_clear){.values = dk_linear_input(linear, call, i), .index = i};
        if (call->extents)
            items[i].extent = call->extents[i];
        else
            kernels->measure(items[i].values, elements / channels, channels, linear->balance,
                             &items[i].extent);
    }
    return items;
}

/* One node's channels of a call. */
typedef struct part {
    dk_linear linear;
    size_t first;
    dk_finisher finisher;
    dk_forecast forecast;
    bool spoilt; /* whatever the results turn out to be */
} part;

/* One call, while its results arrive. */
typedef struct run {
    part *parts;
    size_t part_count, channels;
    const dk_offloaded *tile;
    const dk_linear_call *call;
    /* A layer in tiles collects each item's pixel here, and finishes it after the last tile. */
    uint32_t *product;
    dk_result_row *rows;
} run;

static void show_row(const dk_conv *conv, const dk_linear_call *call, size_t item, int y) {
    const size_t width = (size_t)conv->window.out_w, first = (size_t)y * width;
    if (call->watch.see)
        call->watch.see(call->watch.user, call->watch.first_item + item, first, width,
                        call->finishing.output + item * dk_conv_outputs(conv) +
                            first * (size_t)conv->out_c);
}

static dk_status recompute(const dk_linear *linear, const dk_linear_call *call,
                           const uint8_t *marks) {
    DK_TRY(dk_recompute(linear, call, marks));
    for (size_t item = 0; call->watch.see && item < call->items; item++)
        for (int y = 0; y < linear->conv.window.out_h; y++)
            show_row(&linear->conv, call, item, y);
    return DK_OK;
}

/* A row of several parts is one pixel, so each has a slice of it. */
static void finish(void *user, const dk_result_row *whole) {
    const run *r = user;
    for (part *p = r->parts; p < r->parts + r->part_count; p++) {
        if (p->spoilt)
            continue;
        dk_result_row row = *whole;
        row.values = (const uint32_t *)whole->values + p->first;
        dk_finish_row(&p->finisher, row.of->index, row.y, row.values, row.unscale);
        dk_forecast_row(&p->forecast, &row);
        show_row(&p->linear.conv, &r->call[p - r->parts], row.of->index, row.y);
    }
}

static void collect(void *user, const dk_result_row *row) {
    const run *r = user;
    uint32_t *pixel = r->product + row->of->index * r->channels;
    memcpy(pixel + r->tile->first_row, row->values,
           (size_t)r->tile->blind.conv.out_c * sizeof *pixel);
    r->rows[row->of->index] = *row;
    r->rows[row->of->index].values = pixel;
}

/* `scale` and `row` are scratch memory. */
static dk_status begin_part(part *p, const dk_linear_call *call, float *scale, float *row,
                            dk_scratch *forecast) {
    const dk_linear *linear = &p->linear;
    const dk_blind_layer *blind = &linear->tiles->blind;
    p->spoilt = !DK_SIMD_PICK(dk_forecast_kernels)
                     ->join_scales(call->finishing.scale, linear->unscale,
                                   (size_t)linear->conv.out_c, scale) ||
                call->distrusted || dk_sums_are_too_long(blind->policy.scheme, &linear->conv);
    dk_finishing finishing = call->finishing;
    finishing.scale = scale;
    p->finisher =
        dk_finisher_make(&linear->conv, &finishing, blind->numbers != DK_NUMBERS_FLOAT, row);
    const dk_rounded_layer rounded = {&blind->policy,   linear->balance, linear->weight_sums,
                                      call->importance, call->last,      linear->is_gradient};
    return dk_forecast_begin(&p->forecast, &rounded, &p->finisher, call->items,
                             call->items_per_sample, forecast);
}

static dk_status begin(run *r, const dk_linear *linear, const dk_linear_call *call,
                       dk_linear_scratch *scratch) {
    const size_t channels = r->channels;
    float *scale = dk_scratch_get(&scratch->scale, channels * sizeof *scale);
    float *row =
        dk_scratch_get(&scratch->row, (size_t)linear->conv.window.out_w * channels * sizeof *row);
    const size_t collected = linear->tile_count > 1 ? call->items : 0;
    r->product = dk_scratch_get(&scratch->product, collected * channels * sizeof *r->product);
    r->rows = dk_scratch_get(&scratch->rows, collected * sizeof *r->rows);
    if (!scale || !row || !r->product || !r->rows)
        return dk_fail_memory();
    for (size_t i = 0, first = 0; i < r->part_count; i++) {
        part *p = &r->parts[i];
        p->linear = dk_linear_part(linear, i);
        p->first = first;
        DK_TRY(begin_part(p, &call[i], scale + first, row, &scratch->forecasts[i]));
        first += (size_t)p->linear.conv.out_c;
    }
    return DK_OK;
}

void dk_linear_notice_recomputing(const dk_linear *linear) {
    if (!linear->options->imprecise_fails && !atomic_exchange(linear->noticed, true))
        dk_notify(linear->options,
                  "rounding would spoil some results of %s, so the trusted side recomputes them; "
                  "if that is frequent, --keep %s saves the traffic",
                  linear->name, linear->name);
}

static dk_status mend(part *p, const dk_linear_call *call, dk_traffic *traffic) {
    const dk_linear *linear = &p->linear;
    if (p->spoilt)
        dk_forecast_spoil_all(&p->forecast);
    size_t recomputed = 0;
    bool any = false;
    for (size_t i = 0; i < dk_divide_up(call->items, call->items_per_sample); i++) {
        bool marked = false;
        const dk_sample_precision precision = dk_forecast_settle(&p->forecast, i, &marked);
        recomputed += precision.recomputed;
        any |= marked;
        if (call->precision)
            call->precision[i] = precision;
    }
    traffic->positions += call->items * dk_conv_pixels(&linear->conv);
    traffic->recomputed += recomputed;
    if (recomputed && !call->distrusted)
        dk_linear_notice_recomputing(linear);
    return any ? recompute(linear, call, p->forecast.marks) : DK_OK;
}

dk_status dk_linear_run(const dk_linear *linear, const dk_linear_call *call,
                        dk_offloader *offloader, dk_linear_scratch *scratch) {
    part parts[DK_MOST_PARTS];
    run r = {.parts = parts,
             .part_count = linear->siblings + 1,
             .channels = (size_t)linear->conv.out_c,
             .tile = linear->tiles,
             .call = call};
    const bool tiled = linear->tile_count > 1;
    const dk_offload_job job = {.items = dk_linear_measure(linear, call, scratch),
                                .count = call->items,
                                .take = tiled ? collect : finish,
                                .user = &r,
                                .nats = call->nats,
                                .items_per_sample = call->items_per_sample,
                                .kept = call->kept};
    DK_TRY(job.items ? begin(&r, linear, call, scratch) : dk_fail_memory());
    for (; r.tile < linear->tiles + linear->tile_count; r.tile++)
        DK_TRY(dk_offload(offloader, r.tile, &job));
    for (size_t i = 0; tiled && i < call->items; i++)
        finish(&r, &r.rows[i]);
    dk_end_streaming();
    dk_float_weights_count_call(linear->floats);
    for (size_t i = 0; i < r.part_count; i++)
        DK_TRY(mend(&parts[i], &call[i], &offloader->traffic));
    return DK_OK;
}

dk_status dk_linear_run_in_floats(const dk_linear *linear, const dk_linear_call *call,
                                  dk_linear_scratch *scratch) {
    const size_t positions = call->items * dk_conv_pixels(&linear->conv);
    uint8_t *marks = dk_scratch_get(scratch->forecasts, positions);
    if (!marks)
        return dk_fail_memory();
    memset(marks, DK_MARK_SPOILT, positions);
    for (size_t i = 0; i <= linear->siblings; i++) {
        const dk_linear view = dk_linear_part(linear, i);
        DK_TRY(recompute(&view, &call[i], marks));
    }
    return DK_OK;
}

/* A decoder's layer goes on so until the next prompt, and its table need not stay in memory too. */
dk_status dk_linear_run_short(const dk_linear *linear, const dk_linear_call *call,
                              dk_linear_scratch *scratch) {
    const dk_blind_layer *blind = &linear->tiles->blind;
    if (dk_float_weights_hold(linear->floats, call->items_per_sample == 1) &&
        blind->policy.scheme->shelve)
        DK_TRY(blind->policy.scheme->shelve(blind));
    return dk_linear_run_in_floats(linear, call, scratch);
}
