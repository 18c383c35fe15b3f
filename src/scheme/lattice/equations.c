#include "scheme/lattice/equations.h"

#include "scheme/lattice/stock.h"

ptrdiff_t dk_lattice_source_pixel(const dk_blind_layer *layer, size_t pixel) {
    const dk_tiling *t = &((const dk_table *)layer->state)->tiling;
    if (t->folded)
        return 0;
    const size_t row = pixel / t->x.pixels, tile = row / t->y.pixels;
    const ptrdiff_t y = dk_axis_run(&t->y, tile / t->x.tiles, row % t->y.pixels).source;
    const ptrdiff_t x = dk_axis_run(&t->x, tile % t->x.tiles, pixel % t->x.pixels).source;
    return y < 0 || x < 0 ? -1 : y * t->x.size + x;
}

typedef struct walk {
    const dk_tiling *tiling;
    size_t tiles, first; /* the coefficient that the round starts at */
    int32_t *bundle, *factors;
    dk_equation_fn *take;
    void *user;
} walk;

/* Of coefficient i of a * s. X^degree is -1. */
static void write_factors(const walk *w, size_t lane, size_t i) {
    const dk_ring *ring = w->tiling->ring;
    for (size_t j = 0; j < ring->rank; j++)
        for (size_t k = 0; k < ring->degree; k++) {
            const size_t at = j * ring->degree + ((i - k) & (ring->degree - 1));
            w->factors[j * ring->degree + k] =
                (k > i ? -1 : 1) * w->bundle[at * DK_BUNDLE + lane % DK_BUNDLE];
        }
}

/* The elements of the first block that one polynomial masks. Returns whether to go on. */
static bool walk_lane(const walk *w, size_t plane, size_t lane) {
    const dk_tiling *t = w->tiling;
    const size_t channels = (size_t)t->sent.in_c, degree = t->ring->degree;
    for (size_t tile = 0; tile < w->tiles && dk_tile_coefficient(t, tile) < degree; tile++)
        for (size_t y = plane; y < t->y.pixels; y += t->y.phases) {
            size_t i = w->first + dk_tile_coefficient(t, tile) + y / t->y.phases * t->x.cells;
            for (size_t x = lane / channels; x < t->x.pixels && i < degree; x += t->x.phases, i++) {
                const size_t pixel = (tile * t->y.pixels + y) * t->x.pixels + x;
                write_factors(w, lane, i);
                if (!w->take(w->user, &(dk_pad_equation){pixel * channels + lane % channels,
                                                         w->factors, dk_ring_dimension(t->ring)}))
                    return false;
            }
        }
    return true;
}

static dk_status walk_lanes(const walk *w, const dk_basis *basis, dk_noise *stream) {
    const dk_ring *ring = w->tiling->ring;
    const dk_lanes lanes = dk_input_lanes(w->tiling);
    for (size_t plane = 0; plane < lanes.planes; plane++)
        for (size_t lane = 0; lane < lanes.width; lane++) {
            const size_t bundle = plane * dk_plane_bundles(lanes) + lane / DK_BUNDLE;
            for (size_t j = 0; lane % DK_BUNDLE == 0 && j < ring->rank; j++)
                DK_TRY(dk_basis_draw(basis, ring, bundle, j, stream,
                                     w->bundle + j * ring->degree * DK_BUNDLE));
            if (!walk_lane(w, plane, lane))
                return DK_OK;
        }
    return DK_OK;
}

dk_status dk_lattice_equations(const dk_round *round, dk_equation_fn *take, void *user) {
    const dk_table *table = round->layer->state;
    const dk_ring *ring = table->tiling.ring;
    DK_AUTO_FREE int32_t *bundle = dk_alloc(dk_bundle_size(ring), sizeof *bundle);
    DK_AUTO_FREE int32_t *factors = dk_alloc(dk_ring_dimension(ring), sizeof *factors);
    dk_noise *stream = NULL;
    DK_TRY(bundle && factors ? dk_noise_new(&stream) : dk_fail_memory());
    const size_t tiles = dk_round_items(round);
    const dk_taken_pads *taken = round->secrets.memory;
    const size_t first = dk_takes_stock(&table->tiling, tiles) ? taken->first : 0;
    const walk w = {&table->tiling, tiles, first, bundle, factors, take, user};
    const dk_status status = walk_lanes(&w, &table->lattice->basis, stream);
    dk_noise_free(stream);
    return status;
}
