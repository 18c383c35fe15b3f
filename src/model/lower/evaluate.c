/* A step whose inputs are all constants is not added to the draft: it runs at once, through the
 * kernel that would run it on data. */
#include <math.h>

#include "base/memory.h"
#include "model/graph_storage.h"
#include "model/lower/lowering.h"
#include "ops/direct.h"
#include "ops/node.h"

/* In multiply-adds. Any other operation on an element counts as ELEMENT_WORK of them. */
#define BASE_WORK 0x1p35
#define WORK_PER_MODEL_BYTE 512
#define ELEMENT_WORK 32

static dk_status spend(dk_lowering *lowering, double work) {
    const double limit =
        BASE_WORK + WORK_PER_MODEL_BYTE * (double)dk_model_bytes(lowering->draft->model);
    lowering->work += work;
    if (lowering->work > limit)
        return dk_fail(DK_ERR_INPUT,
                       "the model's constants take more than the %.0e operations allowed for one "
                       "of its size; store them as initializers",
                       limit);
    return DK_OK;
}

static double work_of(const dk_node *node, double outputs) {
    switch (node->op) {
    case DK_OP_LINEAR:
        return outputs * (double)dk_conv_terms(&node->linear.conv);
    case DK_OP_MATMUL:
        return outputs * (double)node->matmul->terms;
    case DK_OP_POOL:
    case DK_OP_POOL_INDEX:
        return outputs * ELEMENT_WORK * node->pool.window.kernel_h * node->pool.window.kernel_w;
    case DK_OP_BLEND:
        return outputs * (double)node->blend.taps;
    case DK_OP_LOCAL_NORM:
        return outputs * ELEMENT_WORK * (double)node->local_norm.size;
    case DK_OP_SORT:
        return ELEMENT_WORK * log2((double)node->sort.count + 1) *
               (double)(node->sort.axis.outer * node->sort.axis.length * node->sort.axis.inner);
    default:
        return outputs * ELEMENT_WORK;
    }
}

static dk_status run_linear(dk_arena *arena, const dk_draft_step *step, const float *input,
                            float *output) {
    const dk_linear_params *linear = &step->node.linear;
    const dk_conv *conv = &linear->conv;
    const dk_epilogue epilogue = {linear->scale, linear->bias, NULL, -INFINITY, INFINITY};
    dk_band band = {.items = input, .epilogue = &epilogue};
    float *weights = NULL;
    DK_TRY(dk_arena_take(arena, dk_conv_weights(conv), sizeof *weights, &weights));
    DK_TRY(dk_arena_take(arena, dk_direct_scratch_bytes(conv), 1, &band.scratch));
    dk_walk_copy(&step->weight_walk, linear->weights, sizeof *weights, weights);
    if (!dk_all_finite(weights, dk_conv_weights(conv)))
        return dk_refuse_parameters(&step->node);
    dk_direct *direct = NULL;
    DK_TRY(dk_direct_new(conv, weights, &direct));
    const size_t rows = linear->items * (size_t)conv->window.out_h;
    for (; band.first_row < rows; band.first_row += band.rows) {
        band.rows = DK_MIN(dk_direct_band(conv), rows - band.first_row);
        band.output = output + band.first_row * (size_t)conv->window.out_w * (size_t)conv->out_c;
        dk_direct_run(direct, &band);
    }
    dk_direct_free(direct);
    return DK_OK;
}

bool dk_reads_only_constants(const dk_draft *draft, const dk_node *node) {
    for (int i = 0; i < node->input_count; i++)
        if (!draft->values[node->inputs[i]].value.constant)
            return false;
    return true;
}

dk_status dk_evaluate(dk_lowering *lowering, const dk_draft_step *step, const dk_shape *stored,
                      const dk_walk *walk, dk_tensor *result) {
    dk_draft *draft = lowering->draft;
    dk_node node = step->node;
    const size_t count = (size_t)node.input_count;
    DK_TRY(spend(lowering, work_of(&node, (double)dk_shape_elements(stored))));
    dk_graph graph = {0};
    const float **inputs = NULL;
    float *output = NULL;
    dk_tensor made;
    DK_TRY(dk_arena_take(&draft->arena, count + 1, sizeof *graph.values, &graph.values));
    DK_TRY(dk_arena_take(&draft->arena, count, sizeof *inputs, &inputs));
    DK_TRY(dk_arena_take(&draft->arena, count, sizeof *node.inputs, &node.inputs));
    DK_TRY(dk_constant_new(lowering, &walk->shape, false, &made, &output));
    for (int i = 0; i < node.input_count; i++) {
        graph.values[i] = draft->values[step->node.inputs[i]].value;
        if (node.op == DK_OP_PAD)
            graph.values[i].shape = step->operand_shapes[i];
        inputs[i] = graph.values[i].constant;
        node.inputs[i] = i;
    }
    node.output = node.input_count;
    graph.values[node.output] = (dk_value){*stored, NULL};
    if (node.op == DK_OP_LINEAR)
        DK_TRY(run_linear(&draft->arena, step, inputs[0], output));
    else if (!dk_node_forward(&graph, &node, inputs, output))
        return dk_fail(DK_ERR_INPUT, "%s", node.bad_value_error);
    lowering->evaluated = true;
    *result = made;
    return dk_walk_is_dense(walk) ? DK_OK : dk_constant_read(lowering, &made, walk, result);
}

static bool holds(dk_block block, const dk_tensor *tensor) {
    return tensor && (uintptr_t)tensor->data - (uintptr_t)block.data < DK_MAX(block.bytes, 1);
}

dk_status dk_release_scratch(dk_lowering *lowering, size_t first_block) {
    const dk_resolved_node *call = lowering->call;
    dk_arena *arena = &lowering->draft->arena;
    size_t bytes = 0;
    for (size_t at = arena->count; at-- > first_block;) {
        const dk_block block = arena->blocks[at];
        bool kept = false;
        for (size_t i = 0; i < call->node->n_output; i++)
            kept |= holds(block, dk_result(lowering, i));
        if (kept)
            continue;
        /* An initializer is decoded again if another node needs it. */
        for (size_t i = 0; i < call->node->n_input; i++)
            if (holds(block, dk_operand(lowering, i)))
                lowering->tensors[call->inputs[i]] = (dk_tensor){0};
        bytes += block.bytes;
        dk_arena_give_back(arena, at);
    }
    return spend(lowering, (double)bytes * ELEMENT_WORK / sizeof(float));
}
