/* A float linear layer that gives the same bits on every instruction set. It yields a band of rows
 * at a time, so that the caller can finish them while they are in cache. */
#ifndef DK_OPS_DIRECT_H
#define DK_OPS_DIRECT_H

#include <stdbool.h>

#include "base/conv.h"

typedef struct dk_direct dk_direct;

/* Copies the weights. `conv` must be valid. */
DK_MUST_USE dk_status dk_direct_new(const dk_conv *conv, const float *weights, dk_direct **direct);
void dk_direct_free(dk_direct *direct);
size_t dk_direct_bytes(const dk_direct *direct);

/* Whether this outruns oneDNN on the layer. oneDNN 2's channels-last kernels are slow on AVX2. */
bool dk_direct_is_fastest(const dk_conv *conv);

/* How many rows to ask for at a time: enough to repay reading the weights. */
size_t dk_direct_band(const dk_conv *conv);
size_t dk_direct_scratch_bytes(const dk_conv *conv);

/* output = clip(product * scale + bias + residual) */
typedef struct dk_epilogue {
    const float *scale, *bias; /* [out_c] */
    const float *residual;     /* laid out like the output, or NULL */
    float least, most;
} dk_epilogue;

/* Output rows are counted on through the items, so a band can span several. */
typedef struct dk_band {
    const float *items;
    size_t first_row, rows;
    float *output;               /* [rows][out_w][out_c] */
    const dk_epilogue *epilogue; /* or NULL */
    void *scratch;               /* aligned for pointers; may be left holding inputs */
} dk_band;

/* Safe from several threads at once, each with its own scratch memory. */
void dk_direct_run(const dk_direct *direct, const dk_band *band);

#endif
