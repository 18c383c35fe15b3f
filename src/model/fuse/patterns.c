/* Recognises activations and normalisations that exporters spell out. The steps that a match leaves
 * unread are pruned afterwards. */
#include <math.h>

#include "model/fuse/rules.h"

/* The other input of a MULTIPLY of `x` by something, as a step that nothing else reads. */
static dk_draft_step *factor_beside(const dk_draft *draft, const dk_draft_step *step, int side) {
    if (!dk_is_binary(step, DK_BINARY_MULTIPLY) || !dk_joins_equal_activations(draft, step))
        return NULL;
    return dk_sole_source(draft, step->node.inputs[1 - side]);
}

/* x * sigmoid(x) and x * hard_sigmoid(x) */
dk_status dk_match_gate(dk_draft *draft, dk_draft_step *step) {
    for (int side = 0; side < 2; side++) {
        dk_draft_step *gate = factor_beside(draft, step, side);
        const bool soft = dk_is_activation(gate, DK_ACT_SIGMOID);
        if ((!soft && !dk_is_activation(gate, DK_ACT_HARD_SIGMOID)) ||
            gate->node.inputs[0] != step->node.inputs[side])
            continue;
        gate->node.activation.kind = soft ? DK_ACT_SILU : DK_ACT_HARD_SWISH;
        draft->values[gate->node.inputs[0]].uses--;
        return dk_absorb(draft, gate, step);
    }
    return DK_OK;
}

/* The x of a step that computes x * scale + shift, to float precision, or DK_NO_VALUE. */
static int input_of_line(const dk_draft *draft, const dk_draft_step *step,
                         dk_scalar_affine wanted) {
    dk_scalar_affine found = {0};
    const int x = dk_input_of_scalar_affine(draft, step, &found);
    return fabs(found.scale - wanted.scale) < 1e-7 && found.shift == wanted.shift ? x : DK_NO_VALUE;
}

/* The x of a step that computes relu6(x + 3), or DK_NO_VALUE. */
static int input_of_ramp(const dk_draft *draft, const dk_draft_step *clip) {
    if (!dk_is_activation(clip, DK_ACT_CLIP) || clip->node.activation.alpha != 0 ||
        clip->node.activation.beta != 6)
        return DK_NO_VALUE;
    return input_of_line(draft, dk_sole_source(draft, clip->node.inputs[0]),
                         (dk_scalar_affine){1, 3});
}

static void become_activation(dk_draft_step *step, dk_activation activation, int input,
                              const char *onnx_type) {
    step->node.op = DK_OP_ACTIVATION;
    step->node.activation = activation;
    step->node.onnx_type = onnx_type;
    step->node.inputs[0] = input;
    step->node.input_count = 1;
}

/* relu6(x + 3) / 6 and x * relu6(x + 3) / 6, as Keras and older PyTorch code spell them. */
dk_status dk_match_sixth(dk_draft *draft, dk_draft_step *step) {
    const int whole = input_of_line(draft, step, (dk_scalar_affine){1.0 / 6, 0});
    if (whole == DK_NO_VALUE)
        return DK_OK;
    const dk_draft_step *source = dk_sole_source(draft, whole);
    const int x = input_of_ramp(draft, source);
    if (x != DK_NO_VALUE)
        become_activation(step, (dk_activation){DK_ACT_HARD_SIGMOID, 1.0F / 6, 0.5F}, x,
                          "Add+Clip+Div");
    for (int side = 0; side < 2; side++) {
        const int gated = input_of_ramp(draft, factor_beside(draft, source, side));
        if (gated != DK_NO_VALUE && gated == source->node.inputs[side])
            become_activation(step, (dk_activation){DK_ACT_HARD_SWISH, 1.0F / 6, 0.5F}, gated,
                              "Add+Clip+Mul+Div");
    }
    return DK_OK;
}

/* ---- GELU ---- */

#define MAX_FACTORS 16

/* coefficient * x^power * other, where `other` may be DK_NO_VALUE. */
typedef struct monomial {
    double coefficient;
    int power, other, factors;
} monomial;

/* NOLINTNEXTLINE(misc-no-recursion): at most MAX_FACTORS deep */
static bool collect(const dk_draft *draft, int value, int x, monomial *m) {
    const dk_draft_step *step = dk_source(draft, value);
    dk_scalar_affine line;
    float exponent = 0;
    if (++m->factors > MAX_FACTORS)
        return false;
    if (value == x || (dk_is_binary(step, DK_BINARY_POWER) && step->node.inputs[0] == x &&
                       dk_is_number(draft, step->node.inputs[1], &exponent) && exponent == 3)) {
        m->power += value == x ? 1 : 3;
        return true;
    }
    const int scaled = dk_input_of_scalar_affine(draft, step, &line);
    if (scaled != DK_NO_VALUE && line.shift == 0) {
        m->coefficient *= line.scale;
        return collect(draft, scaled, x, m);
    }
    if (dk_is_binary(step, DK_BINARY_MULTIPLY) && dk_joins_equal_activations(draft, step))
        return collect(draft, step->node.inputs[0], x, m) &&
               collect(draft, step->node.inputs[1], x, m);
    const bool first = m->other == DK_NO_VALUE;
    m->other = value;
    return first;
}

/* Whether `value` is coefficient * x^power, times just `other` if that is asked for. */
static bool is_monomial(const dk_draft *draft, int value, int x, double coefficient, int power,
                        const dk_draft_step **other) {
    monomial m = {1, 0, DK_NO_VALUE, 0};
    if (!collect(draft, value, x, &m) || m.power != power ||
        fabs(m.coefficient / coefficient - 1) > 1e-6)
        return false;
    if (other)
        *other = dk_source(draft, m.other);
    return other ? *other != NULL : m.other == DK_NO_VALUE;
}

/* sqrt(2 / pi) * (x + 0.044715 x^3) */
static bool is_cubic(const dk_draft *draft, int value, int x) {
    const dk_draft_step *sum = NULL;
    if (!is_monomial(draft, value, x, M_2_SQRTPI * M_SQRT1_2, 0, &sum) ||
        !dk_is_binary(sum, DK_BINARY_ADD) || !dk_joins_equal_activations(draft, sum))
        return false;
    const int side = sum->node.inputs[1] == x;
    return sum->node.inputs[side] == x &&
           is_monomial(draft, sum->node.inputs[1 - side], x, 0.044715, 3, NULL);
}

/* x / 2 * (1 + erf(x / sqrt(2))), or the same with tanh of the cubic. */
static dk_activation_kind gelu_of(const dk_draft *draft, const dk_draft_step *step, int x) {
    const dk_draft_step *gate = NULL;
    if (!is_monomial(draft, step->node.output, x, 0.5, 1, &gate))
        return DK_ACT_NONE;
    const dk_draft_step *curve =
        dk_source(draft, input_of_line(draft, gate, (dk_scalar_affine){1, 1}));
    if (dk_is_activation(curve, DK_ACT_ERF) &&
        is_monomial(draft, curve->node.inputs[0], x, M_SQRT1_2, 1, NULL))
        return DK_ACT_GELU;
    return dk_is_activation(curve, DK_ACT_TANH) && is_cubic(draft, curve->node.inputs[0], x)
               ? DK_ACT_GELU_TANH
               : DK_ACT_NONE;
}

/* x is a factor of the step, or of one of its factors. */
dk_status dk_match_gelu(dk_draft *draft, dk_draft_step *step) {
    if (!dk_is_bare(step, DK_OP_BINARY))
        return DK_OK;
    for (int i = 0; i < 6; i++) {
        int x = step->node.inputs[i % 2];
        const dk_draft_step *factor = dk_source(draft, x);
        if (i >= 2 && dk_is_bare(factor, DK_OP_BINARY))
            x = factor->node.inputs[i / 4];
        const dk_activation_kind kind = gelu_of(draft, step, x);
        if (kind != DK_ACT_NONE) {
            become_activation(step, (dk_activation){kind, 0, 0}, x, "Gelu");
            break;
        }
    }
    return DK_OK;
}

/* ---- Layer norm ---- */

/* The x of a step that takes the mean of each run of x, or DK_NO_VALUE. */
static int input_of_mean(const dk_draft_step *step, size_t *length) {
    if (!dk_is_bare(step, DK_OP_REDUCE) || step->node.reduce.kind != DK_REDUCE_MEAN ||
        step->node.reduce.axis.inner != 1)
        return DK_NO_VALUE;
    *length = step->node.reduce.axis.length;
    return step->node.inputs[0];
}

/* Whether a BINARY's second input has one number for each run of the first. */
static bool spreads_over_runs(const dk_draft *draft, const dk_draft_step *step, size_t length) {
    const dk_shape *shape = dk_output_shape(draft, step);
    const dk_walk spread = dk_walk_broadcast(&step->operand_shapes[1], shape);
    const size_t runs = dk_shape_elements(shape) / length;
    const dk_walk wanted = {{2, {(int64_t)runs, (int64_t)length}}, 0, {1, 0}};
    const dk_walk a = dk_walk_simplified(&spread), b = dk_walk_simplified(&wanted);
    return dk_shape_equal(&step->operand_shapes[0], shape) && dk_walk_equal(&a, &b);
}

/* The x of x - mean(x), or DK_NO_VALUE. */
static int input_of_centring(const dk_draft *draft, int value, size_t length) {
    const dk_draft_step *step = dk_source(draft, value);
    size_t found = 0;
    if (!dk_is_binary(step, DK_BINARY_SUBTRACT) || !spreads_over_runs(draft, step, length))
        return DK_NO_VALUE;
    const int x = input_of_mean(dk_source(draft, step->node.inputs[1]), &found);
    return x == step->node.inputs[0] && found == length ? x : DK_NO_VALUE;
}

static int input_of_square(const dk_draft *draft, const dk_draft_step *step) {
    float exponent = 0;
    const bool squares = dk_is_binary(step, DK_BINARY_MULTIPLY)
                             ? step->node.inputs[0] == step->node.inputs[1] &&
                                   dk_joins_equal_activations(draft, step)
                             : dk_is_binary(step, DK_BINARY_POWER) &&
                                   dk_is_number(draft, step->node.inputs[1], &exponent) &&
                                   exponent == 2;
    return squares ? step->node.inputs[0] : DK_NO_VALUE;
}

/* d / sqrt(mean(d^2) + epsilon), where d may be x - mean(x). */
dk_status dk_match_norm(dk_draft *draft, dk_draft_step *step) {
    if (!dk_is_bare(step, DK_OP_BINARY))
        return DK_OK;
    const dk_draft_step *root = dk_source(draft, step->node.inputs[1]);
    if (step->node.binary == DK_BINARY_MULTIPLY && dk_is_activation(root, DK_ACT_RECIPROCAL))
        root = dk_source(draft, root->node.inputs[0]);
    else if (step->node.binary != DK_BINARY_DIVIDE)
        return DK_OK;
    if (!dk_is_activation(root, DK_ACT_SQRT))
        return DK_OK;
    dk_scalar_affine line = {0};
    size_t length = 0;
    const int variance =
        dk_input_of_scalar_affine(draft, dk_source(draft, root->node.inputs[0]), &line);
    const int squares = input_of_mean(dk_source(draft, variance), &length);
    const int squared = input_of_square(draft, dk_source(draft, squares));
    if (squared == DK_NO_VALUE || length == 0 || line.scale != 1 ||
        !spreads_over_runs(draft, step, length))
        return DK_OK;
    const int x = input_of_centring(draft, step->node.inputs[0], length);
    const bool centres = x != DK_NO_VALUE && x == input_of_centring(draft, squared, length);
    if (!centres && squared != step->node.inputs[0])
        return DK_OK;
    step->node.op = DK_OP_NORM;
    step->node.norm = (dk_norm_params){length, centres, (float)line.shift, NULL, NULL};
    step->node.onnx_type = centres ? "LayerNormalization" : "RMSNormalization";
    step->node.inputs[0] = centres ? x : squared;
    step->node.input_count = 1;
    return DK_OK;
}
