/* Adds vectors of integers to the sums of a dk_tally, for *.simd.c files. */
#ifndef DK_SCHEME_TALLY_H
#define DK_SCHEME_TALLY_H

#include "scheme/passes.h"
#include "scheme/vector_field.h"

#define PARTS (DK_CHECK_BLOCK / DK_LANES)
#define ODD (DK_CHECK_BLOCK / 2)

typedef struct block {
    vu32 parts[PARTS];
} block;

/* `challenges` are each row's, and `sums` those of this block of channels. */
DK_INLINE void tally_blocks(const block *integers, size_t rows, size_t parts,
                            const int32_t *const *challenges, size_t entry, uint64_t *sums) {
    DK_UNROLL for (size_t part = 0; part < parts; part++) {
        DK_UNROLL for (size_t i = 0; i < DK_CHECKS; i++) {
            uint64_t *at = sums + i * DK_CHECK_BLOCK + part * DK_LANES / 2;
            vu64 even = (vu64)vu32_load(at, DK_LANES), odd = (vu64)vu32_load(at + ODD, DK_LANES);
            DK_UNROLL for (size_t n = 0; n < rows; n++) {
                const vu64 values = (vu64)integers[n].parts[part];
                const vu64 factor =
                    (vu64)vu32_splat((uint32_t)challenges[n][entry * DK_CHECKS + i]);
                even += multiply_signed(values, factor);
                odd += multiply_signed(values >> 32, factor);
                DK_SETTLE(even);
                DK_SETTLE(odd);
            }
            vu32_store(at, (vu32)even, DK_LANES);
            vu32_store(at + ODD, (vu32)odd, DK_LANES);
        }
    }
}

#endif
