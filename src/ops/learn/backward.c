/* The backward pass of a node. Those that dominate real models have vector kernels. */
#include <math.h>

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

/* Where the row of a walk that has the given number starts in one of the inputs. */
static int64_t row_start(const dk_loop_nest *walk, size_t row, int input) {
    return dk_walk_offset(walk, row / walk->rows.length, input) +
           (int64_t)(row % walk->rows.length) * walk->rows.strides[input];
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
        int64_t at[2] = {row_start(&walk, row, 0), row_start(&walk, row, 1)};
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
        float *to = gradient + params->offset + row_start(&walk, row, 0);
        for (size_t column = 0; column < walk.columns.length; column++)
            to[(int64_t)column * walk.columns.strides[0]] += *upstream++;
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

bool dk_node_backward_reads_values(const dk_node *node) {
    return node->op == DK_OP_ACTIVATION || node->op == DK_OP_SOFTMAX ||
           (node->op == DK_OP_BINARY && !is_sum(node->binary)) ||
           (node->op == DK_OP_POOL && !node->pool.average) ||
           (node->op == DK_OP_REDUCE && is_extreme(node->reduce.kind));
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
    default: /* a LINEAR is the engine's, and dk_draft_lower refuses the rest */
        break;
    }
}
