/* The loops behind finish.h. They give the same bits on every instruction set. */
#ifndef DK_LINEAR_FINISH_KERNELS_H
#define DK_LINEAR_FINISH_KERNELS_H

#include <stdbool.h>

#include "base/conv.h"
#include "scheme/kernels.h"

/* out = clip(values * scale * unscale + bias + residual), over [pixels][channels] */
typedef struct dk_row_recipe {
    size_t pixels, channels;
    bool integers; /* the values are int32 rather than float */
    const float *scale, *bias;
    float least, most;
    const float *balance; /* that the output is measured with, or NULL */
    bool streamed;        /* written past the cache, where it can be; see dk_end_streaming */
} dk_row_recipe;

typedef struct dk_finish_kernels {
    /* Also measures what it writes into `extent`. That and `residual` may be NULL. */
    void (*affine)(const dk_row_recipe *recipe, const void *values, float unscale,
                   const float *residual, float *out, dk_extent *extent);
    /* Writes a finished row past the cache, and measures it as `affine` does. */
    void (*copy)(const dk_row_recipe *recipe, const float *row, float *out, dk_extent *extent);
    /* Max-pools one row along x, into `out` if `first` and else together with it. */
    void (*pool)(const dk_window *window, size_t channels, const void *row, bool integers,
                 bool first, void *out);
} dk_finish_kernels;

DK_SIMD_DECLARE(dk_finish_kernels, dk_finish_kernels);

#endif
