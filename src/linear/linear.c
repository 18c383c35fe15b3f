#include "linear/linear.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "linear/recompute.h"
#include "ops/window.h"

/* With a scale outside these, finishing a result could underflow or overflow on the way. */
#define LEAST_SCALE 0x1p-120F
#define MOST_SCALE 0x1p96F

static size_t rows_in_a_tile(const dk_linear *linear) {
    return linear->tile_rows ? linear->tile_rows : (size_t)linear->conv.out_c;
}

static dk_status make_tiles(dk_linear *linear, dk_linear_setup *setup) {
    const size_t count = dk_divide_up((size_t)linear->conv.out_c, rows_in_a_tile(linear));
    linear->tiles = calloc(count, sizeof *linear->tiles);
    linear->options = setup->options;
    linear->unscale = dk_alloc((size_t)linear->conv.out_c, sizeof(float));
    linear->weight_sums = dk_alloc((size_t)linear->conv.out_c, sizeof(float));
    linear->noticed = calloc(1, sizeof *linear->noticed);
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
    return is_balanced(policy) ? dk_balance_make(&linear->norms, &linear->conv, &linear->balance)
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

double dk_linear_tolerance(const dk_linear *linear) {
    double loosest = 0;
    for (size_t i = 0; i < linear->tile_count; i++)
        loosest = DK_MAX(loosest, dk_blind_layer_tolerance(&linear->tiles[i].blind));
    return loosest;
}

void dk_linear_scratch_release(dk_linear_scratch *scratch) {
    dk_scratch *all[] = {&scratch->items, &scratch->rows,    &scratch->scale,
                         &scratch->row,   &scratch->product, &scratch->forecast};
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

/* One call, while its results arrive. */
typedef struct run {
    dk_finisher finisher;
    dk_forecast forecast;
    bool spoilt; /* whatever the results turn out to be */
    const dk_offloaded *tile;
    /* A layer in tiles collects each item's pixel here, and finishes it after the last tile. */
    uint32_t *product;
    dk_result_row *rows;
} run;

static void finish(void *user, const dk_result_row *row) {
    run *r = user;
    if (r->spoilt)
        return;
    dk_finish_row(&r->finisher, row->of->index, row->y, row->values, row->unscale);
    dk_forecast_row(&r->forecast, row);
}

static void collect(void *user, const dk_result_row *row) {
    const run *r = user;
    uint32_t *pixel = r->product + row->of->index * r->finisher.recipe.channels;
    memcpy(pixel + r->tile->first_row, row->values,
           (size_t)r->tile->blind.conv.out_c * sizeof *pixel);
    r->rows[row->of->index] = *row;
    r->rows[row->of->index].values = pixel;
}

/* Returns false if a scale is out of range. */
static bool join_scales(const float *given, const float *unscale, size_t count, float *scale) {
    bool in_range = true;
    for (size_t o = 0; o < count; o++) {
        scale[o] = given[o] * unscale[o];
        in_range &= given[o] == 0 || unscale[o] == 0 ||
                    (fabsf(scale[o]) >= LEAST_SCALE && fabsf(scale[o]) <= MOST_SCALE &&
                     unscale[o] >= LEAST_SCALE);
    }
    return in_range;
}

static dk_status begin(run *r, const dk_linear *linear, const dk_linear_call *call,
                       dk_linear_scratch *scratch) {
    const dk_blind_layer *blind = &linear->tiles->blind;
    const size_t channels = (size_t)linear->conv.out_c;
    float *scale = dk_scratch_get(&scratch->scale, channels * sizeof *scale);
    float *row =
        dk_scratch_get(&scratch->row, (size_t)linear->conv.window.out_w * channels * sizeof *row);
    const size_t collected = linear->tile_count > 1 ? call->items : 0;
    r->product = dk_scratch_get(&scratch->product, collected * channels * sizeof *r->product);
    r->rows = dk_scratch_get(&scratch->rows, collected * sizeof *r->rows);
    if (!scale || !row || !r->product || !r->rows)
        return dk_fail_memory();
    r->spoilt = !join_scales(call->finishing.scale, linear->unscale, channels, scale) ||
                call->distrusted || dk_sums_are_too_long(blind->policy.scheme, &linear->conv);
    dk_finishing finishing = call->finishing;
    finishing.scale = scale;
    r->finisher =
        dk_finisher_make(&linear->conv, &finishing, blind->numbers != DK_NUMBERS_FLOAT, row);
    const dk_rounded_layer rounded = {&blind->policy,   linear->balance, linear->weight_sums,
                                      call->importance, call->last,      linear->is_gradient};
    return dk_forecast_begin(&r->forecast, &rounded, &r->finisher, call->items,
                             call->items_per_sample, &scratch->forecast);
}

void dk_linear_notice_recomputing(const dk_linear *linear) {
    if (!linear->options->imprecise_fails && !atomic_exchange(linear->noticed, true))
        dk_notify(linear->options,
                  "rounding would spoil some results of %s, so the trusted side recomputes them; "
                  "if that is frequent, --keep %s saves the traffic",
                  linear->name, linear->name);
}

static dk_status mend(run *r, const dk_linear *linear, const dk_linear_call *call,
                      dk_traffic *traffic) {
    if (r->spoilt)
        dk_forecast_spoil_all(&r->forecast);
    size_t recomputed = 0;
    bool any = false;
    for (size_t i = 0; i < dk_divide_up(call->items, call->items_per_sample); i++) {
        bool marked = false;
        const dk_sample_precision precision = dk_forecast_settle(&r->forecast, i, &marked);
        recomputed += precision.recomputed;
        any |= marked;
        if (call->precision)
            call->precision[i] = precision;
    }
    traffic->positions += call->items * dk_conv_pixels(&linear->conv);
    traffic->recomputed += recomputed;
    if (recomputed && !call->distrusted)
        dk_linear_notice_recomputing(linear);
    return any ? dk_recompute(linear, call, r->forecast.marks) : DK_OK;
}

dk_status dk_linear_run(const dk_linear *linear, const dk_linear_call *call,
                        dk_offloader *offloader, dk_linear_scratch *scratch) {
    run r = {.tile = linear->tiles};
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
    return mend(&r, linear, call, &offloader->traffic);
}

dk_status dk_linear_run_in_floats(const dk_linear *linear, const dk_linear_call *call,
                                  dk_linear_scratch *scratch) {
    const size_t positions = call->items * dk_conv_pixels(&linear->conv);
    uint8_t *marks = dk_scratch_get(&scratch->forecast, positions);
    return marks ? dk_recompute(linear, call, memset(marks, DK_MARK_SPOILT, positions))
                 : dk_fail_memory();
}
