/* A matrix of int16 weights that a device holds once, as [octet of terms][column][8]. A few rows
 * read it as it is. For more, each tile is widened to residues when it is needed. */
#ifndef DK_WORKER_GPU_MATRIX_H
#define DK_WORKER_GPU_MATRIX_H

#include "worker/gpu/lane.h"
#include "worker/gpu/tiling.h"

typedef struct dk_gpu_matrix {
    size_t depth, columns;
    dk_gpu_buffer weights;
} dk_gpu_matrix;

/* What the layer takes in this form, or 0 if it cannot have it. `budget` is as for a tiling. */
size_t dk_gpu_matrix_bytes(const dk_conv *conv, dk_numbers numbers, size_t budget);

/* The caller releases `matrix->weights` whatever the result. */
DK_MUST_USE dk_status dk_gpu_matrix_load(dk_gpu_lane *lane, const dk_conv *conv,
                                         const int16_t *weights, size_t budget,
                                         dk_gpu_matrix *matrix);

/* For up to DK_GPU_FEW_ROWS: one copy each way, two kernels and one wait. */
DK_MUST_USE dk_status dk_gpu_matrix_multiply(dk_gpu_lane *lane, const dk_gpu_matrix *matrix,
                                             const uint32_t *input, size_t rows, size_t budget,
                                             uint32_t *output);

/* Starts packing the tile's right operand into the lane's buffer for it. */
DK_MUST_USE dk_status dk_gpu_matrix_widen(dk_gpu_lane *lane, const dk_gpu_matrix *matrix,
                                          const dk_tile *tile);

#endif
