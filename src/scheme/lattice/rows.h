/* Takes the rows of a round's tiles through the kernels of strip.h: finds each pixel's input or
 * reply, its pads and its challenges. */
#ifndef DK_SCHEME_LATTICE_ROWS_H
#define DK_SCHEME_LATTICE_ROWS_H

#include "scheme/lattice/columns.h"
#include "scheme/lattice/pads.h"
#include "scheme/lattice/sampler.h"
#include "scheme/lattice/strip.h"

/* One side of a round. Wipe `sampler` after use. */
typedef struct dk_tile_rows {
    const dk_round *round;
    const dk_tiling *tiling;
    dk_side side;
    dk_pad_window window; /* the caller opens and moves it */
    size_t bands_at_a_time;
    size_t length;     /* of a tile's row, in elements */
    int32_t *integers; /* the results of the rows that last passed; in masking, a pixel of zeros */

    const dk_strip_kernels *kernels;
    dk_column *columns;
    struct dk_tile_row *rows; /* that are passing */
    ptrdiff_t ahead;          /* bytes from them to those that pass next */

    /* In masking. */
    dk_noise *noise;
    dk_sampler sampler;
    int16_t *errors;
    int32_t *sources; /* [x.tiles][x.pixels]: the pixel in the input's row, or -1 for padding */
    size_t passed;    /* elements of the rows */
} dk_tile_rows;

/* They live in the blinder's scratch memory. */
DK_MUST_USE dk_status dk_tile_rows_open(dk_tile_rows *rows, dk_blinder *blinder,
                                        const dk_round *round, dk_side side);

/* Row `y` of the bands [first, end). */
typedef struct dk_stretch {
    size_t first, end, y;
} dk_stretch;

/* Masks or unmasks at most `bands_at_a_time` bands. Their first tile is input `first_input` of the
 * tally. The rows of `next` are brought into the cache meanwhile. */
DK_MUST_USE dk_status dk_tile_rows_pass(dk_tile_rows *rows, const dk_tally *tally,
                                        size_t first_input, dk_stretch now, dk_stretch next);

#endif
