/* The secrets of a round, one for each block, and the pads that they give. */
#ifndef DK_SCHEME_LATTICE_PADS_H
#define DK_SCHEME_LATTICE_PADS_H

#include "scheme/blinder.h"
#include "scheme/lattice/table.h"

static inline size_t dk_secret_points(const dk_ring *ring) {
    return dk_ring_dimension(ring) / 2;
}

/* Writes [blocks][dk_secret_points], transformed. */
DK_MUST_USE dk_status dk_draw_secrets(dk_blinder *blinder, const dk_table *table, size_t blocks,
                                      dk_complex *secrets);

/* Words between the pads of successive cells, bundles, and pixels within a cell. */
typedef struct dk_pad_strides {
    size_t cell, bundle, phase;
} dk_pad_strides;

/* The pads of a few successive blocks: a * s for the inputs, and T * s for the outputs. Several
 * blocks are made together, so that a bundle is read from memory once for all of them. */
typedef struct dk_pad_window {
    const dk_table *table;
    dk_side side;
    dk_lanes lanes;
    const dk_complex *secrets;
    size_t blocks, made; /* in the round, and so far */
    size_t capacity;     /* block b lies at b % capacity */
    int32_t *pads;
    dk_pad_strides strides;
    size_t plane_stride;
    double *work;
    dk_bundle_room room;
} dk_pad_window;

/* For a round of so many tiles. The window lives in the blinder's scratch memory. */
DK_MUST_USE dk_status dk_pad_window_open(dk_pad_window *window, dk_blinder *blinder,
                                         const dk_table *table, dk_side side,
                                         const dk_complex *secrets, size_t tiles);

/* Moves on to the group of tiles [first, end). */
DK_MUST_USE dk_status dk_pad_window_move(dk_pad_window *window, size_t first, size_t end);

/* Coefficient i lies in cell i % this. */
static inline size_t dk_window_cells(const dk_pad_window *window) {
    return window->capacity * window->table->tiling.ring->degree;
}

/* One side's pads of a single block, as rows of channels that are `stride` apart.
 * For a tiling with one plane and one phase. */
DK_MUST_USE dk_status dk_make_block(dk_blinder *blinder, const dk_table *table, dk_side side,
                                    const dk_complex *secret, int32_t *pads, size_t stride);

/* The most scratch memory that a round of so many tiles takes for all this. */
size_t dk_pads_scratch_bytes(const dk_tiling *tiling, bool streamed, size_t tiles);

#endif
