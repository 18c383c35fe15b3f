#include "scheme/lattice/round.h"

#include <string.h>

#include "scheme/lattice/rows.h"
#include "scheme/lattice/stock.h"

/* One side of a round, on its way through the groups of bands. Each tile is an input of Freivalds'
 * check, with the errors in it, since two tiles differ even where they overlap. */
typedef struct sweep {
    dk_tile_rows rows;
    size_t bands, groups;
    dk_checksum *checksums; /* of each group's inputs, after the round's secrets */
    uint64_t *sums;
    dk_result_fn *take; /* NULL in masking */
    void *user;
} sweep;

static dk_status begin(sweep *s, dk_blinder *blinder, dk_round *round, dk_side side) {
    const dk_table *table = round->layer->state;
    const dk_tiling *tiling = &table->tiling;
    s->bands = round->inputs * tiling->y.tiles;
    s->groups = dk_divide_up(s->bands, tiling->group_bands);
    const size_t tiles = s->bands * tiling->x.tiles;
    const bool stocked = dk_takes_stock(tiling, tiles);
    const size_t points = stocked
                              ? dk_taken_bytes(tiling, tiles) / sizeof(dk_complex)
                              : dk_tiling_blocks(tiling, tiles) * dk_secret_points(tiling->ring);
    dk_complex *secrets =
        dk_round_secrets(round, points * sizeof(dk_complex) + s->groups * sizeof(dk_checksum));
    s->sums = dk_scratch_get(&blinder->sums, dk_freivalds_scratch_bytes(round->layer->freivalds));
    if (!secrets || !s->sums)
        return dk_fail_memory();
    s->checksums = (dk_checksum *)(secrets + points);
    DK_TRY(dk_tile_rows_open(&s->rows, blinder, round, side));
    if (stocked) {
        dk_taken_pads *taken = round->secrets.memory; /* in place of the secrets */
        s->rows.window = dk_taken_window(table, side, tiles, taken);
        return side == DK_INPUTS ? dk_stock_take(blinder, table, tiles, taken) : DK_OK;
    }
    if (side == DK_INPUTS)
        DK_TRY(dk_draw_secrets(blinder, table, dk_tiling_blocks(tiling, tiles), secrets));
    return dk_pad_window_open(&s->rows.window, blinder, table, side, secrets, tiles);
}

/* Tiles may reach past the output. Those results are checked like any other, and dropped. */
static void deliver(const sweep *s, dk_stretch stretch) {
    const dk_tiling *t = s->rows.tiling;
    const dk_round *round = s->rows.round;
    const int32_t *integers = s->rows.integers;
    for (size_t band = stretch.first; band < stretch.end; band++) {
        const size_t y = band % t->y.tiles * t->y.outputs + stretch.y;
        if (y < (size_t)round->layer->conv.window.out_h)
            dk_round_deliver(round, band / t->y.tiles, (int)y, integers, s->take, s->user);
        integers += t->x.tiles * s->rows.length;
    }
}

static dk_status pass_group(sweep *s, size_t group, dk_checksum *checksum) {
    const dk_tiling *t = s->rows.tiling;
    const dk_side side = s->rows.side;
    const dk_freivalds *check = s->rows.round->layer->freivalds;
    const size_t height = side == DK_INPUTS ? t->y.pixels : t->y.outputs;
    const size_t first = group * t->group_bands, end = DK_MIN(first + t->group_bands, s->bands);
    DK_TRY(dk_pad_window_move(&s->rows.window, first * t->x.tiles, end * t->x.tiles));
    *checksum = (dk_checksum){0};
    for (size_t y = 0; y < height; y++) {
        const dk_tally tally = dk_freivalds_begin_row(check, &t->sent, side, s->sums);
        for (dk_stretch now = {.first = first, .y = y}; now.first < end; now.first = now.end) {
            now.end = DK_MIN(now.first + s->rows.bands_at_a_time, end);
            const dk_stretch next = now.end < end ? (dk_stretch){.first = now.end, .y = y}
                                    : y + 1 < height
                                        ? (dk_stretch){.first = first, .y = y + 1}
                                        : (dk_stretch){.first = DK_MIN(end, s->bands - 1)};
            DK_TRY(
                dk_tile_rows_pass(&s->rows, &tally, (now.first - first) * t->x.tiles, now, next));
            if (s->take)
                deliver(s, now);
        }
        dk_freivalds_end_row(check, side, (int)y, &tally, checksum);
    }
    return DK_OK;
}

dk_status dk_lattice_blind(dk_blinder *blinder, dk_round *round) {
    sweep s = {0};
    dk_status status = begin(&s, blinder, round, DK_INPUTS);
    for (size_t group = 0; status == DK_OK && group < s.groups; group++)
        status = pass_group(&s, group, &s.checksums[group]);
    explicit_bzero(&s.rows.sampler, sizeof s.rows.sampler);
    return status;
}

dk_status dk_lattice_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                             bool *passed) {
    sweep s = {.take = take, .user = user};
    bool all_passed = true;
    DK_TRY(begin(&s, blinder, round, DK_OUTPUTS));
    for (size_t group = 0; group < s.groups; group++) {
        dk_checksum checksum;
        DK_TRY(pass_group(&s, group, &checksum));
        all_passed &= memcmp(&checksum, &s.checksums[group], sizeof checksum) == 0;
    }
    *passed = all_passed;
    return DK_OK;
}
