/* How a layer's inputs are cut into tiles, and which coefficient masks each pixel.
 *
 * A tile is one item of the layer that workers see: some outputs, with all the pixels that they
 * read, zero padding included. Its pixels fall into *cells* of one stride each way. A cell is one
 * coefficient, and each pixel and channel in it has its own polynomial. Cell (y, x) is coefficient
 * y * pitch + x from the tile's first, so a kernel tap is a power of X. */
#ifndef DK_SCHEME_LATTICE_TILING_H
#define DK_SCHEME_LATTICE_TILING_H

#include "base/memory.h"
#include "scheme/lattice/ring.h"
#include "scheme/policy.h"

/* So many images of 7x7 or 14x14 just fill a block. */
#define DK_USUAL_BATCH 10

typedef struct dk_tile_axis {
    int kernel, stride, dilation, pad, size; /* the layer's, with the size of its input */
    /* Each output is sent with its own copy of the pixels that it reads. Tiles then have no halo.
     */
    bool gathered;
    size_t tiles, outputs; /* in an item, and in a tile */
    size_t pixels, cells;  /* of a tile's input */
    size_t phases;         /* pixels in a cell */
} dk_tile_axis;

typedef struct dk_tiling {
    const dk_ring *ring;
    dk_conv sent;
    /* A lone row of a matrix is taken as a row of pixels under one wide kernel, which needs far
     * fewer polynomials. It lies in memory as before, so workers get the layer itself and not
     * `sent`. */
    bool folded;
    bool stocked; /* rounds of few rows take their pads from a stock; see stock.h */
    dk_tile_axis y, x;
    /* Tiles in a block. 0 for tiles without a halo, which are one row of cells and can go on in the
     * next block. */
    size_t per_block;
    /* A *band* is a row of tiles. A *group* is so many bands, which pass row by row and have one
     * checksum. */
    size_t group_bands;
} dk_tiling;

/* The cheapest for the trusted side. It does not depend on the count of items. */
dk_tiling dk_tiling_for(const dk_policy *policy, const dk_conv *conv);

/* On a typical core, to blind, unblind and check so many items together. */
double dk_tiling_nanoseconds(const dk_tiling *tiling, size_t items);

static inline size_t dk_item_tiles(const dk_tiling *tiling) {
    return tiling->y.tiles * tiling->x.tiles;
}

static inline size_t dk_tile_cells(const dk_tiling *tiling) {
    return tiling->y.cells * tiling->x.cells;
}

/* Of a tile's first cell, counted through all the blocks of a round. */
static inline size_t dk_tile_coefficient(const dk_tiling *tiling, size_t tile) {
    if (!tiling->per_block)
        return tile * dk_tile_cells(tiling);
    return tile / tiling->per_block * tiling->ring->degree +
           tile % tiling->per_block * dk_tile_cells(tiling);
}

/* That the first `tiles` tiles take. */
static inline size_t dk_tiling_blocks(const dk_tiling *tiling, size_t tiles) {
    return tiling->per_block ? dk_divide_up(tiles, tiling->per_block)
                             : dk_divide_up(tiles * dk_tile_cells(tiling), tiling->ring->degree);
}

/* The polynomials of one side of a layer: `planes` rows of `width`, each row in whole bundles. An
 * input cell has a plane for each of its rows of pixels, and an output has one. */
typedef struct dk_lanes {
    size_t planes, width;
} dk_lanes;

static inline dk_lanes dk_input_lanes(const dk_tiling *tiling) {
    return (dk_lanes){tiling->y.phases, tiling->x.phases * (size_t)tiling->sent.in_c};
}

static inline dk_lanes dk_output_lanes(const dk_tiling *tiling) {
    return (dk_lanes){1, (size_t)tiling->sent.out_c};
}

static inline size_t dk_plane_bundles(dk_lanes lanes) {
    return dk_divide_up(lanes.width, DK_BUNDLE);
}

static inline size_t dk_bundles(dk_lanes lanes) {
    return lanes.planes * dk_plane_bundles(lanes);
}

/* The pixels of a tile from one of them on that lie side by side in the input, or are padding. */
typedef struct dk_pixel_run {
    ptrdiff_t source; /* negative for padding */
    size_t pixels;
} dk_pixel_run;

dk_pixel_run dk_axis_run(const dk_tile_axis *axis, size_t tile, size_t pixel);

#endif
