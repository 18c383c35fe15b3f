/* A sum along a row whose order of additions is the same on every instruction set. */
#ifndef DK_OPS_LEARN_ROW_SUM_H
#define DK_OPS_LEARN_ROW_SUM_H

#include "base/simd.h"

#define DK_PARTIAL_SUMS 16

typedef struct dk_row_sum {
    vf32 parts[DK_PARTIAL_SUMS / DK_LANES];
} dk_row_sum;

/* `at` is the vector's place in the row. */
DK_INLINE void dk_row_add(dk_row_sum *sum, size_t at, vf32 addend) {
    sum->parts[at % DK_PARTIAL_SUMS / DK_LANES] += addend;
}

DK_INLINE float dk_row_total(dk_row_sum sum) {
    typedef float quarter __attribute__((vector_size(16)));
    quarter q[DK_PARTIAL_SUMS / 4];
    memcpy(q, &sum, sizeof q);
    const quarter total = (q[0] + q[2]) + (q[1] + q[3]);
    return (total[0] + total[2]) + (total[1] + total[3]);
}

#endif
