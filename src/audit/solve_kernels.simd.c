#include "audit/solve_kernels.h"

#include "base/simd.h"

static void add_multiple(uint32_t *sums, const int16_t *row, uint32_t factor, size_t count) {
    for (size_t i = 0; i < count; i += DK_LANES)
        vu32_store(sums + i,
                   vu32_load(sums + i, DK_LANES) + (vu32)vi32_load_shorts(row + i) * factor,
                   DK_LANES);
}

const dk_solve_kernels DK_SIMD_NAME(dk_solve_kernels) = {add_multiple};
