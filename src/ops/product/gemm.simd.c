#include "ops/product/gemm.h"

#include "base/memory.h"
#include "ops/product/modular_math.h"

enum { TILE_ROWS = 6, PLANE_SUMS = DK_GEMM_ROWS * DK_PANEL };

_Static_assert(DK_GEMM_TERMS *DK_LARGEST_RESIDUE *DK_LARGEST_RESIDUE <= DK_JOINABLE_SUM,
               "sums of residues must stay exact when they are joined");

DK_INLINE void multiply_tile(const dk_gemm *gemm, const int16_t *left, const uint32_t *offsets,
                             const uint32_t *right, int height, int vectors, int32_t *out) {
    vi32 sums[TILE_ROWS * 2];
    DK_UNROLL for (int i = 0; i < height * vectors; i++) sums[i] = (vi32){0};
    const size_t terms = 2 * gemm->pairs;
    const uint32_t *end = offsets + gemm->runs * DK_GEMM_OFFSET_STEP;
    do {
        const int16_t *rows[TILE_ROWS];
        DK_UNROLL for (int row = 0; row < height; row++) rows[row] = left + offsets[row];
        size_t term = 0;
        do {
            vu32 columns[2];
            DK_UNROLL for (int v = 0; v < vectors; v++) columns[v] =
                vu32_load(right + v * DK_LANES, DK_LANES);
            DK_UNROLL for (int row = 0; row < height; row++) {
                uint32_t pair;
                memcpy(&pair, rows[row] + term, sizeof pair);
                DK_UNROLL for (int v = 0; v < vectors; v++) sums[row * vectors + v] =
                    add_pair_products(sums[row * vectors + v], vu32_splat(pair), columns[v]);
            }
            right += DK_PANEL;
        } while ((term += 2) < terms);
    } while ((offsets += DK_GEMM_OFFSET_STEP) < end);
    DK_UNROLL for (int i = 0; i < height * vectors; i++)
        vu32_store(out + i / vectors * DK_PANEL + i % vectors * DK_LANES, (vu32)sums[i], DK_LANES);
}

DK_INLINE void multiply_rows(const dk_gemm *gemm, const int16_t *left, const uint32_t *right,
                             int vectors, int32_t *sums) {
    size_t row = 0;
    for (; row + TILE_ROWS <= gemm->rows; row += TILE_ROWS)
        multiply_tile(gemm, left, gemm->offsets + row, right, TILE_ROWS, vectors,
                      sums + row * DK_PANEL);
    for (; row + 2 <= gemm->rows; row += 2)
        multiply_tile(gemm, left, gemm->offsets + row, right, 2, vectors, sums + row * DK_PANEL);
    if (row < gemm->rows)
        multiply_tile(gemm, left, gemm->offsets + row, right, 1, vectors, sums + row * DK_PANEL);
}

static __attribute__((noinline)) void multiply_plane(const dk_gemm *gemm, size_t plane,
                                                     int32_t *sums) {
    const int16_t *left = gemm->left + plane * gemm->left_plane;
    const uint32_t *right = gemm->right + plane % dk_right_planes(gemm->form) * gemm->right_plane;
    if (gemm->columns > DK_LANES)
        multiply_rows(gemm, left, right, 2, sums);
    else
        multiply_rows(gemm, left, right, 1, sums);
}

DK_INLINE void join_rows(dk_gemm gemm, const int32_t *sums, const double *scales, size_t planes) {
    for (size_t row = 0; row < gemm.rows; row++, sums += DK_PANEL, gemm.output += gemm.output_step)
        DK_FOR_VECTORS(
            at, count, gemm.columns,
            modular_join(sums + at, PLANE_SUMS, scales, planes, gemm.add, gemm.output + at, count));
}

static void multiply(const dk_gemm *gemm) {
    /* The top limb is within 402 of zero, which keeps the joined sum below 2^52. */
    static const double limb_scales[] = {1, 1 << DK_LIMB_BITS, 1 << 2 * DK_LIMB_BITS};
    _Alignas(DK_ALIGNMENT) int32_t sums[DK_FACTORS * PLANE_SUMS];
    for (size_t plane = 0; plane < dk_left_planes(gemm->form); plane++)
        multiply_plane(gemm, plane, sums + plane * PLANE_SUMS);
    if (gemm->form == DK_FORM_LIMBS)
        join_rows(*gemm, sums, limb_scales, DK_COUNT(limb_scales));
    else
        join_rows(*gemm, sums, dk_cofactors, DK_FACTORS);
}

const dk_gemm_kernels DK_SIMD_NAME(dk_gemm_kernels) = {DK_PANEL, multiply};
