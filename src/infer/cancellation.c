#include "infer/cancellation.h"

#include <math.h>

#include "base/memory.h"
#include "ops/window.h"
#include "scheme/kernels.h"

#define SAMPLED_ELEMENTS 48
#define SAMPLED_ROWS 3
#define MOST_ROWS 48 /* of a normalisation, and of a layer whose rows turn out to be empty */
#define SAMPLED_IN_A_ROW 16
#define SHORT_ROW 32
/* So that one result of exactly 0 does not decide the mean. */
#define MOST_RATIO 0x1p12

/* Of terms to results, in two ways: a geometric mean, which most elements decide, and a ratio of
 * norms, which the largest ones do. */
typedef struct ratios {
    double product;
    int exponent, count; /* the product's exponent is kept apart */
    double term_squares, result_squares;
} ratios;

static void add_ratio(ratios *all, double terms, double result) {
    if (!(terms > 0) || !isfinite(terms) || isnan(result))
        return;
    all->product *= DK_MAX(terms / DK_MAX(fabs(result), terms / MOST_RATIO), 1);
    all->term_squares += terms * terms;
    all->result_squares += result * result;
    if (++all->count % 32 == 0) {
        int exponent = 0;
        all->product = frexp(all->product, &exponent);
        all->exponent += exponent;
    }
}

/* Spreads `samples` indices over `count`, out of step with any axis. */
static size_t spread(size_t sample, size_t samples, size_t count) {
    if (count <= samples)
        return sample;
    return (size_t)((uint64_t)(uint32_t)((sample + 1) * 0x9E3779B9U) * count >> 32);
}

/* The size that an error before the activation is to be compared with, or NaN where the activation
 * hides errors. */
static double size_before(const dk_activation *activation, double y) {
    switch (activation->kind) {
    case DK_ACT_NONE:
    case DK_ACT_ABS:
    case DK_ACT_NEGATE:
        return y;
    case DK_ACT_CLIP:
        return y > activation->alpha && y < activation->beta ? y : NAN;
    case DK_ACT_TANH:
    case DK_ACT_ERF:
        return fabs(y) < 1 ? atanh(y) : NAN;
    case DK_ACT_SIGMOID:
        return y > 0 && y < 1 ? fmax(fabs(log(y / (1 - y))), 1) : NAN;
    case DK_ACT_HARD_SIGMOID:
        return y > 0 && y < 1 ? y / activation->alpha : NAN;
    case DK_ACT_EXP:
        return y > 0 ? 1 : NAN;
    case DK_ACT_SOFTPLUS:
        return y > 0 ? fmax(y, 1) : NAN;
    case DK_ACT_LOG:
        return exp(y);
    case DK_ACT_SQRT:
        return y * y;
    case DK_ACT_RECIPROCAL:
        return 1 / y;
    default: /* smooth and leaky ReLUs */
        return y > 0 ? y : NAN;
    }
}

/* The root mean square of one group's inputs at a pixel, as the weights weigh them. */
static double weighed_input(const float *pixel, const float *columns, size_t channels) {
    const dk_blind_kernels *kernels = dk_blind_kernels_pick();
    dk_extent extent = {0};
    kernels->measure(pixel, 1, channels, columns, &extent);
    /* Outside this range the squares may have overflowed or vanished. */
    const bool measured = extent.largest > 1e-12F && extent.largest < 1e12F;
    return measured ? sqrtf(extent.pixel_energy) : extent.largest;
}

static void sample_linear(const dk_step *step, const dk_weight_norms *norms,
                          const float *const *inputs, const float *output, ratios *all) {
    const dk_linear_params *linear = &step->node->linear;
    const dk_conv *conv = &linear->conv;
    const dk_window *w = &conv->window, *last = step->pool ? &step->pool->pool.window : w;
    const size_t in = (size_t)conv->in_c, out = (size_t)conv->out_c;
    const size_t group_in = in / (size_t)conv->groups, group_out = out / (size_t)conv->groups;
    const size_t pixels = (size_t)last->out_h * (size_t)last->out_w, count = linear->items * pixels;
    for (size_t i = 0;
         i < DK_MIN(count, MOST_ROWS) && (i < SAMPLED_ROWS || all->count < SAMPLED_IN_A_ROW); i++) {
        const size_t at = spread(i, SAMPLED_ROWS, count) % count, pixel = at % pixels;
        const size_t y = (2 * (pixel / last->out_w) + 1) * w->in_h / (2 * (size_t)last->out_h);
        const size_t x = (2 * (pixel % last->out_w) + 1) * w->in_w / (2 * (size_t)last->out_w);
        const float *input =
            inputs[0] + at / pixels * dk_conv_inputs(conv) + (y * w->in_w + x) * in;
        double size = 0;
        for (size_t j = 0; j < DK_MIN(out, SAMPLED_IN_A_ROW); j++) {
            const size_t o = (spread(i, SAMPLED_ROWS, out) + j) % out,
                         first = o / group_out * group_in;
            /* The squares of a group's column norms add up to its count of rows. */
            if (j == 0 || conv->groups > 1)
                size = weighed_input(input + first, norms->columns + first, group_in) /
                       sqrt((double)norms->outputs / conv->groups);
            double terms = size * norms->rows[o] * fabsf(linear->scale[o]);
            if (step->node->input_count > 1 && !step->pool)
                terms = fmax(terms, fabsf(inputs[1][at * out + o]));
            add_ratio(all, terms, size_before(&step->node->activation, output[at * out + o]));
        }
    }
}

static float mean_of(const ratios *all) {
    if (all->count == 0)
        return 1;
    const double of_norms = fmin(sqrt(all->term_squares / all->result_squares), MOST_RATIO);
    return (float)fmax(exp2((log2(all->product) + all->exponent) / all->count), of_norms);
}

/* Adds the ratio of one element before the activation, by computing it. */
static dk_status compute_element(const dk_node *node, const float *const *inputs, size_t at,
                                 ratios *all) {
    const dk_linear_params *linear = &node->linear;
    const dk_conv *conv = &linear->conv;
    const dk_window *w = &conv->window;
    const size_t out = (size_t)conv->out_c, o = at % out, pixel = at / out % dk_conv_pixels(conv);
    const size_t group_in = (size_t)(conv->in_c / conv->groups);
    const float *item = inputs[0] + at / dk_conv_outputs(conv) * dk_conv_inputs(conv) +
                        o / (out / (size_t)conv->groups) * group_in;
    const dk_taps down = dk_taps_down(w, (int)(pixel / w->out_w)),
                  across = dk_taps_across(w, (int)(pixel % w->out_w));
    const float *row = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(dk_linear_weights(node, o, 1, &row, &copy));
    const double residual = node->input_count > 1 ? inputs[1][at] : 0;
    double sum = 0, squares = 0;
    for (int ky = down.inside.first; ky < down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++) {
            const float *x = item + dk_tap_pixel(w, down, across, ky, kx) * (size_t)conv->in_c;
            const float *weights = row + ((size_t)ky * w->kernel_w + kx) * group_in;
            for (size_t c = 0; c < group_in; c++) {
                const double term = (double)x[c] * weights[c] * linear->scale[o];
                sum += term;
                squares += term * term;
            }
        }
    add_ratio(all, sqrt(squares + residual * residual),
              node->activation.kind == DK_ACT_EXP ? 1 : sum + linear->bias[o] + residual);
    return DK_OK;
}

/* The outputs give a quick estimate, but too high a one where the activation lets only a few small
 * results through. A high estimate is therefore checked against the weights. */
static dk_status judge_linear(const dk_step *step, const dk_weight_norms *norms,
                              const float *const *inputs, const float *output, ratios *all) {
    sample_linear(step, norms, inputs, output, all);
    if (mean_of(all) < DK_LEAST_CANCELLATION)
        return DK_OK;
    *all = (ratios){.product = 1};
    const size_t count = step->node->linear.items * dk_conv_outputs(&step->node->linear.conv);
    for (size_t i = 0; i < DK_MIN(count, SAMPLED_ELEMENTS); i++) {
        DK_TRY(compute_element(step->node, inputs, spread(i, SAMPLED_ELEMENTS, count), all));
        if (all->count == SAMPLED_IN_A_ROW && mean_of(all) < DK_LEAST_CANCELLATION / 4.0)
            break;
    }
    return DK_OK;
}

/* Under a logarithm or a division, the few results nearest to 0 decide the error. */
static float nearness_to_zero(const dk_graph *graph, const dk_step *step,
                              const dk_weight_norms *norms, const float *output) {
    const dk_linear_params *linear = &step->node->linear;
    const size_t count = dk_shape_elements(&graph->values[dk_step_output(step)].shape),
                 out = (size_t)linear->conv.out_c;
    double squares = 0, inverses = 0, taken = 0;
    for (size_t i = 0; i < count; i++) {
        const double size = size_before(&step->node->activation, output[i]) /
                            ((double)norms->rows[i % out] * linear->scale[i % out]);
        if (!isfinite(size) || size == 0)
            continue;
        squares += size * size;
        inverses += 1 / (size * size);
        taken++;
    }
    return taken > 0 ? (float)fmin(sqrt(squares * inverses) / taken, MOST_RATIO) : 1;
}

/* Each row is magnified by its own size over its spread, and the worst row counts. A short row can
 * also be small by chance, and then has the errors of a row of the usual size. */
static float offset_of_rows(const dk_norm_params *norm, size_t rows, const float *input) {
    const size_t taken = DK_MIN(norm->length, SAMPLED_IN_A_ROW);
    double worst = 0, least = INFINITY, logarithms = 0, filled = 0;
    for (size_t i = 0; i < DK_MIN(rows, MOST_ROWS); i++) {
        const float *row = input + spread(i, MOST_ROWS, rows) * norm->length;
        double sum = 0, squares = 0;
        for (size_t j = 0; j < taken; j++) {
            const double value = row[spread(j, taken, norm->length)];
            sum += value;
            squares += value * value;
        }
        const double variance = squares - (norm->centres ? sum * sum / (double)taken : 0);
        const double divisor = DK_MAX(variance, 0) + (double)taken * norm->epsilon;
        worst = DK_MAX(squares / divisor, worst);
        if (norm->length > SHORT_ROW || !(squares > 0))
            continue;
        least = DK_MIN(divisor, least);
        logarithms += log(squares);
        filled++;
    }
    if (filled > 0)
        worst = DK_MAX(exp(logarithms / filled) / least, worst);
    return (float)fmin(sqrt(worst), MOST_RATIO);
}

static size_t broadcast_index(const dk_shape *output, const dk_shape *input, size_t index) {
    size_t at = 0, stride = 1;
    for (int axis = output->rank - 1; axis >= 0; axis--) {
        at += index % (size_t)output->dims[axis] % (size_t)input->dims[axis] * stride;
        index /= (size_t)output->dims[axis];
        stride *= (size_t)input->dims[axis];
    }
    return at;
}

static void sample_elementwise(const dk_graph *graph, const dk_node *node,
                               const float *const *inputs, const float *output, ratios *all) {
    const dk_shape *shape = &graph->values[node->output].shape;
    const size_t count = dk_shape_elements(shape);
    for (size_t i = 0; i < DK_MIN(count, SAMPLED_ELEMENTS); i++) {
        const size_t at = spread(i, SAMPLED_ELEMENTS, count);
        double terms = 0;
        for (int j = 0; j < node->input_count; j++) {
            const dk_value *input = &graph->values[node->inputs[j]];
            const size_t elements = dk_shape_elements(&input->shape);
            const size_t from = elements == count ? at
                                : node->op == DK_OP_BINARY
                                    ? broadcast_index(shape, &input->shape, at)
                                    : at % elements;
            terms = input->constant ? terms : fmax(terms, fabsf(inputs[j][from]));
        }
        if (node->op == DK_OP_AFFINE)
            terms *= fabsf(node->affine.scale[at % node->affine.channels]);
        add_ratio(all, terms,
                  node->op == DK_OP_FORMULA ? 1 : size_before(&node->activation, output[at]));
    }
}

static void sample_runs(const dk_node *node, dk_axis axis, const float *input, const float *output,
                        ratios *all) {
    const size_t runs = axis.outer * axis.inner, taken = DK_MIN(axis.length, SAMPLED_IN_A_ROW);
    const size_t most = node->op == DK_OP_REDUCE ? SAMPLED_IN_A_ROW : SAMPLED_ROWS;
    for (size_t i = 0; i < DK_MIN(runs, most); i++) {
        const size_t run = spread(i, most, runs);
        const float *first = input + run / axis.inner * axis.length * axis.inner + run % axis.inner;
        double squares = 0, largest = first[0];
        for (size_t j = 0; j < taken; j++) {
            const double value = first[spread(j, taken, axis.length) * axis.inner];

            squares += value * value / (double)taken;
            largest = fmax(largest, value);
        }
        if (node->op == DK_OP_SOFTMAX)
            add_ratio(all, fabs(largest), 1);
        else if (node->reduce.kind == DK_REDUCE_MEAN)
            add_ratio(all, sqrt(squares / (double)axis.length), output[run]);
        else
            add_ratio(all, sqrt(squares * (double)axis.length), output[run]);
    }
}

bool dk_can_cancel(const dk_node *node) {
    switch (node->op) {
    case DK_OP_LINEAR:
    case DK_OP_AFFINE:
    case DK_OP_SOFTMAX:
        return true;
    case DK_OP_ACTIVATION:
        return node->activation.kind == DK_ACT_EXP;
    case DK_OP_BINARY:
        return node->binary == DK_BINARY_ADD || node->binary == DK_BINARY_SUBTRACT;
    case DK_OP_NORM:
        return node->norm.centres || node->norm.length <= SHORT_ROW;
    case DK_OP_REDUCE:
        return node->reduce.kind == DK_REDUCE_MEAN || node->reduce.kind == DK_REDUCE_SUM;
    case DK_OP_FORMULA:
        return node->formula->kind == DK_FORMULA_SIN || node->formula->kind == DK_FORMULA_COS;
    default:
        return false;
    }
}

dk_status dk_cancellation(const dk_graph *graph, const dk_step *step, const dk_weight_norms *norms,
                          const float *const *inputs, const float *output, float *factor) {
    const dk_node *node = step->node;
    const size_t elements = dk_shape_elements(&graph->values[node->output].shape);
    if (node->op == DK_OP_NORM) {
        *factor = offset_of_rows(&node->norm, elements / node->norm.length, inputs[0]);
        return DK_OK;
    }
    ratios all = {.product = 1};
    if (node->op == DK_OP_LINEAR)
        DK_TRY(judge_linear(step, norms, inputs, output, &all));
    else if (node->op == DK_OP_SOFTMAX || node->op == DK_OP_REDUCE)
        sample_runs(node, node->op == DK_OP_SOFTMAX ? node->softmax.axis : node->reduce.axis,
                    inputs[0], output, &all);
    else
        sample_elementwise(graph, node, inputs, output, &all);
    *factor = mean_of(&all);
    if (node->op == DK_OP_LINEAR && step->magnified)
        *factor = fmaxf(*factor, nearness_to_zero(graph, step, norms, output));
    return DK_OK;
}
