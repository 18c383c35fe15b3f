#include "ops/adapter.h"

#include "base/quad.h"
#include "ops/learn/kernels.h"

static void multiply(dk_matrix_product product) {
    DK_SIMD_PICK(dk_multiply_kernels)->multiply(&product);
}

/* One end of an adapter: rows of `width` floats, and the factor that they meet. */
typedef struct side {
    size_t width, offset; /* the offset is that of the factor */
    dk_matrix rows;
} side;

static side input_side(const dk_adapter *adapter, dk_adapter_rows rows) {
    return (side){adapter->inputs, 0, {rows.input, adapter->inputs, 1}};
}

static side output_side(const dk_adapter *adapter, dk_adapter_rows rows) {
    return (side){
        adapter->outputs, adapter->rank * adapter->inputs, {rows.output, rows.output_step, 1}};
}

void dk_adapter_turn(const dk_adapter *adapter, float *turned) {
    const dk_adapter_rows none = {0};
    const side sides[] = {input_side(adapter, none), output_side(adapter, none)};
    for (const side *s = sides; s < sides + 2; s++)
        dk_transpose_floats(adapter->factors + s->offset, (int64_t)s->width, adapter->rank,
                            s->width, turned + s->offset, (int64_t)adapter->rank);
}

/* narrow[count][rank] = scale * rows x factor' */
static void project(const dk_adapter *adapter, side s, size_t count, float *narrow) {
    const size_t rank = adapter->rank;
    multiply((dk_matrix_product){
        count, rank, s.width, s.rows, {adapter->turned + s.offset, rank, 1}, narrow, rank, false});
    for (size_t i = 0; i < count * rank; i++)
        narrow[i] *= adapter->scale;
}

/* out += narrow x factor */
static void expand(const dk_adapter *adapter, side s, size_t count, const float *narrow,
                   float *out) {
    multiply((dk_matrix_product){count,
                                 s.width,
                                 adapter->rank,
                                 {narrow, adapter->rank, 1},
                                 {adapter->factors + s.offset, s.width, 1},
                                 out,
                                 s.rows.row_stride,
                                 true});
}

/* The factor's gradient += narrow' x rows */
static void correlate(const dk_adapter *adapter, side s, size_t count, const float *narrow,
                      float *gradients) {
    multiply((dk_matrix_product){adapter->rank,
                                 s.width,
                                 count,
                                 {narrow, 1, adapter->rank},
                                 s.rows,
                                 gradients + s.offset,
                                 s.width,
                                 true});
}

void dk_adapter_forward(const dk_adapter *adapter, dk_adapter_rows rows) {
    float narrow[DK_ADAPTER_ROWS * DK_MOST_ADAPTER_RANK];
    project(adapter, input_side(adapter, rows), rows.count, narrow);
    expand(adapter, output_side(adapter, rows), rows.count, narrow, rows.output);
}

void dk_adapter_backward(const dk_adapter *adapter, dk_adapter_rows rows, float *factors_gradient,
                         float *input_gradient) {
    const side in = input_side(adapter, rows), out = output_side(adapter, rows);
    float narrow[DK_ADAPTER_ROWS * DK_MOST_ADAPTER_RANK],
        slope[DK_ADAPTER_ROWS * DK_MOST_ADAPTER_RANK];
    project(adapter, in, rows.count, narrow);
    project(adapter, out, rows.count, slope);
    correlate(adapter, out, rows.count, narrow, factors_gradient);
    correlate(adapter, in, rows.count, slope, factors_gradient);
    if (input_gradient)
        expand(adapter, in, rows.count, slope, input_gradient);
}

void dk_adapter_merge(const dk_adapter *adapter, const float *weights, float *merged) {
    const size_t inputs = adapter->inputs, outputs = adapter->outputs;
    const dk_matrix b_turned = {adapter->factors + adapter->rank * inputs, 1, outputs};
    multiply((dk_matrix_product){outputs,
                                 inputs,
                                 adapter->rank,
                                 b_turned,
                                 {adapter->factors, inputs, 1},
                                 merged,
                                 inputs,
                                 false});
    for (size_t i = 0; i < outputs * inputs; i++)
        merged[i] = weights[i] + adapter->scale * merged[i];
}
