/* The stock: one block of a matrix product's pads, made ahead and spent a few rows at a time. A
 * decoder that sends one row for each token so pays for a block once in 256 tokens.
 *
 * Its secret serves several calls, so only a policy with one owner has a stock. */
#ifndef DK_SCHEME_LATTICE_STOCK_H
#define DK_SCHEME_LATTICE_STOCK_H

#include "scheme/lattice/pads.h"

DK_MUST_USE dk_status dk_stock_new(dk_stock **stock);
void dk_stock_free(dk_stock *stock);

/* What a stock holds once it is used. */
size_t dk_stock_bytes(const dk_tiling *tiling);

/* A round of more rows fills most of a block, and makes its own. */
static inline bool dk_takes_stock(const dk_tiling *tiling, size_t rows) {
    return tiling->stocked && rows <= tiling->ring->degree / 2;
}

/* The pads of one round. */
typedef struct dk_taken_pads {
    size_t first; /* the coefficient of its first row */
    /* [rows][inputs] and then [rows][outputs], each row in whole bundles */
    _Alignas(DK_ALIGNMENT) int32_t pads[];
} dk_taken_pads;

size_t dk_taken_bytes(const dk_tiling *tiling, size_t rows);

/* Takes the next rows for good, whatever becomes of the round, and makes a new block when they run
 * out. Safe from several threads. */
DK_MUST_USE dk_status dk_stock_take(dk_blinder *blinder, const dk_table *table, size_t rows,
                                    dk_taken_pads *taken);

/* A window that already has all of the round's pads. */
dk_pad_window dk_taken_window(const dk_table *table, dk_side side, size_t rows,
                              dk_taken_pads *taken);

#endif
