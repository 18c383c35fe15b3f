/* The backward pass of a node. Those that dominate real models have vector kernels. */
#include <math.h>
#include <string.h>

#include "ops/learn/kernels.h"
#include "ops/node/kernels.h"
#include "ops/node/walk.h"

static void affine(const dk_affine_params *params, const float *upstream, float *gradient,
                   size_t count) {
    for (size_t row = 0; row < count; row += params->channels)
        for (size_t c = 0; c < params->channels; c++)
            gradient[row + c] += upstream[row + c] * params->scale[c];
}

static bool is_sum(dk_binary_kind kind) {
    return kind == DK_BINARY_ADD || kind == DK_BINARY_SUBTRACT;
}

/* A tie is shared evenly, as in PyTorch. */
static float share_of_winner(float own, float other) {
    return own > other ? 1 : own == other ? 0.5F : 0;
}

static inline float binary_slope(dk_binary_kind kind, int which, float a, float b) {
    switch (kind) {
    case DK_BINARY_ADD:
        return 1;
    case DK_BINARY_SUBTRACT:
        return which ? -1 : 1;
    case DK_BINARY_MULTIPLY:
        return which ? a : b;
    case DK_BINARY_DIVIDE:
        return which ? -a / b / b : 1 / b;
    case DK_BINARY_POWER:
        if (which)
            return a == 0 ? 0 : powf(a, b) * logf(a);
        return b == 2 ? 2 * a : b == 0 ? 0 : b * powf(a, b - 1);
    case DK_BINARY_MAX:
        return which ? share_of_winner(b, a) : share_of_winner(a, b);
    case DK_BINARY_MIN:
        return which ? share_of_winner(a, b) : share_of_winner(b, a);
    case DK_BINARY_PRELU:
        break;
    }
    return which ? (a > 0 ? 0 : a) : (a > 0 ? 1 : b);
}

static void binary(const dk_graph *graph, const dk_node *node, const dk_node_trace *trace,
                   int which, float *gradient) {
    const dk_shape *shape = &graph->values[node->output].shape;
    const size_t count = dk_shape_elements(shape);
    if (node->binary == DK_BINARY_ADD &&
        dk_shape_elements(&graph->values[node->inputs[which]].shape) == count) {
        dk_accumulate(trace->output_gradient, gradient, count);
        return;
    }
    int64_t strides[2][DK_MAX_RANK];
    for (int i = 0; i < 2; i++)
        dk_broadcast_strides(&graph->values[node->inputs[i]].shape, strides[i]);
    const dk_loop_nest walk = dk_walk_plan(shape, strides[0], strides[1]);
    const bool reads = !is_sum(node->binary);
    const float *upstream = trace->output_gradient;
    for (size_t row = 0; row < walk.planes * walk.rows.length; row++) {
        int64_t at[2] = {dk_walk_row_start(&walk, row, 0), dk_walk_row_start(&walk, row, 1)};
        const bool multiplies = node->binary == DK_BINARY_MULTIPLY;
        if (walk.columns.strides[which] == 1 && (multiplies || !reads)) {
            const float sign = binary_slope(node->binary, which, 0, 0);
            DK_SIMD_PICK(dk_slope_kernels)
                ->product(upstream, multiplies ? trace->inputs[!which] + at[!which] : &sign,
                          multiplies ? walk.columns.strides[!which] : 0, gradient + at[which],
                          walk.columns.length);
            upstream += walk.columns.length;
            continue;
        }
        for (size_t column = 0; column < walk.columns.length; column++) {
            const float a = reads ? trace->inputs[0][at[0]] : 0;
            const float b = reads ? trace->inputs[1][at[1]] : 0;
            gradient[at[which]] += *upstream++ * binary_slope(node->binary, which, a, b);
            at[0] += walk.columns.strides[0];
            at[1] += walk.columns.strides[1];
        }
    }
}

static bool is_extreme(dk_reduce_kind kind) {
    return kind == DK_REDUCE_MAX || kind == DK_REDUCE_MIN;
}

static void reduce_sum(const dk_reduce_params *reduce, const float *upstream, float *gradient) {
    const dk_axis axis = reduce->axis;
    const float weight = reduce->kind == DK_REDUCE_MEAN ? 1 / (float)axis.length : 1;
    for (size_t outer = 0; outer < axis.outer; outer++, upstream += axis.inner)
        for (size_t i = 0; i < axis.length; i++, gradient += axis.inner)
            for (size_t inner = 0; inner < axis.inner; inner++)
                gradient[inner] += upstream[inner] * weight;
}

static size_t line_start(dk_axis axis, size_t line) {
    return line / axis.inner * axis.length * axis.inner + line % axis.inner;
}

static void reduce_extreme(dk_axis axis, const dk_node_trace *trace, float *gradient) {
    for (size_t line = 0; line < axis.outer * axis.inner; line++) {
        const size_t first = line_start(axis, line), end = first + axis.length * axis.inner;
        size_t ties = 0;
        for (size_t at = first; at < end; at += axis.inner)
            ties += trace->inputs[0][at] == trace->output[line];
        for (size_t at = first; at < end; at += axis.inner)
            if (trace->inputs[0][at] == trace->output[line])
                gradient[at] += trace->output_gradient[line] / (float)ties;
    }
}

static void softmax(const dk_softmax_params *params, const dk_node_trace *trace, float *gradient) {
    const dk_axis axis = params->axis;
    const float *y = trace->output, *upstream = trace->output_gradient;
    for (size_t line = 0; line < axis.outer * axis.inner; line++) {
        const size_t first = line_start(axis, line), end = first + axis.length * axis.inner;
        double sum = 0;
        for (size_t at = first; at < end; at += axis.inner)
            sum += params->logarithm ? upstream[at] : (double)upstream[at] * y[at];
        for (size_t at = first; at < end; at += axis.inner)
            gradient[at] += (float)(params->logarithm ? upstream[at] - exp((double)y[at]) * sum
                                                      : y[at] * (upstream[at] - sum));
    }
}

/* Each input counts in the sums from its own on, so this is a running sum the other way. */
static void running_sum(dk_scan_params params, const dk_node_trace *trace, float *gradient,
                        size_t count) {
    params.backwards = !params.backwards;
    dk_scan_forward(&params, trace->output_gradient, trace->scratch);
    dk_accumulate(trace->scratch, gradient, count);
}

static void concat(const dk_graph *graph, const dk_node *node, const float *upstream, int which,
                   float *gradient, size_t count) {
    const size_t rows = node->concat_outer;
    size_t share = 0;
    for (int i = 0; i <= which; i++) {
        upstream += share;
        share = dk_shape_elements(&graph->values[node->inputs[i]].shape) / rows;
    }
    for (size_t row = 0; row < rows; row++)
        dk_accumulate(upstream + row * (count / rows), gradient + row * share, share);
}

static void permute(const dk_permute_params *params, const dk_shape *shape, const float *upstream,
                    float *gradient) {
    const dk_loop_nest walk = dk_walk_plan(shape, params->strides, params->strides);
    for (size_t row = 0; row < walk.planes * walk.rows.length; row++) {
        float *to = gradient + params->offset + dk_walk_row_start(&walk, row, 0);
        if (walk.columns.strides[0] == 1)
            dk_accumulate(upstream, to, walk.columns.length);
        else
            for (size_t column = 0; column < walk.columns.length; column++)
                to[(int64_t)column * walk.columns.strides[0]] += upstream[column];
        upstream += walk.columns.length;
    }
}

/* `from` and `to` count the blocks of the axes before `axis`, in the input and the output. */
static void unpad(const dk_pad_params *pad, const dk_shape *shapes[2], int axis, int64_t from,
                  int64_t to, const float *upstream, float *gradient) {
    if (axis == shapes[1]->rank) {
        gradient[from] += upstream[to];
        return;
    }
    const int64_t inputs = shapes[0]->dims[axis], outputs = shapes[1]->dims[axis];
    for (int64_t i = 0; i < outputs; i++) {
        const int64_t source = dk_pad_source(pad->mode, i - pad->before[axis], inputs);
        if (source >= 0)
            unpad(pad, shapes, axis + 1, from * inputs + source, to * outputs + i, upstream,
                  gradient);
    }
}

void dk_attention_backward(const dk_node *node, const dk_node_trace *trace,
                           float *const gradients[4]) {
    DK_SIMD_PICK(dk_attention_kernels)->attention(node->matmul, trace, gradients);
}

void dk_layer_norm_backward(const dk_node *node, const dk_node_trace *trace, size_t count,
                            float *gradient, double *sums) {
    const size_t floats = sums ? dk_node_scratch_floats(node) : 0;
    if (sums)
        memset(trace->scratch, 0, floats * sizeof(float));
    DK_SIMD_PICK(dk_layer_norm_kernels)
        ->backward(&node->norm, trace, count, gradient, sums ? trace->scratch : NULL);
    for (size_t i = 0; i < floats; i++)
        sums[i] = trace->scratch[i];
}

void dk_node_backward(const dk_graph *graph, const dk_node *node, const dk_node_trace *trace,
                      int which, float *gradient) {
    const dk_shape *shapes[2] = {&graph->values[node->inputs[which]].shape,
                                 &graph->values[node->output].shape};
    const size_t count = dk_shape_elements(shapes[1]);
    const float *upstream = trace->output_gradient;
    if (count == 0)
        return;
    switch (node->op) {
    case DK_OP_RESHAPE:
        dk_accumulate(upstream, gradient, count);
        break;
    case DK_OP_ACTIVATION:
        DK_SIMD_PICK(dk_slope_kernels)->activation(&node->activation, trace, gradient, count);
        break;
    case DK_OP_AFFINE:
        affine(&node->affine, upstream, gradient, count);
        break;
    case DK_OP_BINARY:
        binary(graph, node, trace, which, gradient);
        break;
    case DK_OP_POOL:
        DK_SIMD_PICK(dk_unpool_kernels)->backward(&node->pool, trace, gradient);
        break;
    case DK_OP_REDUCE:
        if (is_extreme(node->reduce.kind))
            reduce_extreme(node->reduce.axis, trace, gradient);
        else
            reduce_sum(&node->reduce, upstream, gradient);
        break;
    case DK_OP_SOFTMAX:
        softmax(&node->softmax, trace, gradient);
        break;
    case DK_OP_CONCAT:
        concat(graph, node, upstream, which, gradient, count);
        break;
    case DK_OP_PERMUTE:
        permute(&node->permute, shapes[1], upstream, gradient);
        break;
    case DK_OP_PAD:
        unpad(&node->pad, shapes, 0, 0, 0, upstream, gradient);
        break;
    case DK_OP_NORM:
        dk_layer_norm_backward(node, trace, count, gradient, NULL);
        break;
    case DK_OP_MATMUL:
        DK_SIMD_PICK(dk_attention_kernels)->product(node->matmul, trace, which, gradient);
        break;
    case DK_OP_ATTENTION: {
        float *gradients[4] = {0};
        gradients[which] = gradient;
        dk_attention_backward(node, trace, gradients);
        break;
    }
    case DK_OP_GATHER:
        dk_gather_backward(node->gather, trace->inputs[1],
                           count / node->gather.outer / node->gather.inner, upstream, gradient);
        break;
    case DK_OP_PICK:
        dk_pick_backward(node->gather, trace->inputs[1], count, upstream, gradient);
        break;
    case DK_OP_BLEND:
        dk_blend_backward(&node->blend, upstream, gradient);
        break;
    case DK_OP_SCAN:
        running_sum(node->scan, trace, gradient, count);
        break;
    case DK_OP_FORMULA:
        dk_formula_backward(node->formula, trace, which, gradient);
        break;
    default: /* a LINEAR is the engine's, and no gradient reaches the rest */
        break;
    }
}
