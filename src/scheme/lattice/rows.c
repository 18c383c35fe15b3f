#include "scheme/lattice/rows.h"

#include <string.h>

/* Narrow bands pass several at a time, to fill the strips: up to so many elements. */
#define MOST_ELEMENTS ((size_t)48 << 10)

/* The channels of a strip whose errors are drawn at a time, and so stay in the nearest cache. */
#define DRAWN_CHANNELS ((size_t)256)
#define ERROR_ROOM (DK_STRIP_PIXELS * DRAWN_CHANNELS + DK_ERROR_LINE)

typedef struct dk_tile_row {
    const char *from; /* in masking, the input's whole row */
    char *to;
    const int32_t *pads; /* of its plane */
    size_t cell;         /* of its first pixel, in the window */

    /* In masking. */
    const int32_t *sources;
    float scale;
    bool blank; /* zeros take the place of `from` */
} tile_row;

static void find_sources(const dk_tile_axis *axis, int32_t *sources) {
    for (size_t tile = 0; tile < axis->tiles; tile++)
        for (size_t x = 0; x < axis->pixels;) {
            const dk_pixel_run run = dk_axis_run(axis, tile, x);
            for (size_t i = 0; i < run.pixels; i++, x++)
                *sources++ = run.source < 0 ? -1 : (int32_t)((size_t)run.source + i);
        }
}

dk_status dk_tile_rows_open(dk_tile_rows *rows, dk_blinder *blinder, const dk_round *round,
                            dk_side side) {
    const dk_tiling *t = &((const dk_table *)round->layer->state)->tiling;
    const dk_tally tally = dk_freivalds_tally(round->layer->freivalds, &t->sent, side);
    const bool masking = side == DK_INPUTS;
    const size_t length = tally.pixels * tally.channels;
    const size_t bands = DK_MIN(DK_MAX(MOST_ELEMENTS / (t->x.tiles * length), 1),
                                DK_MIN(DK_STRIP_PIXELS, t->group_bands));
    const size_t integers = masking ? tally.channels : bands * t->x.tiles * length;
    const size_t bytes[] = {
        dk_round_up(integers * sizeof *rows->integers, DK_ALIGNMENT),
        ERROR_ROOM * sizeof *rows->errors, bands * t->x.tiles * sizeof *rows->rows,
        tally.pixels * sizeof *rows->columns, t->x.tiles * t->x.pixels * sizeof *rows->sources};
    char *at = dk_scratch_get(&blinder->rows, bytes[0] + bytes[1] + bytes[2] + bytes[3] + bytes[4]);
    if (!at)
        return dk_fail_memory();
    *rows = (dk_tile_rows){.round = round,
                           .tiling = t,
                           .side = side,
                           .bands_at_a_time = bands,
                           .length = length,
                           .integers = (int32_t *)at,
                           .kernels = DK_SIMD_PICK(dk_strip_kernels),
                           .noise = blinder->noise};
    rows->errors = (int16_t *)(at += bytes[0]);
    rows->rows = (tile_row *)(at += bytes[1]);
    rows->columns = (dk_column *)(at += bytes[2]);
    rows->sources = (int32_t *)(at + bytes[3]);
    /* Each pixel of a folded row has its own part of the balance. */
    dk_sort_columns(&tally, masking ? t->x.phases : 1, t->folded, rows->columns);
    if (masking) {
        memset(rows->integers, 0, bytes[0]);
        find_sources(&t->x, rows->sources);
    }
    return DK_OK;
}

/* The row is blank in the padding, and for an item that is not finite. */
static tile_row input_row(const dk_tile_rows *r, size_t band, size_t across, size_t y) {
    const dk_tiling *t = r->tiling;
    const size_t input = band / t->y.tiles, tile = band * t->x.tiles + across;
    const ptrdiff_t source = dk_axis_run(&t->y, band % t->y.tiles, y).source;
    const size_t cell = dk_tile_coefficient(t, tile) + y / t->y.phases * t->x.cells;
    const float *values = r->round->clear[input].values;
    uint32_t *share = r->round->shares->request;
    return (tile_row){.from = (const char *)(values + (size_t)DK_MAX(source, 0) *
                                                          dk_input_row(&r->round->layer->conv)),
                      .to = (char *)(share + (tile * t->y.pixels + y) * r->length),
                      .pads = r->window.pads + y % t->y.phases * r->window.plane_stride,
                      .cell = cell % dk_window_cells(&r->window),
                      .sources = r->sources + across * t->x.pixels,
                      .scale = r->round->scales[input],
                      .blank = source < 0 || !(r->round->scales[input] > 0)};
}

static tile_row output_row(const dk_tile_rows *r, size_t band, size_t across, size_t y) {
    const dk_tiling *t = r->tiling;
    const size_t tile = band * t->x.tiles + across;
    const size_t cell = dk_tile_coefficient(t, tile) + y * t->x.cells;
    const uint32_t *reply = r->round->shares->reply;
    return (tile_row){.from = (const char *)(reply + (tile * t->y.outputs + y) * r->length),
                      .pads = r->window.pads,
                      .cell = cell % dk_window_cells(&r->window)};
}

static tile_row row_of(const dk_tile_rows *r, size_t band, size_t across, size_t y) {
    return r->side == DK_INPUTS ? input_row(r, band, across, y) : output_row(r, band, across, y);
}

/* Each element, padding included, takes its own error. Drawing them needs no memory, so it fetches
 * as much of the next rows as has passed of these. */
static dk_status mask_strip(dk_tile_rows *r, const dk_strip *strip) {
    for (size_t first = 0; first < strip->channels; first += DRAWN_CHANNELS) {
        const size_t end = DK_MIN(first + DRAWN_CHANNELS, strip->channels);
        const tile_row *row = r->rows + r->passed / r->length;
        const size_t left = (size_t)DK_MAX(*row->sources, 0) * strip->channels;
        r->sampler.ahead = dk_address_at(
            row->from, r->ahead + (ptrdiff_t)((left + r->passed % r->length) * sizeof(float)));
        r->passed += strip->count * (end - first);
        DK_TRY(dk_draw_errors(&r->sampler, r->noise, r->errors, strip->count * (end - first)));
        r->kernels->mask(strip, first, end, r->errors);
    }
    return DK_OK;
}

static dk_status empty_strip(dk_tile_rows *r, dk_strip *strip) {
    if (r->side == DK_INPUTS)
        DK_TRY(mask_strip(r, strip));
    else
        r->kernels->unmask(strip);
    strip->count = 0;
    return DK_OK;
}

/* The columns of one kind, in each of `count` rows. */
static dk_status pass_kind(dk_tile_rows *r, dk_strip *strip, const dk_tally *tally,
                           size_t first_input, size_t count, const dk_column *kind) {
    const size_t bytes = tally->channels * sizeof(uint32_t), cells = dk_window_cells(&r->window);
    const dk_pad_strides strides = r->window.strides;
    const dk_column *end = r->columns + kind->kind_end;
    const char *zeros = (const char *)r->integers;
    /* After the last kind comes the first, in the next rows. */
    strip->ahead = end < r->columns + tally->pixels ? (ptrdiff_t)bytes
                                                    : r->ahead - (ptrdiff_t)(kind->x * bytes);
    for (size_t i = 0; i < count; i++) {
        const tile_row row = r->rows[i];
        const int32_t *challenges = dk_tally_challenges(tally, first_input + i);
        for (const dk_column *c = kind; c < end; c++) {
            const ptrdiff_t source = row.sources ? row.sources[c->x] : (ptrdiff_t)c->x;
            const size_t cell = row.cell + c->cell;
            strip->pixels[strip->count++] = (dk_strip_pixel){
                .from = row.blank || source < 0 ? zeros : row.from + (size_t)source * bytes,
                .to = row.to + c->x * bytes,
                .pads = row.pads + (cell < cells ? cell : cell - cells) * strides.cell +
                        c->phase * strides.phase,
                .challenges = challenges ? challenges + (size_t)c->first_entry * DK_CHECKS : NULL,
                .scale = row.scale};
            if (strip->count == DK_STRIP_PIXELS)
                DK_TRY(empty_strip(r, strip));
        }
    }
    return strip->count ? empty_strip(r, strip) : DK_OK;
}

dk_status dk_tile_rows_pass(dk_tile_rows *rows, const dk_tally *tally, size_t first_input,
                            dk_stretch now, dk_stretch next) {
    const dk_tiling *t = rows->tiling;
    const float *balance = rows->round->layer->balance;
    size_t count = 0;
    for (size_t band = now.first; band < now.end; band++)
        for (size_t across = 0; across < t->x.tiles; across++, count++) {
            rows->rows[count] = row_of(rows, band, across, now.y);
            if (rows->side == DK_OUTPUTS)
                rows->rows[count].to = (char *)(rows->integers + count * rows->length);
        }
    rows->ahead = (ptrdiff_t)((uintptr_t)row_of(rows, next.first, 0, next.y).from -
                              (uintptr_t)rows->rows->from);
    rows->passed = 0;
    dk_strip strip; /* its pixels are many, and are set as they come */
    strip.count = 0;
    strip.channels = tally->channels;
    strip.bundle_stride = rows->window.strides.bundle;
    strip.cell_stride = tally->period > 1 ? 0 : rows->window.strides.cell;
    strip.sums = tally->sums;
    strip.streamed = tally->channels % DK_CHECK_BLOCK == 0 && dk_starts_a_line(rows->rows->to);
    for (const dk_column *kind = rows->columns; kind < rows->columns + tally->pixels;
         kind = rows->columns + kind->kind_end) {
        strip.entries = kind->entries;
        strip.slots = kind->entries ? tally->slots + kind->first_entry : NULL;
        strip.balance = balance && t->folded ? balance + kind->x * tally->channels : balance;
        DK_TRY(pass_kind(rows, &strip, tally, first_input, count, kind));
    }
    return DK_OK;
}
