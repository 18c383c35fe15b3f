/* The inner loop of Gaussian elimination. */
#ifndef DK_AUDIT_SOLVE_KERNELS_H
#define DK_AUDIT_SOLVE_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#include "base/isa.h"

#define DK_SOLVE_LINE 16

typedef struct dk_solve_kernels {
    /* sums += factor * row, over whole lines */
    void (*add_multiple)(uint32_t *sums, const int16_t *row, uint32_t factor, size_t count);
} dk_solve_kernels;

DK_SIMD_DECLARE(dk_solve_kernels, dk_solve_kernels);

#endif
