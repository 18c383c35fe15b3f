#include "scheme/lattice/round.h"

#include <string.h>

#include "scheme/lattice/pads.h"
#include "scheme/lattice/sampler.h"
#include "scheme/lattice/stock.h"
#include "scheme/lattice/strip.h"

/* One side of a round, on its way through the groups of bands. Each tile is an input of Freivalds'
 * check, with the errors in it, since two tiles differ even where they overlap. */
typedef struct sweep {
    const dk_blinder *blinder;
    const dk_strip_kernels *kernels;
    const dk_round *round;
    const dk_tiling *tiling;
    size_t bands;
    dk_complex *secrets;    /* these two are in the round's secrets */
    dk_checksum *checksums; /* of each group's inputs */
    dk_pad_window window;
    uint64_t *sums;
    int32_t *integers; /* a row of a band's outputs */

    dk_sampler sampler;
    int16_t *errors;
    const float *zeros;
} sweep;

static dk_status begin(sweep *s, dk_blinder *blinder, dk_round *round, dk_side side) {
    const dk_table *table = round->layer->state;
    const dk_tiling *tiling = &table->tiling;
    const size_t bands = round->inputs * tiling->y.tiles, tiles = bands * tiling->x.tiles;
    const bool stocked = dk_takes_stock(tiling, tiles);
    const size_t points = stocked
                              ? dk_taken_bytes(tiling, tiles) / sizeof(dk_complex)
                              : dk_tiling_blocks(tiling, tiles) * dk_secret_points(tiling->ring);
    const size_t groups = dk_divide_up(bands, tiling->group_bands);
    const size_t row =
        dk_round_up(side == DK_INPUTS ? dk_input_row(&tiling->sent)
                                      : tiling->x.tiles * dk_output_row(&tiling->sent),
                    DK_ERROR_LINE) +
        DK_ERROR_LINE;
    *s = (sweep){
        .blinder = blinder,
        .kernels = DK_SIMD_PICK(dk_strip_kernels),
        .round = round,
        .tiling = tiling,
        .bands = bands,
        .secrets =
            dk_round_secrets(round, points * sizeof(dk_complex) + groups * sizeof(dk_checksum)),
        .sums = dk_scratch_get(&blinder->sums, dk_freivalds_scratch_bytes(round->layer->freivalds)),
        .integers = dk_scratch_get(&blinder->rows, (side == DK_INPUTS ? 2 : 1) * row * 4)};
    if (!s->secrets || !s->sums || !s->integers)
        return dk_fail_memory();
    s->checksums = (dk_checksum *)(s->secrets + points);
    if (side == DK_INPUTS) {
        s->zeros = memset(s->integers, 0, row * sizeof *s->zeros);
        s->errors = (int16_t *)(s->integers + row);
    }
    if (stocked) {
        dk_taken_pads *taken = round->secrets.memory; /* in place of the secrets */
        s->window = dk_taken_window(table, side, tiles, taken);
        return side == DK_INPUTS ? dk_stock_take(blinder, table, tiles, taken) : DK_OK;
    }
    if (side == DK_INPUTS)
        DK_TRY(dk_draw_secrets(blinder, table, dk_tiling_blocks(tiling, tiles), s->secrets));
    return dk_pad_window_open(&s->window, blinder, table, side, s->secrets, tiles);
}

static dk_tally part_of(dk_tally tally, size_t first, size_t pixels) {
    tally.pixels = pixels;
    if (tally.first_entry)
        tally.first_entry += first;
    return tally;
}

/* Where row `y` of a band's tiles is in the input. NULL for padding, and for an item that is not
 * finite. */
static const float *source_row(const sweep *s, size_t band, size_t y) {
    const size_t input = band / s->tiling->y.tiles;
    const ptrdiff_t row = dk_axis_run(&s->tiling->y, band % s->tiling->y.tiles, y).source;
    if (row < 0 || !(s->round->scales[input] > 0))
        return NULL;
    return s->round->clear[input].values + (size_t)row * dk_input_row(&s->round->layer->conv);
}

/* Each element of the row, padding included, takes its own error and its own coefficient. */
static dk_status blind_row(sweep *s, dk_tally tally, size_t first_tile, size_t tile, size_t y) {
    const dk_tiling *t = s->tiling;
    const size_t channels = tally.channels, length = dk_input_row(&t->sent);
    const size_t band = tile / t->x.tiles, phases = t->x.phases;
    const size_t first_cell = dk_tile_coefficient(t, tile) + y / t->y.phases * t->x.cells;
    const float *balance = s->round->layer->balance;
    const float *source = source_row(s, band, y);
    uint32_t *share = (uint32_t *)s->round->shares->request + (tile * t->y.pixels + y) * length;
    const ptrdiff_t left = dk_axis_run(&t->x, tile % t->x.tiles, 0).source;
    s->sampler.ahead = source ? source + (size_t)DK_MAX(left, 0) * channels : NULL;
    DK_TRY(dk_draw_errors(&s->sampler, s->blinder->noise, s->errors, length));
    dk_strip strip = {.input = tile - first_tile,
                      .strides = s->window.strides,
                      .phases = phases,
                      .scale = s->round->scales[band / t->y.tiles]};
    for (size_t x = 0; x < t->x.pixels; x += strip.tally.pixels) {
        const dk_pixel_run run = dk_axis_run(&t->x, tile % t->x.tiles, x);
        size_t cells = 0;
        strip.phase = x % phases;
        strip.pads = dk_pads_at(&s->window, y % t->y.phases, first_cell + x / phases, &cells);
        strip.errors = s->errors + x * channels;
        strip.tally =
            part_of(tally, x, t->folded ? 1 : DK_MIN(run.pixels, cells * phases - strip.phase));
        strip.balance = balance && t->folded ? balance + x * channels : balance;
        strip.from = source && run.source >= 0 ? source + (size_t)run.source * channels : s->zeros;
        strip.to = share + x * channels;
        s->kernels->mask(&strip);
    }
    return DK_OK;
}

static dk_status blind_group(sweep *s, size_t group) {
    const dk_tiling *t = s->tiling;
    const dk_freivalds *check = s->round->layer->freivalds;
    const size_t first = group * t->group_bands * t->x.tiles;
    const size_t end = DK_MIN((group + 1) * t->group_bands, s->bands) * t->x.tiles;
    DK_TRY(dk_pad_window_move(&s->window, first, end));
    s->checksums[group] = (dk_checksum){0};
    for (size_t y = 0; y < t->y.pixels; y++) {
        const dk_tally tally = dk_freivalds_begin_row(check, &t->sent, DK_INPUTS, s->sums);
        for (size_t tile = first; tile < end; tile++)
            DK_TRY(blind_row(s, tally, first, tile, y));
        dk_freivalds_end_row(check, DK_INPUTS, (int)y, &tally, &s->checksums[group]);
    }
    return DK_OK;
}

dk_status dk_lattice_blind(dk_blinder *blinder, dk_round *round) {
    sweep s;
    dk_status status = begin(&s, blinder, round, DK_INPUTS);
    for (size_t group = 0; status == DK_OK && group * s.tiling->group_bands < s.bands; group++)
        status = blind_group(&s, group);
    explicit_bzero(&s.sampler, sizeof s.sampler);
    return status;
}

/* Into the tile's place in the band's row. The group is the tiles [first, end). */
static void unblind_row(const sweep *s, dk_tally tally, size_t first, size_t end, size_t tile,
                        size_t y) {
    const dk_tiling *t = s->tiling;
    const size_t length = dk_output_row(&t->sent), height = t->y.outputs;
    const size_t first_cell = dk_tile_coefficient(t, tile) + y * t->x.cells;
    const uint32_t *reply = s->round->shares->reply;
    const size_t row = tile * height + y;
    const size_t next = tile + 1 < end   ? row + height
                        : y + 1 < height ? first * height + y + 1
                                         : row + 1;
    dk_strip strip = {.input = tile - first, .strides = s->window.strides};
    for (size_t x = 0; x < t->x.outputs; x += strip.tally.pixels) {
        size_t cells = 0;
        strip.pads = dk_pads_at(&s->window, 0, first_cell + x, &cells);
        strip.tally = part_of(tally, x, DK_MIN(t->x.outputs - x, cells));
        strip.from = reply + row * length + x * tally.channels;
        strip.ahead = reply + next * length + x * tally.channels;
        strip.to = s->integers + tile % t->x.tiles * length + x * tally.channels;
        s->kernels->unmask(&strip);
    }
}

/* Tiles may reach past the output. Those results are checked like any other, and dropped. */
static dk_status unblind_group(sweep *s, size_t group, dk_result_fn *take, void *user,
                               bool *passed) {
    const dk_tiling *t = s->tiling;
    const dk_blind_layer *layer = s->round->layer;
    const size_t first = group * t->group_bands, end = DK_MIN(first + t->group_bands, s->bands);
    DK_TRY(dk_pad_window_move(&s->window, first * t->x.tiles, end * t->x.tiles));
    dk_checksum checksum = {0};
    for (size_t y = 0; y < t->y.outputs; y++) {
        const dk_tally tally =
            dk_freivalds_begin_row(layer->freivalds, &t->sent, DK_OUTPUTS, s->sums);
        for (size_t band = first; band < end; band++) {
            for (size_t tile = band * t->x.tiles; tile < (band + 1) * t->x.tiles; tile++)
                unblind_row(s, tally, first * t->x.tiles, end * t->x.tiles, tile, y);
            const size_t row = band % t->y.tiles * t->y.outputs + y;
            if (row < (size_t)layer->conv.window.out_h)
                dk_round_deliver(s->round, band / t->y.tiles, (int)row, s->integers, take, user);
        }
        dk_freivalds_end_row(layer->freivalds, DK_OUTPUTS, (int)y, &tally, &checksum);
    }
    *passed &= memcmp(&checksum, &s->checksums[group], sizeof checksum) == 0;
    return DK_OK;
}

dk_status dk_lattice_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                             bool *passed) {
    sweep s;
    bool all_passed = true;
    DK_TRY(begin(&s, blinder, round, DK_OUTPUTS));
    for (size_t group = 0; group * s.tiling->group_bands < s.bands; group++)
        DK_TRY(unblind_group(&s, group, take, user, &all_passed));
    *passed = all_passed;
    return DK_OK;
}
