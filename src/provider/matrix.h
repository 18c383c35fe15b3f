/* The constant matrix of a MatMul, Gemm or MatMulNBits, in whichever form the model has it. */
#ifndef DK_PROVIDER_MATRIX_H
#define DK_PROVIDER_MATRIX_H

#include "provider/view.h"

#define DK_MATRIX_DIGEST_BYTES 32
/* Its place among the node's inputs. */
#define DK_MATMUL_NBITS_BIAS 5

/* It borrows from the view. */
typedef struct dk_view_matrix {
    size_t inputs, outputs;
    const dk_view_value *values;
    bool outputs_first; /* as `values` are stored */
    /* Of quantised values; otherwise 0 and NULL. `zeros` may be NULL in any case. */
    size_t bits, block;
    const dk_view_value *scales, *zeros;
} dk_view_matrix;

/* False unless the node multiplies rows by a matrix that we can read. */
bool dk_matrix_of(const dk_view *view, const dk_view_node *node, dk_view_matrix *matrix);
bool dk_matrix_is_finite(const dk_view_matrix *matrix);

/* Whether that input of its node is a part of the matrix. */
static inline bool dk_matrix_takes_input(const dk_view_matrix *matrix, size_t index) {
    return index == 1 || (matrix->bits && (index == 2 || index == 3));
}

/* Writes the weights of `rows` outputs as floats, [rows][inputs]. */
void dk_matrix_read(const dk_view_matrix *matrix, size_t first, size_t rows, float *to);

/* Equal only for matrices of the same weights. */
DK_MUST_USE dk_status dk_matrix_digest(const dk_view_matrix *matrix,
                                       uint8_t digest[DK_MATRIX_DIGEST_BYTES]);

#endif
