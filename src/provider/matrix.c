#include "provider/matrix.h"

#include <openssl/evp.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"

/* Outputs that are transposed together: a cache line of them. */
#define STRIP 16

static size_t elements_of(const dk_view_value *value) {
    return dk_shape_elements(&value->port.shape);
}

static size_t blocks_in_a_row(const dk_view_matrix *matrix) {
    return dk_divide_up(matrix->inputs, matrix->block);
}

/* Of so many fields of the matrix's bits. */
static size_t packed_bytes(const dk_view_matrix *matrix, size_t fields) {
    return dk_divide_up(fields * matrix->bits, 8);
}

static bool holds(const dk_view_value *value, bool real, size_t elements) {
    return value && value->data && elements_of(value) == elements &&
           (real ? dk_view_is_real(value) : value->port.type == DK_TYPE_UINT8);
}

static bool describe_quantised(const dk_view *view, const dk_view_node *node,
                               dk_view_matrix *matrix) {
    const int64_t inputs = dk_view_attribute(node, "K", 0),
                  outputs = dk_view_attribute(node, "N", 0),
                  bits = dk_view_attribute(node, "bits", 4),
                  block = dk_view_attribute(node, "block_size", 0);
    const dk_view_value *bias = dk_view_input(view, node, DK_MATMUL_NBITS_BIAS);
    /* Input 4 would put the inputs into blocks in another order. */
    if (inputs < 1 || outputs < 1 || !dk_shape_is_valid(&(dk_shape){2, {outputs, inputs}}) ||
        (bits != 2 && bits != 4 && bits != 8) || block < 16 || block > INT32_MAX || block % 16 ||
        dk_view_input(view, node, 4) || node->input_count > DK_MATMUL_NBITS_BIAS + 1 ||
        dk_view_attribute(node, "weight_prepacked", 0) ||
        (bias && !holds(bias, true, (size_t)outputs)))
        return false;
    *matrix = (dk_view_matrix){.inputs = (size_t)inputs,
                               .outputs = (size_t)outputs,
                               .values = dk_view_input(view, node, 1),
                               .outputs_first = true,
                               .bits = (size_t)bits,
                               .block = (size_t)block,
                               .scales = dk_view_input(view, node, 2),
                               .zeros = dk_view_input(view, node, 3)};
    const size_t in_a_row = blocks_in_a_row(matrix), blocks = matrix->outputs * in_a_row;
    return holds(matrix->values, false, blocks * packed_bytes(matrix, matrix->block)) &&
           holds(matrix->scales, true, blocks) &&
           (!matrix->zeros || holds(matrix->zeros, true, blocks) ||
            holds(matrix->zeros, false, matrix->outputs * packed_bytes(matrix, in_a_row)));
}

bool dk_matrix_of(const dk_view *view, const dk_view_node *node, dk_view_matrix *matrix) {
    const dk_view_value *weights = dk_view_weights(view, node);
    if (!weights || weights != dk_view_input(view, node, 1))
        return false;
    if (dk_view_is(node, DK_MATMUL_NBITS))
        return describe_quantised(view, node, matrix);
    const dk_view_value *values =
        weights->is_transposed ? dk_view_input(view, &view->nodes[weights->producer], 0) : weights;
    const dk_shape *shape = &values->port.shape;
    if (!dk_view_is(node, "Gemm MatMul") || !values->data || !dk_view_is_real(values) ||
        shape->rank != 2 || elements_of(values) == 0)
        return false;
    const bool outputs_first =
        weights->is_transposed != (dk_view_attribute(node, "transB", 0) != 0);
    *matrix = (dk_view_matrix){.inputs = (size_t)shape->dims[outputs_first],
                               .outputs = (size_t)shape->dims[!outputs_first],
                               .values = values,
                               .outputs_first = outputs_first};
    return true;
}

bool dk_matrix_is_finite(const dk_view_matrix *matrix) {
    const dk_view_value *parts[] = {matrix->values, matrix->scales, matrix->zeros};
    for (size_t i = 0; i < DK_COUNT(parts); i++)
        if (parts[i] && dk_view_is_real(parts[i]) && !dk_view_is_finite(parts[i]))
            return false;
    return true;
}

/* ---- Reading ---- */

static void read_columns(const dk_view_matrix *matrix, size_t first, size_t rows, float *to) {
    for (size_t done = 0; done < rows; done += STRIP) {
        const size_t count = DK_MIN(STRIP, rows - done);
        for (size_t i = 0; i < matrix->inputs; i++) {
            float strip[STRIP];
            dk_view_read_reals(matrix->values, i * matrix->outputs + first + done, count, strip);
            for (size_t o = 0; o < count; o++)
                to[(done + o) * matrix->inputs + i] = strip[o];
        }
    }
}

/* The first field of a byte is in its low bits. */
static float field_at(const uint8_t *packed, size_t bits, size_t index) {
    return (float)(packed[index * bits / 8] >> (index * bits % 8) & ((1 << bits) - 1));
}

static float zero_of(const dk_view_matrix *matrix, size_t row, size_t block) {
    const dk_view_value *zeros = matrix->zeros;
    const size_t blocks = blocks_in_a_row(matrix);
    if (!zeros)
        return (float)(1 << matrix->bits) / 2;
    if (dk_view_is_real(zeros))
        return (float)dk_element_at(zeros->port.type, zeros->data, row * blocks + block);
    return field_at((const uint8_t *)zeros->data + row * packed_bytes(matrix, blocks), matrix->bits,
                    block);
}

static void dequantise(const dk_view_matrix *matrix, size_t row, float *to) {
    const size_t blocks = blocks_in_a_row(matrix), bits = matrix->bits;
    const uint8_t *packed =
        (const uint8_t *)matrix->values->data + row * blocks * packed_bytes(matrix, matrix->block);
    for (size_t block = 0; block < blocks; block++) {
        const float zero = zero_of(matrix, row, block);
        const float scale = (float)dk_element_at(matrix->scales->port.type, matrix->scales->data,
                                                 row * blocks + block);
        const size_t end = DK_MIN((block + 1) * matrix->block, matrix->inputs);
        for (size_t i = block * matrix->block; i < end; i++)
            to[i] = (field_at(packed, bits, i) - zero) * scale;
    }
}

void dk_matrix_read(const dk_view_matrix *matrix, size_t first, size_t rows, float *to) {
    if (matrix->bits)
        for (size_t i = 0; i < rows; i++)
            dequantise(matrix, first + i, to + i * matrix->inputs);
    else if (matrix->outputs_first)
        dk_view_read_reals(matrix->values, first * matrix->inputs, rows * matrix->inputs, to);
    else
        read_columns(matrix, first, rows, to);
}

dk_status dk_matrix_digest(const dk_view_matrix *matrix, uint8_t digest[DK_MATRIX_DIGEST_BYTES]) {
    const dk_view_value *parts[] = {matrix->values, matrix->scales, matrix->zeros};
    const size_t form[] = {matrix->inputs, matrix->outputs, matrix->outputs_first, matrix->bits,
                           matrix->block};
    EVP_MD_CTX *hash = EVP_MD_CTX_new();
    bool done = hash && EVP_DigestInit_ex(hash, EVP_sha256(), NULL) &&
                EVP_DigestUpdate(hash, form, sizeof form);
    for (size_t i = 0; done && i < DK_COUNT(parts); i++)
        done = !parts[i] || (EVP_DigestUpdate(hash, &parts[i]->port.type, sizeof(dk_type)) &&
                             EVP_DigestUpdate(hash, parts[i]->data, parts[i]->bytes));
    done = done && EVP_DigestFinal_ex(hash, digest, NULL);
    EVP_MD_CTX_free(hash);
    return done ? DK_OK : dk_fail_memory();
}
