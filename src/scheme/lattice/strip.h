/* The two passes over a strip of a tile's row. Like those of scheme/passes.h, each takes the sums
 * of Freivalds' check as it goes, but here every element has its own pad and its own error. */
#ifndef DK_SCHEME_LATTICE_STRIP_H
#define DK_SCHEME_LATTICE_STRIP_H

#include "scheme/passes.h"

/* Words between the pads of successive cells, bundles, and pixels within a cell. */
typedef struct dk_pad_strides {
    size_t cell, bundle, phase;
} dk_pad_strides;

typedef struct dk_strip {
    dk_tally tally; /* of just these pixels */
    size_t input;   /* of the tally */
    const void *from;
    void *to;
    const uint32_t *pads; /* of the first pixel's cell */
    dk_pad_strides strides;

    /* In masking. */
    size_t phase, phases; /* the first pixel's place in its cell, and the pixels in a cell */
    float scale;
    const float *balance;  /* may be NULL */
    const int16_t *errors; /* followed by DK_CHECK_BLOCK readable ones */

    /* In unmasking: as much memory as `from`, to bring into the cache. It need not exist. */
    const void *ahead;
} dk_strip;

typedef struct dk_strip_kernels {
    /* to = round(from * balance * scale) + errors + pads. May write past the cache. */
    void (*mask)(const dk_strip *strip);
    /* to = from - pads, centred on zero. Reads a reply once, and reduces it first. */
    void (*unmask)(const dk_strip *strip);
} dk_strip_kernels;

DK_SIMD_DECLARE(dk_strip_kernels, dk_strip_kernels);

#endif
