/* Lazy layouts: views of activations, and the steps that are added when data has to move. */
#include <string.h>

#include "model/lower/lowering.h"

static dk_status label_step(dk_lowering *lowering, dk_draft_step *step) {
    if (!step->node.onnx_type)
        step->node.onnx_type = lowering->call->definition->name;
    return dk_arena_text(&lowering->draft->arena, &step->node.name, "%s",
                         dk_onnx_node_name(lowering->call->node));
}

dk_status dk_add_step(dk_lowering *lowering, dk_draft_step *step, const dk_shape *stored,
                      int *value) {
    const dk_resolved_node *call = lowering->call;
    DK_TRY(label_step(lowering, step));
    step->inference_only = lowering->inference_only || step->node.op > DK_OP_RESHAPE;
    for (size_t i = 0; i < DK_MAX_PARAMETERS; i++) {
        const dk_tensor *operand = dk_operand(lowering, i);
        step->initializers[i] = operand ? operand->initializer : NULL;
    }
    step->origin = call->node;
    int twin = DK_NO_VALUE;
    DK_TRY(dk_move_twin(lowering->draft, step, stored, &twin));
    DK_TRY(dk_draft_add_step(lowering->draft, step, stored, value));
    lowering->draft->values[*value].twin = twin;
    return DK_OK;
}

static dk_draft_step permute_step(const dk_walk *walk, int *input) {
    dk_draft_step step = {
        .node = {DK_OP_PERMUTE, .input_count = 1, .permute = dk_walk_strides(walk)}};
    step.node.inputs = input;
    return step;
}

static bool already_moved(const dk_draft *draft, int source, const dk_walk *walk, int *value) {
    if (draft->values[source].mover == DK_NO_STEP)
        return false;
    const dk_node *mover = &draft->steps[draft->values[source].mover].node;
    const dk_walk made = dk_walk_over(&draft->values[mover->output].value.shape, &mover->permute);
    *value = mover->output;
    return dk_walk_equal(&made, walk);
}

/* A value that holds the activation in ONNX's order. */
static dk_status materialise(dk_lowering *lowering, const dk_tensor *tensor, int *value) {
    dk_draft *draft = lowering->draft;
    int source = tensor->value;
    *value = source;
    const dk_walk walk = dk_walk_simplified(&tensor->walk);
    if (dk_walk_is_dense(&walk) || already_moved(draft, source, &walk, value))
        return DK_OK;
    dk_draft_step step = permute_step(&walk, &source);
    step.node.onnx_type = "Transpose";
    DK_TRY(dk_add_step(lowering, &step, &walk.shape, value));
    draft->values[source].mover = draft->step_count - 1;
    return DK_OK;
}

dk_status dk_reshape(dk_lowering *lowering, const dk_tensor *tensor, const dk_shape *shape,
                     dk_tensor *reshaped) {
    const dk_tensor source = *tensor;
    *reshaped = source;
    reshaped->shape = *shape;
    if (source.batch.axis == DK_NO_AXIS)
        return DK_OK;
    const int64_t before_batch =
        dk_shape_product(&source.shape, 0, source.batch.axis) * source.batch.outer;
    for (int axis = 0; axis < shape->rank; axis++) {
        const int64_t before_axis = dk_shape_product(shape, 0, axis);
        const int64_t outer = before_batch / before_axis;
        if (before_batch % before_axis == 0 && shape->dims[axis] % (outer * lowering->batch) == 0) {
            reshaped->batch = (dk_batch_place){axis, outer};
            return DK_OK;
        }
    }
    return dk_refuse_mixing(lowering);
}

dk_tensor dk_with_rank(const dk_tensor *tensor, int rank) {
    dk_tensor raised = *tensor;
    const int added = rank - tensor->shape.rank;
    raised.shape.rank = rank;
    for (int axis = 0; axis < rank; axis++)
        raised.shape.dims[axis] = axis < added ? 1 : tensor->shape.dims[axis - added];
    if (raised.batch.axis != DK_NO_AXIS)
        raised.batch.axis += added;
    return raised;
}

static bool moves_nothing(const dk_shape *shape, dk_order order) {
    const dk_walk dense = dk_walk_dense(shape);
    const dk_walk moved = dk_walk_in_order(&dense, order);
    return dk_walk_is_dense(&moved);
}

static dk_status transpose_walk(dk_lowering *lowering, dk_order order, dk_tensor *tensor) {
    const dk_shape sample = dk_sample_shape(lowering, tensor);
    if (moves_nothing(&sample, order))
        return DK_OK;
    dk_split_walk split;
    if (!dk_walk_split(&tensor->walk, &sample, &split)) {
        DK_TRY(materialise(lowering, tensor, &tensor->value));
        const dk_walk dense = dk_walk_dense(&sample);
        tensor->walk = dk_walk_in_order(&dense, order);
        return DK_OK;
    }
    dk_order parts = DK_PLAIN_ORDER;
    int count = 0;
    for (int i = 0; i < sample.rank; i++)
        for (int part = split.first[order.axes[i]]; part < split.first[order.axes[i] + 1]; part++)
            parts.axes[count++] = part;
    tensor->walk = dk_walk_in_order(&split.walk, parts);
    return DK_OK;
}

dk_status dk_transpose(dk_lowering *lowering, const dk_tensor *tensor, dk_order order,
                       dk_tensor *transposed) {
    dk_tensor view = *tensor;
    if (view.data && !moves_nothing(&view.shape, order)) {
        const dk_walk dense = dk_walk_dense(&view.shape);
        const dk_walk walk = dk_walk_in_order(&dense, order);
        return dk_constant_read(lowering, &view, &walk, transposed);
    }
    if (!view.data)
        DK_TRY(transpose_walk(lowering, order, &view));
    view.shape = dk_shape_in_order(&view.shape, order);
    if (view.batch.axis != DK_NO_AXIS)
        view.batch.axis = dk_order_inverse(view.shape.rank, order).axes[view.batch.axis];
    *transposed = view;
    return DK_OK;
}

dk_order dk_stored_order(const dk_lowering *lowering, const dk_tensor *tensor) {
    const dk_shape sample = dk_sample_shape(lowering, tensor);
    dk_walk by_axis;
    return !tensor->data && dk_walk_reshape(&tensor->walk, &sample, &by_axis)
               ? dk_walk_storage_order(&by_axis)
               : DK_PLAIN_ORDER;
}

/* Without axes of length 1, but for the last, which is often the channels. */
static dk_shape squeezed(const dk_shape *shape) {
    dk_shape kept = {0, {1}};
    for (int axis = 0; axis < shape->rank; axis++)
        if (shape->dims[axis] != 1 || axis == shape->rank - 1)
            kept.dims[kept.rank++] = shape->dims[axis];
    kept.rank += kept.rank == 0;
    return kept;
}

dk_status dk_store(dk_lowering *lowering, const dk_tensor *tensor, dk_order order, int *value) {
    dk_tensor ordered;
    DK_TRY(dk_transpose(lowering, tensor, order, &ordered));
    DK_TRY(dk_constant_as_floats(lowering, &ordered));
    if (!ordered.data)
        return materialise(lowering, &ordered, value);
    return dk_draft_add_value(lowering->draft, (dk_value){squeezed(&ordered.shape), ordered.data},
                              value);
}

dk_walk dk_walk_over_stored(const dk_shape *sample, dk_order order) {
    const dk_shape stored = dk_shape_in_order(sample, order);
    const dk_walk dense = dk_walk_dense(&stored);
    return dk_walk_in_order(&dense, dk_order_inverse(sample->rank, order));
}

dk_status dk_store_as_it_is(dk_lowering *lowering, const dk_tensor *tensor, dk_order *order,
                            int *value, dk_walk *walk) {
    const dk_shape sample = dk_sample_shape(lowering, tensor);
    *order = dk_stored_order(lowering, tensor);
    *walk = dk_walk_over_stored(&sample, *order);
    return dk_store(lowering, tensor, *order, value);
}

dk_status dk_store_along(dk_lowering *lowering, const dk_tensor *tensor, int axis, dk_order *order,
                         int *value, dk_axis *along) {
    DK_TRY(dk_require_elements(tensor));
    DK_TRY(dk_keep_samples_apart(lowering, tensor, 1U << axis));
    *order = dk_stored_order(lowering, tensor);
    const dk_shape sample = dk_sample_shape(lowering, tensor);
    const dk_shape stored = dk_shape_in_order(&sample, *order);
    const int place = dk_order_inverse(stored.rank, *order).axes[axis];
    *along = (dk_axis){(size_t)dk_shape_product(&stored, 0, place), (size_t)stored.dims[place],
                       (size_t)dk_shape_product(&stored, place + 1, stored.rank)};
    return dk_store(lowering, tensor, *order, value);
}

dk_status dk_store_strided(dk_lowering *lowering, const dk_tensor *tensor, int *value,
                           dk_walk *walk) {
    const dk_shape sample = dk_sample_shape(lowering, tensor);
    *value = tensor->value;
    if (!tensor->data && dk_walk_reshape(&tensor->walk, &sample, walk))
        return DK_OK;
    *walk = dk_walk_dense(&sample);
    return dk_store(lowering, tensor, DK_PLAIN_ORDER, value);
}

dk_status dk_emit_shaped(dk_lowering *lowering, dk_draft_step *step, const dk_shape *stored,
                         dk_order order, dk_tensor *result) {
    DK_TRY(dk_check_shape(&result->shape));
    if (dk_elements(result) == 0)
        return dk_fail(DK_ERR_INPUT, "its result, of shape %s, is empty",
                       dk_shape_format(&result->shape).text);
    const dk_shape sample = dk_sample_shape(lowering, result);
    dk_tensor emitted = {.defined = true,
                         .shape = result->shape,
                         .batch = result->batch,
                         .walk = dk_walk_over_stored(&sample, order)};
    if (dk_reads_only_constants(lowering->draft, &step->node)) {
        DK_TRY(label_step(lowering, step));
        return dk_evaluate(lowering, step, stored, &emitted.walk, result);
    }
    DK_TRY(dk_add_step(lowering, step, stored, &emitted.value));
    *result = emitted;
    return DK_OK;
}

dk_status dk_emit(dk_lowering *lowering, dk_draft_step *step, dk_order order, dk_tensor *result) {
    const dk_shape sample = dk_sample_shape(lowering, result);
    const dk_shape ordered = dk_shape_in_order(&sample, order);
    const dk_shape stored = squeezed(&ordered);
    return dk_emit_shaped(lowering, step, &stored, order, result);
}

dk_status dk_emit_in_place(dk_lowering *lowering, const dk_draft_step *step, dk_tensor *tensor) {
    int input = tensor->value;
    dk_draft_step bound = *step;
    bound.node.inputs = &input;
    bound.node.input_count = 1;
    if (tensor->data) {
        DK_TRY(dk_store(lowering, tensor, DK_PLAIN_ORDER, &input));
        return dk_elements(tensor) ? dk_emit(lowering, &bound, DK_PLAIN_ORDER, tensor) : DK_OK;
    }
    const dk_shape stored = lowering->draft->values[input].value.shape;
    return dk_add_step(lowering, &bound, &stored, &tensor->value);
}

dk_status dk_emit_read(dk_lowering *lowering, int value, const dk_walk *walk, dk_order order,
                       dk_tensor *result) {
    const dk_walk ordered = dk_walk_in_order(walk, order);
    const dk_walk simple = dk_walk_simplified(&ordered);
    dk_draft_step step = permute_step(&simple, &value);
    return dk_emit_shaped(lowering, &step, &simple.shape, order, result);
}
