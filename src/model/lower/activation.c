/* Operators that map each element by itself. */
#include <math.h>

#include "model/lower/lowering.h"

/* In doubles, for integers and for floats that are later rounded to them. False for other kinds. */
static bool fold_number(dk_activation activation, double x, double *y) {
    switch (activation.kind) {
    case DK_ACT_CLIP:
        *y = x < activation.alpha ? activation.alpha : x > activation.beta ? activation.beta : x;
        return true;
    case DK_ACT_NEGATE:
        *y = -x;
        return true;
    case DK_ACT_RECIPROCAL:
        *y = 1 / x;
        return true;
    case DK_ACT_SIGMOID:
        *y = 1 / (1 + exp(-x));
        return true;
    default:
        break;
    }
    static double (*const functions[DK_ACT_RECIPROCAL])(double) = {
        [DK_ACT_ABS] = fabs, [DK_ACT_ERF] = erf,   [DK_ACT_EXP] = exp,
        [DK_ACT_LOG] = log,  [DK_ACT_SQRT] = sqrt, [DK_ACT_TANH] = tanh,
    };
    *y = functions[activation.kind] ? functions[activation.kind](x) : 0;
    return functions[activation.kind] != NULL;
}

static dk_status fold(dk_lowering *lowering, dk_activation activation, const dk_tensor *x,
                      dk_tensor *result) {
    void *data = NULL;
    DK_TRY(dk_constant_new(lowering, &x->shape, x->integer, result, &data));
    const size_t count = dk_elements(x);
    for (size_t i = 0; i < count; i++) {
        double y = 0;
        fold_number(activation, dk_number_at(x, i), &y);
        if (!x->integer)
            ((float *)data)[i] = (float)y;
        else if (fabs(y) <= 0x1p53)
            ((int64_t *)data)[i] = (int64_t)y;
        else
            return dk_fail(DK_ERR_INPUT, "its integer result is out of range");
    }
    return DK_OK;
}

static dk_status apply_to(dk_lowering *lowering, dk_activation activation, dk_tensor *tensor) {
    const dk_tensor x = *tensor;
    if (isnan(activation.alpha) || isnan(activation.beta))
        return dk_fail(DK_ERR_INPUT, "one of its parameters is NaN");
    const dk_draft_step step = {.node = {DK_OP_ACTIVATION, .activation = activation}};
    return x.data && fold_number(activation, 1, &(double){0})
               ? fold(lowering, activation, &x, tensor)
               : dk_emit_in_place(lowering, &step, tensor);
}

dk_status dk_lower_activation(dk_lowering *lowering, dk_activation_kind kind, dk_tensor *tensor) {
    return apply_to(lowering, (dk_activation){kind, 0, 0}, tensor);
}

dk_status dk_lower_clip(dk_lowering *lowering, float least, float most, dk_tensor *tensor) {
    return apply_to(lowering, (dk_activation){DK_ACT_CLIP, least, most}, tensor);
}

static dk_status apply(dk_lowering *lowering, dk_activation activation) {
    *dk_result(lowering, 0) = *dk_operand(lowering, 0);
    return apply_to(lowering, activation, dk_result(lowering, 0));
}

static dk_status lower_plain(dk_lowering *lowering) {
    return apply(lowering, (dk_activation){(dk_activation_kind)lowering->variant, 0, 0});
}

static dk_status lower_relu(dk_lowering *lowering) {
    return apply(lowering, (dk_activation){DK_ACT_CLIP, 0, INFINITY});
}

static dk_status lower_clip(dk_lowering *lowering) {
    float least = -INFINITY, most = INFINITY;
    DK_TRY(dk_float_argument(lowering, "min", 1, &least));
    DK_TRY(dk_float_argument(lowering, "max", 2, &most));
    return apply(lowering, (dk_activation){DK_ACT_CLIP, least > most ? most : least, most});
}

static dk_status lower_leaky_relu(dk_lowering *lowering) {
    return apply(lowering, (dk_activation){DK_ACT_LEAKY_RELU,
                                           dk_float_attribute(lowering, "alpha", 0.01F), 0});
}

static dk_status lower_elu(dk_lowering *lowering) {
    return apply(lowering,
                 (dk_activation){DK_ACT_ELU, dk_float_attribute(lowering, "alpha", 1), 1});
}

static dk_status lower_selu(dk_lowering *lowering) {
    return apply(lowering,
                 (dk_activation){DK_ACT_ELU, dk_float_attribute(lowering, "alpha", 1.67326319F),
                                 dk_float_attribute(lowering, "gamma", 1.05070102F)});
}

static dk_status lower_hard_sigmoid(dk_lowering *lowering) {
    return apply(lowering,
                 (dk_activation){DK_ACT_HARD_SIGMOID, dk_float_attribute(lowering, "alpha", 0.2F),
                                 dk_float_attribute(lowering, "beta", 0.5F)});
}

static dk_status lower_hard_swish(dk_lowering *lowering) {
    return apply(lowering, (dk_activation){DK_ACT_HARD_SWISH, 1.0F / 6, 0.5F});
}

static dk_status lower_swish(dk_lowering *lowering) {
    if (dk_float_attribute(lowering, "alpha", 1) != 1)
        return dk_fail(DK_ERR_INPUT, "only an alpha of 1 is supported");
    return lower_plain(lowering);
}

static dk_status lower_gelu(dk_lowering *lowering) {
    static const char *const approximations[] = {"none", "tanh", NULL};
    int with_tanh = 0;
    DK_TRY(dk_choice_attribute(lowering, "approximate", approximations, &with_tanh));
    return apply(lowering, (dk_activation){with_tanh ? DK_ACT_GELU_TANH : DK_ACT_GELU, 0, 0});
}

const dk_operator dk_activation_operators[] = {
    {"Abs", lower_plain, 1, DK_DATA_FIRST, DK_ACT_ABS},
    {"Clip", lower_clip, 1, DK_DATA_FIRST, DK_ACT_CLIP},
    {"Elu", lower_elu, 1, DK_DATA_FIRST, DK_ACT_ELU},
    {"Erf", lower_plain, 1, DK_DATA_FIRST, DK_ACT_ERF},
    {"Exp", lower_plain, 1, DK_DATA_FIRST, DK_ACT_EXP},
    {"Gelu", lower_gelu, 1, DK_DATA_FIRST, DK_ACT_GELU},
    {"HardSigmoid", lower_hard_sigmoid, 1, DK_DATA_FIRST, DK_ACT_HARD_SIGMOID},
    {"HardSwish", lower_hard_swish, 1, DK_DATA_FIRST, DK_ACT_HARD_SWISH},
    {"LeakyRelu", lower_leaky_relu, 1, DK_DATA_FIRST, DK_ACT_LEAKY_RELU},
    {"Log", lower_plain, 1, DK_DATA_FIRST, DK_ACT_LOG},
    {"Neg", lower_plain, 1, DK_DATA_FIRST, DK_ACT_NEGATE},
    {"Reciprocal", lower_plain, 1, DK_DATA_FIRST, DK_ACT_RECIPROCAL},
    {"Relu", lower_relu, 1, DK_DATA_FIRST, DK_ACT_CLIP},
    {"Selu", lower_selu, 1, DK_DATA_FIRST, DK_ACT_ELU},
    {"Sigmoid", lower_plain, 1, DK_DATA_FIRST, DK_ACT_SIGMOID},
    {"Softplus", lower_plain, 1, DK_DATA_FIRST, DK_ACT_SOFTPLUS},
    {"Sqrt", lower_plain, 1, DK_DATA_FIRST, DK_ACT_SQRT},
    {"Swish", lower_swish, 1, DK_DATA_FIRST, DK_ACT_SILU},
    {"Tanh", lower_plain, 1, DK_DATA_FIRST, DK_ACT_TANH},
    {0},
};
