/* Applies a dk_epilogue to one vector of sums, for *.simd.c files. */
#ifndef DK_OPS_EPILOGUE_H
#define DK_OPS_EPILOGUE_H

#include "base/simd.h"
#include "ops/direct.h"

DK_INLINE vf32 finish(const dk_epilogue *e, vf32 sum, size_t channel, const float *residual,
                      size_t count) {
    sum = vf32_fma(sum, vf32_load(e->scale + channel, count), vf32_load(e->bias + channel, count));
    if (residual)
        sum += vf32_load(residual, count);
    return vf32_min(vf32_splat(e->most), vf32_max(vf32_splat(e->least), sum));
}

#endif
