#include "linear/linear.h"

#include <string.h>

#include "base/memory.h"

static size_t rows_in_a_tile(const dk_linear *linear) {
    return linear->tile_rows ? linear->tile_rows : (size_t)linear->conv.out_c;
}

static dk_status make_tiles(dk_linear *linear, dk_linear_setup *setup) {
    const size_t count = dk_divide_up((size_t)linear->conv.out_c, rows_in_a_tile(linear));
    linear->tiles = calloc(count, sizeof *linear->tiles);
    if (!linear->tiles)
        return dk_fail_memory();
    for (; linear->tile_count < count; linear->tile_count++) {
        while (setup->taken_handles && setup->taken_handles[setup->next_handle])
            setup->next_handle++;
        const size_t first = linear->tile_count * rows_in_a_tile(linear);
        linear->tiles[linear->tile_count] = (dk_offloaded){
            .name = linear->name,
            .weights =
                linear->weights ? linear->weights + first * dk_conv_terms(&linear->conv) : NULL,
            .node = linear->node,
            .first_row = first,
            .offer.handle = setup->next_handle++,
            .version = setup->version};
    }
    return DK_OK;
}

dk_status dk_linear_prepare(dk_linear *linear, dk_linear_setup *setup) {
    if (!linear->tiles)
        DK_TRY(make_tiles(linear, setup));
    for (size_t i = 0; i < linear->tile_count; i++) {
        dk_offloaded *tile = &linear->tiles[i];
        dk_conv conv = linear->conv;
        conv.out_c = (int)DK_MIN(rows_in_a_tile(linear), (size_t)conv.out_c - tile->first_row);
        DK_TRY(dk_offloaded_init(tile, setup->offloader, setup->policy, tile->offer.handle, &conv,
                                 setup->shared));
    }
    return DK_OK;
}

void dk_linear_release(dk_linear *linear) {
    for (size_t i = 0; i < linear->tile_count; i++)
        dk_offloaded_release(&linear->tiles[i]);
    free(linear->tiles);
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
    dk_scratch *all[] = {&scratch->items, &scratch->unscales, &scratch->scale, &scratch->row,
                         &scratch->product};
    for (size_t i = 0; i < DK_COUNT(all); i++)
        dk_scratch_release(all[i]);
}

const dk_clear *dk_linear_measure(const dk_linear *linear, const dk_linear_call *call,
                                  dk_linear_scratch *scratch) {
    const dk_blind_kernels *kernels = dk_blind_kernels_pick();
    const size_t elements = dk_conv_inputs(&linear->conv), channels = (size_t)linear->conv.in_c;
    dk_clear *items = dk_scratch_get(&scratch->items, call->items * sizeof *items);
    for (size_t i = 0; items && i < call->items; i++) {
        const size_t place = call->input_items ? i % call->input_items : i;
        items[i] = (dk_clear){.values = call->input + place * elements, .index = i};
        if (call->extents)
            items[i].extent = call->extents[i];
        else
            kernels->measure(items[i].values, elements / channels, channels, NULL,
                             &items[i].extent);
    }
    return items;
}

/* One call, while its results arrive. */
typedef struct run {
    dk_finisher finisher;
    const dk_offloaded *tile;
    /* A layer in tiles collects each item's pixel here, and finishes it after the last tile. */
    uint32_t *product;
    float *unscales;
} run;

static void finish(void *user, const dk_result_row *row) {
    const run *r = user;
    dk_finish_row(&r->finisher, row->of->index, row->y, row->values, row->unscale);
}

static void collect(void *user, const dk_result_row *row) {
    const run *r = user;
    memcpy(r->product + row->of->index * r->finisher.recipe.channels + r->tile->first_row,
           row->values, (size_t)r->tile->blind.conv.out_c * sizeof *r->product);
    r->unscales[row->of->index] = row->unscale;
}

static dk_status begin(run *r, const dk_linear *linear, const dk_linear_call *call,
                       dk_linear_scratch *scratch) {
    const size_t channels = (size_t)linear->conv.out_c;
    float *scale = dk_scratch_get(&scratch->scale, channels * sizeof *scale);
    float *row =
        dk_scratch_get(&scratch->row, (size_t)linear->conv.window.out_w * channels * sizeof *row);
    const size_t collected = linear->tile_count > 1 ? call->items : 0;
    r->product = dk_scratch_get(&scratch->product, collected * channels * sizeof *r->product);
    r->unscales = dk_scratch_get(&scratch->unscales, collected * sizeof *r->unscales);
    if (!scale || !row || !r->product || !r->unscales)
        return dk_fail_memory();
    for (const dk_offloaded *tile = linear->tiles; tile < linear->tiles + linear->tile_count;
         tile++)
        for (size_t o = 0, at = tile->first_row; o < (size_t)tile->blind.conv.out_c; o++, at++)
            scale[at] = call->finishing.scale[at] * tile->blind.unscale[o];
    dk_finishing finishing = call->finishing;
    finishing.scale = scale;
    r->finisher = dk_finisher_make(&linear->conv, &finishing,
                                   linear->tiles->blind.numbers != DK_NUMBERS_FLOAT, row);
    return DK_OK;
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
        dk_finish_row(&r.finisher, i, 0, r.product + i * r.finisher.recipe.channels, r.unscales[i]);
    dk_end_streaming();
    return DK_OK;
}
