/* Makes one step of attention. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "model/fuse/rules.h"

enum { QUERIES, KEYS, VALUES, MASK };

static dk_shape stack_of(const dk_matmul_params *params, size_t rows, size_t columns) {
    dk_shape shape = params->stack;
    shape.dims[shape.rank++] = (int64_t)rows;
    shape.dims[shape.rank++] = (int64_t)columns;
    return shape;
}

dk_walk dk_operand_walk(const dk_matmul_params *p, int operand) {
    const size_t rows[] = {p->rows, p->terms, p->columns, p->rows};
    const size_t columns[] = {p->terms, p->columns, p->width, p->columns};
    const dk_shape shape = stack_of(p, rows[operand], columns[operand]);
    return dk_walk_over(&shape, &p->reads[operand]);
}

static bool is_formula(const dk_draft_step *step, dk_formula kind) {
    return dk_is_bare(step, DK_OP_FORMULA) && step->node.formula->kind == kind;
}

static bool reads_in_order(const dk_draft_step *formula, int input) {
    const dk_walk walk =
        dk_walk_over(&formula->node.formula->shape, &formula->node.formula->reads[input]);
    return dk_walk_is_dense(&walk);
}

/* Steps over Where(IsNaN(p), 0, p). */
static const dk_draft_step *find_softmax(const dk_draft *draft, int value,
                                         dk_matmul_params *fused) {
    const dk_draft_step *step = dk_sole_source(draft, value);
    if (!is_formula(step, DK_FORMULA_SELECT))
        return step;
    const int *inputs = step->node.inputs;
    const dk_draft_step *test = dk_source(draft, inputs[0]);
    float fill = 1;
    fused->zero_for_nan =
        is_formula(test, DK_FORMULA_IS_NAN) && test->node.inputs[0] == inputs[2] &&
        dk_is_number(draft, inputs[1], &fill) && fill == 0 && reads_in_order(test, 0) &&
        reads_in_order(step, 0) && reads_in_order(step, 2);
    return fused->zero_for_nan ? dk_source(draft, inputs[2]) : NULL;
}

/* Steps over any factors, and multiplies `scale` by them. */
static int before_factors(const dk_draft *draft, int value, float *scale) {
    for (;;) {
        dk_scalar_affine line;
        const int input = dk_input_of_scalar_affine(draft, dk_sole_source(draft, value), &line);
        if (input == DK_NO_VALUE || line.shift != 0)
            return value;
        *scale = (float)(*scale * line.scale);
        value = input;
    }
}

static bool is_product(const dk_draft *draft, int value) {
    float scale = 1;
    return dk_is_bare(dk_sole_source(draft, before_factors(draft, value, &scale)), DK_OP_MATMUL);
}

/* Returns the scores before the mask, which is then read by `walk`. */
static int before_mask(const dk_draft *draft, int value, dk_matmul_params *fused, int *mask,
                       dk_walk *walk) {
    const dk_draft_step *step = dk_sole_source(draft, value);
    for (int side = 0; step && side < 2; side++) {
        const int *inputs = step->node.inputs;
        if (dk_is_binary(step, DK_BINARY_ADD) && is_product(draft, inputs[side]) &&
            dk_shape_equal(&step->operand_shapes[side], dk_output_shape(draft, step))) {
            fused->mask = DK_MASK_ADDS;
            *mask = inputs[1 - side];
            *walk =
                dk_walk_broadcast(&step->operand_shapes[1 - side], dk_output_shape(draft, step));
            return inputs[side];
        }
        if (is_formula(step, DK_FORMULA_SELECT) && reads_in_order(step, 1 + side) &&
            dk_is_number(draft, inputs[2 - side], &fused->fill)) {
            fused->mask = side ? DK_MASK_HIDES : DK_MASK_SHOWS;
            *mask = inputs[0];
            *walk = dk_walk_over(&step->node.formula->shape, &step->node.formula->reads[0]);
            return inputs[1 + side];
        }
    }
    return value;
}

dk_status dk_match_attention(dk_draft *draft, dk_draft_step *step) {
    if (!dk_is_bare(step, DK_OP_MATMUL))
        return DK_OK;
    dk_matmul_params *mix = step->node.matmul;
    dk_matmul_params fused = {.stack = mix->stack,
                              .rows = mix->rows,
                              .columns = mix->terms,
                              .width = mix->columns,
                              .scale = 1,
                              .reads[VALUES] = mix->reads[1],
                              .write = mix->write};
    const dk_walk shares = dk_operand_walk(mix, 0);
    const dk_draft_step *softmax = find_softmax(draft, step->node.inputs[0], &fused);
    if (!dk_is_bare(softmax, DK_OP_SOFTMAX) || softmax->node.softmax.logarithm ||
        softmax->node.softmax.axis.inner != 1 ||
        softmax->node.softmax.axis.length != fused.columns || !dk_walk_is_dense(&shares))
        return DK_OK;
    fused.zero_if_masked = softmax->node.softmax.zero_if_masked;
    int inputs[] = {[VALUES] = step->node.inputs[1], [MASK] = DK_NO_VALUE};
    dk_walk mask = {0};
    const int scaled = before_mask(draft, softmax->node.inputs[0], &fused, &inputs[MASK], &mask);
    const dk_draft_step *product =
        dk_sole_source(draft, before_factors(draft, scaled, &fused.scale));
    if (!dk_is_bare(product, DK_OP_MATMUL))
        return DK_OK;
    const dk_matmul_params *scores = product->node.matmul;
    const dk_shape shape = stack_of(scores, scores->rows, scores->columns);
    const dk_walk written = dk_walk_over(&shape, &scores->write);
    if (!dk_shape_equal(&shape, &shares.shape) || !dk_walk_is_dense(&written) ||
        DK_MAX(scores->terms, fused.width) > DK_MAX_HEAD_SIZE ||
        (fused.mask && !dk_walk_reshape(&mask, &shape, &mask)))
        return DK_OK;
    fused.terms = scores->terms;
    fused.reads[MASK] = dk_walk_strides(&mask);
    for (int i = QUERIES; i <= KEYS; i++) {
        fused.reads[i] = scores->reads[i];
        inputs[i] = before_factors(draft, product->node.inputs[i], &fused.scale);
    }
    *mix = fused;
    DK_TRY(dk_arena_take(&draft->arena, 1, sizeof inputs, &step->node.inputs));
    memcpy(step->node.inputs, inputs, sizeof inputs);
    step->node.input_count = fused.mask ? 4 : 3;
    step->node.op = DK_OP_ATTENTION;
    step->node.onnx_type = "Attention";
    return DK_OK;
}

/* Lets a product read through the slices and broadcasts before it, which then need not be made. */
dk_status dk_read_in_place(dk_draft *draft, dk_draft_step *step) {
    dk_node *node = &step->node;
    if (node->op != DK_OP_MATMUL && node->op != DK_OP_ATTENTION)
        return DK_OK;
    for (int i = 0; i < node->input_count; i++)
        for (const dk_draft_step *copy;
             dk_is_bare(copy = dk_source(draft, node->inputs[i]), DK_OP_PERMUTE);) {
            const dk_walk inner = dk_walk_over(dk_output_shape(draft, copy), &copy->node.permute);
            dk_walk read = dk_operand_walk(node->matmul, i);
            if (!dk_walk_compose(&read, &inner, &read))
                break;
            node->matmul->reads[i] = dk_walk_strides(&read);
            node->inputs[i] = copy->node.inputs[0];
        }
    return DK_OK;
}
