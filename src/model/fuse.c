/* Merges steps for inference. Each rule looks at one step and at those that feed it, and leaves the
 * merged step in the later place, where all of its inputs are ready. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "model/fuse/epilogue.h"
#include "model/fuse/rules.h"

typedef dk_status rule_fn(dk_draft *draft, dk_draft_step *step);

bool dk_joins_equal_activations(const dk_draft *draft, const dk_draft_step *step) {
    return dk_shape_equal(&step->operand_shapes[0], &step->operand_shapes[1]) &&
           !draft->values[step->node.inputs[0]].value.constant &&
           !draft->values[step->node.inputs[1]].value.constant;
}

dk_status dk_absorb(dk_draft *draft, dk_draft_step *source, dk_draft_step *step) {
    dk_draft_step merged = *source;
    merged.node.output = step->node.output;
    if (source->origin != step->origin)
        DK_TRY(dk_arena_text(&draft->arena, &merged.node.onnx_type, "%s+%s", source->node.onnx_type,
                             step->node.onnx_type));
    *dk_output_shape(draft, step) = *dk_output_shape(draft, source);
    source->removed = true;
    *step = merged;
    return DK_OK;
}

/* A step that computes x * scale + shift with a period of `channels`. */
typedef struct affine_view {
    const dk_node *node;
    int input;
    size_t channels;
    const float *constant; /* of a BINARY */
    bool constant_first;
} affine_view;

static dk_scalar_affine affine_at(const affine_view *view, size_t channel) {
    const size_t at = channel % view->channels;
    if (!view->constant)
        return (dk_scalar_affine){view->node->affine.scale[at], view->node->affine.shift[at]};
    const double constant = view->constant[at];
    switch (view->node->binary) {
    case DK_BINARY_ADD:
        return (dk_scalar_affine){1, constant};
    case DK_BINARY_SUBTRACT:
        return view->constant_first ? (dk_scalar_affine){-1, constant}
                                    : (dk_scalar_affine){1, -constant};
    case DK_BINARY_MULTIPLY:
        return (dk_scalar_affine){constant, 0};
    default:
        return (dk_scalar_affine){1 / constant, 0};
    }
}

static bool has_reciprocals(const float *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (!isnormal(values[i]))
            return false;
    return true;
}

static bool view_as_affine(const dk_draft *draft, const dk_draft_step *step, affine_view *view) {
    if (dk_is_bare(step, DK_OP_AFFINE)) {
        *view = (affine_view){&step->node, step->node.inputs[0], step->node.affine.channels, NULL,
                              false};
        return true;
    }
    if (!dk_is_bare(step, DK_OP_BINARY))
        return false;
    const dk_node *node = &step->node;
    const int side = draft->values[node->inputs[0]].value.constant ? 0 : 1;
    const dk_shape *shape = &step->operand_shapes[side];
    *view = (affine_view){node, node->inputs[1 - side], dk_shape_elements(shape),
                          draft->values[node->inputs[side]].value.constant, side == 0};
    if (!view->constant || view->channels != (size_t)shape->dims[shape->rank - 1] ||
        !dk_shape_equal(&step->operand_shapes[1 - side], dk_output_shape(draft, step)))
        return false;
    if (!dk_all_finite(view->constant, view->channels))
        return false;
    if (node->binary == DK_BINARY_DIVIDE)
        return side == 1 && has_reciprocals(view->constant, view->channels);
    return node->binary == DK_BINARY_ADD || node->binary == DK_BINARY_SUBTRACT ||
           node->binary == DK_BINARY_MULTIPLY;
}

/* Applies the view after `scale` and `shift`, where NULL stands for ones and zeros. */
static dk_status compose(dk_draft *draft, const affine_view *view, size_t channels,
                         const float **scale, const float **shift) {
    float *composed = NULL;
    DK_TRY(dk_arena_take(&draft->arena, 2 * channels, sizeof *composed, &composed));
    for (size_t i = 0; i < channels; i++) {
        const dk_scalar_affine after = affine_at(view, i);
        composed[i] = (float)((*scale ? (*scale)[i] : 1) * after.scale);
        composed[channels + i] = (float)((*shift ? (*shift)[i] : 0) * after.scale + after.shift);
    }
    *scale = composed;
    *shift = composed + channels;
    return DK_OK;
}

static dk_status fold_affine(dk_draft *draft, dk_draft_step *step) {
    affine_view view;
    if (!view_as_affine(draft, step, &view))
        return DK_OK;
    dk_draft_step *source = dk_sole_source(draft, view.input);
    if (dk_is_bare(source, DK_OP_LINEAR) &&
        (size_t)source->node.linear.conv.out_c % view.channels == 0) {
        dk_linear_params *linear = &source->node.linear;
        DK_TRY(compose(draft, &view, (size_t)linear->conv.out_c, &linear->scale, &linear->bias));
        return dk_absorb(draft, source, step);
    }
    if (dk_is_bare(source, DK_OP_AFFINE) && source->node.affine.channels % view.channels == 0) {
        dk_affine_params *affine = &source->node.affine;
        DK_TRY(compose(draft, &view, affine->channels, &affine->scale, &affine->shift));
        return dk_absorb(draft, source, step);
    }
    if (dk_is_bare(source, DK_OP_NORM) && source->node.norm.length % view.channels == 0) {
        dk_norm_params *norm = &source->node.norm;
        DK_TRY(compose(draft, &view, norm->length, &norm->scale, &norm->shift));
        return dk_absorb(draft, source, step);
    }
    if (view.constant && view.channels > 1) {
        dk_affine_params affine = {view.channels, NULL, NULL};
        DK_TRY(compose(draft, &view, affine.channels, &affine.scale, &affine.shift));
        step->node.op = DK_OP_AFFINE;
        step->node.affine = affine;
        step->node.inputs[0] = view.input;
        step->node.input_count = 1;
    }
    return DK_OK;
}

static bool windows_touch_input(int inputs, int outputs, int kernel, int stride, int pad) {
    return pad < kernel && (outputs - 1) * stride - pad < inputs;
}

/* Whether the layer can pool its rows as it finishes them. */
static bool pool_fits(const dk_conv *conv, const dk_pool_params *pool) {
    const dk_window *w = &pool->window;
    return pool->channels == (size_t)conv->out_c && w->in_h == conv->window.out_h &&
           w->in_w == conv->window.out_w && w->dilation_h == 1 && w->dilation_w == 1 &&
           windows_touch_input(w->in_h, w->out_h, w->kernel_h, w->stride_h, w->pad_top) &&
           windows_touch_input(w->in_w, w->out_w, w->kernel_w, w->stride_w, w->pad_left);
}

static bool takes_in_inference(const dk_draft_step *head, const dk_node *follower, int residual) {
    const dk_op op = head->node.op;
    if (follower->op == DK_OP_ACTIVATION)
        return op == DK_OP_LINEAR || op == DK_OP_AFFINE || op == DK_OP_BINARY;
    if (follower->op == DK_OP_POOL)
        return op == DK_OP_LINEAR && pool_fits(&head->node.linear.conv, &follower->pool);
    return residual != DK_NO_VALUE && dk_is_bare(head, DK_OP_LINEAR);
}

static dk_status merge_epilogue(dk_draft *draft, dk_draft_step *step) {
    const dk_node *node = &step->node;
    if (!node->fused || node->op == DK_OP_POOL)
        return DK_OK;
    dk_draft_step *head = dk_source(draft, node->inputs[node->fused_input]);
    if (node->op == DK_OP_ACTIVATION)
        head->node.activation = node->activation;
    else
        head->node.inputs[head->node.input_count++] = node->inputs[1 - node->fused_input];
    return dk_absorb(draft, head, step);
}

/* Whether a PAD only adds zeros around the images that `conv` reads. */
static bool is_zero_border(const dk_draft *draft, const dk_draft_step *pad, const dk_conv *conv) {
    const dk_shape *in = &pad->operand_shapes[0], *out = dk_output_shape(draft, pad);
    const dk_pad_params *params = &pad->node.pad;
    if (params->mode != DK_PAD_CONSTANT || params->fill != 0 || out->rank != 4 ||
        out->dims[1] != conv->window.in_h || out->dims[2] != conv->window.in_w ||
        out->dims[3] != conv->in_c)
        return false;
    for (int axis = 0; axis < out->rank; axis++) {
        const int64_t added = out->dims[axis] - in->dims[axis];
        if (params->before[axis] < 0 || params->before[axis] > added ||
            (added > 0 && (axis == 0 || axis == 3)))
            return false;
    }
    return true;
}

static dk_status fold_pad(dk_draft *draft, dk_draft_step *step) {
    if (step->node.op != DK_OP_LINEAR)
        return DK_OK;
    dk_draft_step *pad = dk_sole_source(draft, step->node.inputs[0]);
    dk_conv conv = step->node.linear.conv;
    if (!dk_is_bare(pad, DK_OP_PAD) || !is_zero_border(draft, pad, &conv))
        return DK_OK;
    conv.window.in_h = (int)pad->operand_shapes[0].dims[1];
    conv.window.in_w = (int)pad->operand_shapes[0].dims[2];
    conv.window.pad_top += (int)pad->node.pad.before[1];
    conv.window.pad_left += (int)pad->node.pad.before[2];
    DK_TRY(dk_conv_validate(&conv));
    step->node.linear.conv = conv;
    step->node.inputs[0] = pad->node.inputs[0];
    pad->removed = true;
    return dk_arena_text(&draft->arena, &step->node.onnx_type, "%s+%s", pad->node.onnx_type,
                         step->node.onnx_type);
}

int dk_input_of_scalar_affine(const dk_draft *draft, const dk_draft_step *step,
                              dk_scalar_affine *found) {
    affine_view view;
    if (!view_as_affine(draft, step, &view) || view.channels != 1)
        return DK_NO_VALUE;
    *found = affine_at(&view, 0);
    return view.input;
}

static dk_status sweep(dk_draft *draft, rule_fn *const *rules, size_t count) {
    dk_draft_prune(draft);
    for (int i = 0; i < draft->step_count; i++)
        for (size_t rule = 0; rule < count && !draft->steps[i].removed; rule++)
            DK_TRY(rules[rule](draft, &draft->steps[i]));
    return DK_OK;
}

dk_status dk_draft_fuse(dk_draft *draft) {
    /* Patterns are recognised first, before their parts are folded into other steps. */
    rule_fn *const patterns[] = {dk_match_sixth, dk_match_gate,      dk_match_gelu,
                                 dk_match_norm,  dk_match_attention, dk_read_in_place};
    rule_fn *const folds[] = {fold_pad, fold_affine};
    rule_fn *const merges[] = {merge_epilogue};
    DK_TRY(sweep(draft, patterns, DK_COUNT(patterns)));
    DK_TRY(sweep(draft, folds, DK_COUNT(folds)));
    dk_mark_epilogues(draft, &(dk_epilogue_rules){.takes = takes_in_inference});
    DK_TRY(sweep(draft, merges, DK_COUNT(merges)));
    return dk_gather_siblings(draft);
}
