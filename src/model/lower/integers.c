/* Integer and boolean data. It is computed in floats, so every step that could leave the range in
 * which those are exact, or that of the type, is followed by a check. wide.c has
 * the exceptions. */
#include <inttypes.h>
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "model/lower/lowering.h"

static bool is_among(const char *name, const char *names) {
    const size_t length = strlen(name);
    for (const char *at = names; (at = strstr(at, name)) != NULL; at += length)
        if (at[-1] == ' ' && at[length] == ' ')
            return true;
    return false;
}

dk_integer_rule dk_integer_rule_of(const dk_operator *definition) {
    static const char *const names[] = {
        [DK_INTEGERS_KEPT] = " Concat DepthToSpace Expand Flatten Gather GatherElements GatherND "
                             "Identity Max Min ReduceMax ReduceMin Relu Reshape Sign Slice "
                             "SpaceToDepth Split Squeeze Tile Transpose Trilu Unsqueeze ",
        [DK_INTEGERS_CHECKED] = " Abs Add Clip CumSum Div Mod Mul Neg Pad Pow ReduceProd ReduceSum "
                                "Scatter ScatterElements ScatterND Sub ",
        [DK_INTEGERS_OWN] =
            " And ArgMax ArgMin Attention Cast CastLike Constant ConstantOfShape "
            "DequantizeLinear Dropout Equal Greater GreaterOrEqual If IsNaN Less "
            "LessOrEqual MaxPool "
            "Not Or QuantizeLinear Range RotaryEmbedding Shape Size TopK Where Xor ",
    };
    for (size_t rule = DK_INTEGERS_KEPT; rule < DK_COUNT(names); rule++)
        if (is_among(definition->name, names[rule]))
            return (dk_integer_rule)rule;
    return DK_INTEGERS_REFUSED;
}

int dk_whole_type(const dk_tensor *tensor) {
    return tensor->whole_type ? tensor->whole_type : tensor->integer ? DK_TYPE_INT64 : 0;
}

/* The first operand that is integer data, or else any that is data, or NULL. */
static const dk_tensor *leading_data(const dk_lowering *lowering) {
    const dk_tensor *lead = NULL;
    for (size_t i = 0; i < lowering->call->node->n_input; i++) {
        const dk_tensor *operand = dk_operand(lowering, i);
        if (operand && !operand->data && (!lead || (operand->whole_type && !lead->whole_type)))
            lead = operand;
    }
    return lead;
}

dk_status dk_admit_integers(dk_lowering *lowering) {
    const dk_tensor *lead = leading_data(lowering);
    lowering->source = lead ? lead->source : NULL;
    if (lead && lead->whole_type &&
        dk_integer_rule_of(lowering->call->definition) == DK_INTEGERS_REFUSED)
        return dk_fail(DK_ERR_INPUT, "it is not supported on %s data; cast that to float first",
                       dk_type_describe(lead->whole_type).name);
    return DK_OK;
}

dk_status dk_describe_bad_value(dk_lowering *lowering, const char *about, const char **message) {
    const Onnx__NodeProto *node = lowering->call->node;
    if (!lowering->source)
        return dk_arena_text(&lowering->draft->arena, message, "its constants give it %s", about);
    return dk_arena_text(&lowering->draft->arena, message, "the input '%.50s' gives %s '%.60s' %s",
                         lowering->source, node->op_type, dk_onnx_node_name(node), about);
}

dk_status dk_describe_range(dk_lowering *lowering, int64_t least, int64_t most,
                            const char **message) {
    const char *about = NULL;
    DK_TRY(dk_arena_text(&lowering->draft->arena, &about,
                         "an integer outside %" PRId64 " to %" PRId64
                         ", which it cannot compute exactly",
                         least, most));
    return dk_describe_bad_value(lowering, about, message);
}

dk_status dk_require_whole(dk_lowering *lowering, float least, float most, dk_tensor *tensor) {
    dk_draft_step step = {.node = {DK_OP_WHOLE, .whole = {least, most}}};
    DK_TRY(dk_describe_range(lowering, (int64_t)least, (int64_t)most, &step.node.bad_value_error));
    return dk_emit_in_place(lowering, &step, tensor);
}

dk_status dk_guard_sum(dk_lowering *lowering, int64_t terms, dk_tensor *tensor) {
    const int64_t most = DK_LARGEST_WHOLE / terms;
    return tensor->whole_type ? dk_require_whole(lowering, (float)-most, (float)most, tensor)
                              : DK_OK;
}

/* A folded constant may have lost its integer type; take that of the other operand. */
static int type_of_result(const dk_lowering *lowering) {
    const dk_tensor *first = dk_operand(lowering, 0);
    const dk_tensor *lead = leading_data(lowering);
    if (!first || first->whole_type || !first->integer)
        return first ? first->whole_type : 0;
    const dk_operator *definition = lowering->call->definition;
    const bool alike =
        definition->takes == DK_DATA_BUT_SECOND ||
        (definition->takes == DK_DATA_ANYWHERE && !strstr(definition->name, "Gather"));
    return alike && lead && lead->whole_type ? lead->whole_type : DK_TYPE_INT64;
}

dk_status dk_constant_as_floats(dk_lowering *lowering, dk_tensor *tensor) {
    if (!tensor->integer)
        return DK_OK;
    const dk_tensor source = *tensor;
    float *floats = NULL;
    DK_TRY(dk_constant_new(lowering, &source.shape, false, tensor, &floats));
    const size_t count = dk_elements(&source);
    for (size_t i = 0; i < count; i++) {
        const int64_t value = dk_integers(&source)[i];
        if (value < -DK_LARGEST_WHOLE || value > DK_LARGEST_WHOLE)
            return dk_fail(DK_ERR_INPUT,
                           "it joins data with an integer past %d, which is not exact",
                           DK_LARGEST_WHOLE);
        floats[i] = (float)value;
    }
    return DK_OK;
}

static int64_t cast_to_integer(const dk_tensor *source, size_t index, int64_t type) {
    const double number = dk_number_at(source, index);
    if (type == DK_TYPE_BOOL)
        return number != 0;
    const int64_t whole = source->integer         ? dk_integers(source)[index]
                          : fabs(number) < 0x1p63 ? (int64_t)number
                                                  : INT64_MIN;
    return dk_integer_from_bits(type, (uint64_t)whole);
}

static dk_status cast_constant(dk_lowering *lowering, const dk_tensor *source, int type,
                               dk_tensor *y) {
    void *data = NULL;
    DK_TRY(dk_constant_new(lowering, &source->shape, type != 0, y, &data));
    const size_t count = dk_elements(source);
    for (size_t i = 0; i < count; i++) {
        if (type)
            ((int64_t *)data)[i] = cast_to_integer(source, i, type);
        else
            ((float *)data)[i] = (float)dk_integers(source)[i];
    }
    return DK_OK;
}

/* Kernels give floats, also for integer constants. */
static dk_status restore_integers(dk_lowering *lowering, dk_tensor *constant) {
    const int type = constant->whole_type;
    dk_tensor floats = *constant;
    const dk_type_facts facts = dk_type_describe(type);
    DK_TRY(dk_require_whole(lowering, facts.least, facts.most, &floats));
    DK_TRY(cast_constant(lowering, &floats, type, constant));
    constant->whole_type = type;
    return DK_OK;
}

dk_status dk_type_results(dk_lowering *lowering) {
    const dk_integer_rule rule = dk_integer_rule_of(lowering->call->definition);
    if (rule == DK_INTEGERS_REFUSED && lowering->evaluated)
        DK_TRY(dk_require_floats(dk_operand(lowering, 0)));
    const int type = rule == DK_INTEGERS_REFUSED ? 0 : type_of_result(lowering);
    const dk_type_facts facts = dk_type_describe(type);
    for (size_t i = 0; i < lowering->call->node->n_output; i++) {
        dk_tensor *result = dk_result(lowering, i);
        if (!result->defined || result == &lowering->unused_output)
            continue;
        if (rule != DK_INTEGERS_OWN)
            result->whole_type = type;
        if (rule == DK_INTEGERS_CHECKED && type && !result->data && !dk_is_wide(lowering, result))
            DK_TRY(dk_require_whole(lowering, facts.least, facts.most, result));
        if (result->data && !result->integer && result->whole_type)
            DK_TRY(restore_integers(lowering, result));
        result->source = lowering->source;
    }
    return DK_OK;
}

dk_status dk_cast_to_floats(dk_lowering *lowering, dk_tensor *tensor) {
    const dk_tensor x = *tensor;
    if (x.integer)
        return cast_constant(lowering, &x, 0, tensor);
    if (dk_is_wide(lowering, &x))
        return dk_lower_wide(lowering, (dk_integer_params){.copies = true}, &x, 1, 0, tensor);
    tensor->whole_type = 0;
    return DK_OK;
}

/* Every floating-point type is computed as float, and is type 0 here. */
static dk_status cast(dk_lowering *lowering, int type) {
    const dk_tensor *x = dk_operand(lowering, 0);
    const dk_type_facts from = dk_type_describe(x->whole_type), to = dk_type_describe(type);
    dk_tensor *y = dk_result(lowering, 0);
    *y = *x;
    if (x->data && (type || x->integer))
        DK_TRY(cast_constant(lowering, x, type, y));
    else if (type == DK_TYPE_BOOL && x->whole_type != DK_TYPE_BOOL)
        DK_TRY(dk_lower_formula(lowering, DK_FORMULA_NONZERO, x, 1, y));
    else if (type && dk_is_wide(lowering, x))
        DK_TRY(type == x->whole_type
                   ? DK_OK
                   : dk_lower_wide(lowering, (dk_integer_params){.copies = true}, x, 1, type, y));
    else if (type && (!x->whole_type || from.least < to.least || from.most > to.most))
        DK_TRY(dk_require_whole(lowering, to.least, to.most, y));
    y->whole_type = type;
    return DK_OK;
}

static dk_status lower_cast(dk_lowering *lowering) {
    const int64_t type = dk_int_attribute(lowering, "to", 0);
    if (!dk_raw_width(type))
        return dk_fail(DK_ERR_INPUT, "a cast to ONNX data type %lld is not supported",
                       (long long)type);
    /* Rounding a large integer is right for float32, but would be wrong for a double. */
    if (type == DK_TYPE_FLOAT32) {
        *dk_result(lowering, 0) = *dk_operand(lowering, 0);
        return dk_cast_to_floats(lowering, dk_result(lowering, 0));
    }
    return cast(lowering, dk_onnx_is_real_type(type) ? 0 : (int)type);
}

static dk_status lower_cast_like(dk_lowering *lowering) {
    return cast(lowering, dk_whole_type(dk_operand(lowering, 1)));
}

const dk_operator dk_casting_operators[] = {
    {"Cast", lower_cast, 1, DK_DATA_FIRST, 0},
    {"CastLike", lower_cast_like, 2, DK_DATA_FIRST_VALUES, 0},
    {0},
};
