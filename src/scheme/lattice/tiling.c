#include "scheme/lattice/tiling.h"

#include <math.h>
#include <string.h>

/* Nanoseconds on a typical core, in the units of dk_masking_nanoseconds. */
#define COEFFICIENT 0.7 /* of a pad, and for each term of a module: */
#define TERM 0.27
#define TABLE_NUMBER 0.5 /* read from memory, once for so many cells: */
#define TABLE_CELLS 2048
#define BLINDED_INPUT 2.2
#define UNBLINDED_OUTPUT 1.5
#define TILE_ROW 200.0

/* Pads wait in the cache until their band has passed. */
#define CACHED_PAD_BYTES 16e6
#define SPILLED_PAD 0.4

/* What tiles are chosen for, unless samples are isolated. */
#define MANY_ROWS 2048
#define FEW_ROWS 512
#define LONGEST_STOCKED_ROW 16384

/* Enough cells to repay what each row of a check costs at its end. */
#define GROUP_CELLS 2048
#define GROUP_CELLS_WITHOUT_HALO 256

static size_t reach_of(const dk_tile_axis *axis) {
    return (size_t)(axis->kernel - 1) * (size_t)axis->dilation + 1;
}

static bool can_have_halo(const dk_tile_axis *axis) {
    return reach_of(axis) > (size_t)axis->stride;
}

/* Into tiles of at most `most` outputs, as even as can be. */
static dk_tile_axis cut(dk_tile_axis axis, bool gathered, size_t outputs, size_t most) {
    axis.gathered = gathered;
    axis.tiles = dk_divide_up(outputs, most);
    axis.outputs = dk_divide_up(outputs, axis.tiles);
    axis.phases = (size_t)(gathered ? axis.kernel : axis.stride);
    axis.pixels = (axis.outputs - 1) * axis.phases + (gathered ? axis.phases : reach_of(&axis));
    axis.cells = dk_divide_up(axis.pixels, axis.phases);
    return axis;
}

/* A size past the limit stays past it, for dk_conv_validate. */
static int clamped(size_t size) {
    return (int)DK_MIN(size, INT32_MAX);
}

static dk_tiling assemble(const dk_conv *conv, const dk_ring *ring, dk_tile_axis y,
                          dk_tile_axis x) {
    dk_tiling t = {.ring = ring, .sent = *conv, .y = y, .x = x, .group_bands = 1};
    t.sent.window = (dk_window){.in_h = clamped(y.pixels),
                                .in_w = clamped(x.pixels),
                                .out_h = (int)y.outputs,
                                .out_w = (int)x.outputs,
                                .kernel_h = y.kernel,
                                .kernel_w = x.kernel,
                                .stride_h = (int)y.phases,
                                .stride_w = (int)x.phases,
                                .dilation_h = y.gathered ? 1 : y.dilation,
                                .dilation_w = x.gathered ? 1 : x.dilation};
    const bool halo = !y.gathered || !x.gathered;
    t.per_block = halo ? ring->degree / dk_tile_cells(&t) : 0;
    /* An item's rows must come from the top down. */
    if (y.tiles == 1 || y.outputs == 1)
        t.group_bands = DK_MAX(1, (halo ? GROUP_CELLS : GROUP_CELLS_WITHOUT_HALO) /
                                      (x.tiles * dk_tile_cells(&t)));
    return t;
}

double dk_tiling_nanoseconds(const dk_tiling *t, size_t items) {
    const size_t tiles = items * dk_item_tiles(t);
    const double lanes =
        (double)(dk_bundles(dk_input_lanes(t)) + dk_bundles(dk_output_lanes(t))) * DK_BUNDLE;
    const double block = lanes * (double)t->ring->degree;
    const double band_bytes = block * (double)dk_tiling_blocks(t, t->x.tiles) * 2;
    const double pad = COEFFICIENT + TERM * (double)t->ring->rank +
                       (band_bytes > CACHED_PAD_BYTES ? SPILLED_PAD : 0);
    const double tile = (double)t->y.pixels * (double)t->x.pixels * t->sent.in_c * BLINDED_INPUT +
                        (double)dk_conv_outputs(&t->sent) * UNBLINDED_OUTPUT +
                        (double)(t->y.pixels + t->y.outputs) / 2 * TILE_ROW;
    const size_t blocks = dk_tiling_blocks(t, tiles);
    const size_t reads = dk_divide_up(blocks * t->ring->degree, TABLE_CELLS) * t->ring->rank;
    return block * ((double)blocks * pad + (double)reads * TABLE_NUMBER) + (double)tiles * tile;
}

typedef struct search {
    const dk_conv *conv;
    dk_tile_axis y, x;
    size_t items;
    dk_tiling best;
    double least;
} search;

static void consider(search *s, dk_tiling t) {
    const double cost = dk_tiling_nanoseconds(&t, s->items);
    if (cost < s->least) {
        s->least = cost;
        s->best = t;
    }
}

static void consider_halos(search *s, const dk_ring *ring, bool gather_y, bool gather_x) {
    const size_t height = (size_t)s->conv->window.out_h, width = (size_t)s->conv->window.out_w;
    if ((!gather_y && !can_have_halo(&s->y)) || (!gather_x && !can_have_halo(&s->x)))
        return;
    for (size_t across = DK_MIN(width, ring->degree); across > 0;) {
        const dk_tile_axis x = cut(s->x, gather_x, width, across);
        for (size_t down = DK_MIN(height, ring->degree / x.cells); down > 0;) {
            const dk_tile_axis y = cut(s->y, gather_y, height, down);
            if (y.cells * x.cells <= ring->degree)
                consider(s, assemble(s->conv, ring, y, x));
            down = y.outputs - 1;
        }
        across = x.outputs - 1;
    }
}

static void consider_folds(search *s, const dk_ring *ring) {
    for (int pixels = 2; (size_t)pixels <= ring->degree; pixels++) {
        if (s->conv->in_c % (pixels * DK_BUNDLE))
            continue;
        dk_conv conv = *s->conv;
        conv.in_c /= pixels;
        const dk_tile_axis x = {.kernel = pixels, .stride = 1, .dilation = 1, .size = pixels};
        dk_tiling t = assemble(&conv, ring, cut(s->y, true, 1, 1), cut(x, false, 1, 1));
        t.folded = true;
        consider(s, t);
    }
}

static size_t usual_items(const dk_policy *policy, size_t positions) {
    if (policy->call_items)
        return policy->call_items;
    if (policy->isolate || (policy->streamed && policy->rows != DK_ROWS_ONE))
        return 1;
    if (positions > 1 || policy->rows == DK_ROWS_ONE)
        return DK_USUAL_BATCH;
    return policy->rows == DK_ROWS_FEW ? FEW_ROWS : MANY_ROWS;
}

/* Each input channel has a polynomial in the basis, so a lone row that is very long is folded. */
static bool keeps_a_stock(const dk_policy *policy, const dk_conv *conv) {
    return policy->one_owner && !policy->isolate && !policy->training &&
           (policy->rows == DK_ROWS_FEW ||
            (policy->rows == DK_ROWS_ONE && conv->in_c <= LONGEST_STOCKED_ROW));
}

dk_tiling dk_tiling_for(const dk_policy *policy, const dk_conv *conv) {
    const dk_window *w = &conv->window;
    const size_t positions = (size_t)w->out_h * (size_t)w->out_w;
    search s = {
        .conv = conv,
        .y = {w->kernel_h, w->stride_h, w->dilation_h, w->pad_top, w->in_h, false, 0, 0, 0, 0, 0},
        .x = {w->kernel_w, w->stride_w, w->dilation_w, w->pad_left, w->in_w, false, 0, 0, 0, 0, 0},
        .items = usual_items(policy, positions),
        .least = INFINITY};
    const dk_conv matrix = dk_conv_dense(conv->in_c, conv->out_c);
    const bool is_matrix = memcmp(conv, &matrix, sizeof matrix) == 0;
    if (is_matrix && keeps_a_stock(policy, conv)) {
        dk_tiling rows = assemble(conv, &dk_rings[DK_RING_COUNT - 1], cut(s.y, true, 1, 1),
                                  cut(s.x, true, 1, 1));
        rows.stocked = true;
        return rows;
    }
    /* The short rings are only for items that would leave the long one partly empty. */
    const size_t rings = positions >= DK_MOST_DEGREE ? 1 : DK_RING_COUNT;
    for (const dk_ring *ring = dk_rings; ring < dk_rings + rings; ring++) {
        consider(&s, assemble(conv, ring, cut(s.y, true, (size_t)w->out_h, 1),
                              cut(s.x, true, (size_t)w->out_w, (size_t)w->out_w)));
        consider_halos(&s, ring, false, false);
        consider_halos(&s, ring, true, false);
        consider_halos(&s, ring, false, true);
        if (policy->rows == DK_ROWS_ONE && is_matrix)
            consider_folds(&s, ring);
    }
    return s.best;
}

dk_pixel_run dk_axis_run(const dk_tile_axis *axis, size_t tile, size_t pixel) {
    const size_t kernel = (size_t)axis->kernel, stride = (size_t)axis->stride;
    size_t offset = pixel, most = axis->pixels - pixel;
    if (axis->gathered && (kernel != stride || reach_of(axis) != kernel)) {
        offset = pixel / kernel * stride + pixel % kernel * (size_t)axis->dilation;
        most = axis->dilation == 1 ? kernel - pixel % kernel : 1;
    }
    const ptrdiff_t source = (ptrdiff_t)(tile * axis->outputs * stride + offset) - axis->pad;
    if (source >= axis->size)
        return (dk_pixel_run){-1, most};
    return (dk_pixel_run){source,
                          DK_MIN(most, (size_t)(source < 0 ? -source : axis->size - source))};
}
