/* An exact matrix product mod P from one int16 copy of the weights, for any number of rows.
 *
 * An input is two signed 16-bit halves. The terms are cut into *runs*, each so short that no input
 * can take a sum out of an int32 with these weights. After a run, the upper bits of each sum are
 * carried to a second word. */
#ifndef DK_OPS_PRODUCT_HALVES_H
#define DK_OPS_PRODUCT_HALVES_H

#include <stdbool.h>

#include "base/conv.h"
#include "base/isa.h"

/* The most terms in one call: a *slice*. */
#define DK_SLICE_TERMS 1024
/* A run is a whole number of steps. Weights and inputs are padded to one with zeros. */
#define DK_STEP_TERMS 8
/* From the low halves of a row's slice to the high ones, and on to the next row. Not a power of
 * two, which would put all rows in one cache set. */
#define DK_HALF_PITCH (DK_SLICE_TERMS + 32)

/* Where the runs of one panel's slice end, in steps. */
typedef struct dk_runs {
    uint8_t ends[DK_SLICE_TERMS / DK_STEP_TERMS];
} dk_runs;

/* One slice of one panel. */
typedef struct dk_halves_product {
    size_t rows, columns, steps;
    const int16_t *halves;   /* [row][2][DK_HALF_PITCH] */
    const uint32_t *weights; /* [pair of terms][panel_width] */
    const dk_runs *runs;
    uint32_t *output;
    size_t output_step; /* from one row to the next */
    bool add;           /* to the output, rather than replace it */
} dk_halves_product;

typedef struct dk_halves_kernels {
    size_t panel_width;
    /* Fills one row of `halves`. */
    void (*split)(const uint32_t *values, size_t count, int16_t *halves);
    /* Returns how many runs there are, or 0 if a single step could overflow. */
    size_t (*find_runs)(const uint32_t *weights, size_t steps, dk_runs *runs);
    void (*multiply)(const dk_halves_product *product);
    /* The same results, on a CPU that `has_vnni`. */
    void (*multiply_with_vnni)(const dk_halves_product *product);
    bool (*has_vnni)(void);
} dk_halves_kernels;

DK_SIMD_DECLARE(dk_halves_kernels, dk_halves_kernels);

#endif
