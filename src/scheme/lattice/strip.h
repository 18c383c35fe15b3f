/* The two passes over a strip: a few pixels that have the same slots in Freivalds' check, so that
 * its sums stay in registers. Unlike in scheme/passes.h, every element has its own pad and error.
 */
#ifndef DK_SCHEME_LATTICE_STRIP_H
#define DK_SCHEME_LATTICE_STRIP_H

#include "scheme/passes.h"

#define DK_STRIP_PIXELS 16

typedef struct dk_strip_pixel {
    const void *from;
    void *to;
    const int32_t *pads;
    const int32_t *challenges; /* [entries][DK_CHECKS] */
    float scale;               /* in masking */
} dk_strip_pixel;

typedef struct dk_strip {
    dk_strip_pixel pixels[DK_STRIP_PIXELS];
    size_t count, channels;
    size_t bundle_stride; /* words between the pads of successive bundles */
    size_t cell_stride;   /* and of successive pixels; 0 unless they are neighbours */

    /* As in dk_tally, for each of the pixels. */
    size_t entries;
    const uint32_t *slots;
    uint64_t *sums;

    /* In unmasking: bytes from a pixel to one that comes soon after. It need not exist. */
    ptrdiff_t ahead;

    /* In masking. */
    const float *balance; /* may be NULL */
    bool streamed;        /* every `to` starts a line, and is written past the cache */
} dk_strip;

typedef struct dk_strip_kernels {
    /* to = round(from * balance * scale) + error + pad, for the channels [first, end), which start
     * a bundle. Spends one of `errors` on each element, and may read DK_CHECK_BLOCK more. */
    void (*mask)(const dk_strip *strip, size_t first, size_t end, const int16_t *errors);
    /* to = from - pad, centred on zero. Reads a reply once, and reduces it first. A pixel has at
     * most one entry. */
    void (*unmask)(const dk_strip *strip);
} dk_strip_kernels;

DK_SIMD_DECLARE(dk_strip_kernels, dk_strip_kernels);

#endif
