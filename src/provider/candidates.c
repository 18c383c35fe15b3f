#include "provider/candidates.h"

#include "base/elements.h"
#include "base/memory.h"
#include "model/graph.h"
#include "model/ports.h"
#include "provider/matrix.h"
#include "provider/submodel.h"

#define USUAL_LENGTH 64

/* The neighbours of layers: those that fuse with one, or that would otherwise make its result
 * change layout or leave the precision guard's sight. The first run on any shape; the second are
 * tried on one, since the importer does not take all their attributes. */
static const char plain_neighbours[] =
    "Abs Add Cast Clip Concat Cos Div Elu Erf Exp Flatten Gelu HardSigmoid HardSwish "
    "LayerNormalization "
    "LeakyRelu LogSoftmax Mul Neg Pow PRelu ReduceMax ReduceMean ReduceMin ReduceSum Relu Reshape "
    "Selu Sigmoid Sin Softmax Softplus Sqrt Squeeze Sub Sum Tanh Transpose Unsqueeze";
static const char tried_neighbours[] =
    "AveragePool BatchNormalization GlobalAveragePool GlobalMaxPool GroupNormalization "
    "InstanceNormalization MaxPool RMSNormalization";

/* They multiply by a matrix in input 1, but only ONNX Runtime runs them. */
static const char foreign_products[] =
    "MatMulInteger com.microsoft.Attention com.microsoft.DynamicQuantizeMatMul "
    "com.microsoft.FusedGemm com.microsoft.FusedMatMul com.microsoft.MatMulIntegerToFloat "
    "com.microsoft.QAttention";

static bool constant_fits(const dk_view_node *node, size_t index, const dk_view_value *value) {
    if (!value->data || dk_shape_elements(&value->port.shape) == 0)
        return false;
    if (value->port.type == DK_TYPE_INT64)
        return index == 1 &&
               dk_view_is(node,
                          "ReduceMax ReduceMean ReduceMin ReduceSum Reshape Squeeze Unsqueeze");
    return dk_view_is_real(value) && dk_view_is_finite(value);
}

/* A cache is empty at first, which the importer does not take, and then grows with each run. */
static bool joins_fixed_lengths(const dk_view *view, const dk_view_node *node) {
    const int64_t given = dk_view_attribute(node, "axis", 0);
    for (size_t i = 0; i < node->input_count; i++) {
        const dk_shape *shape = &dk_view_input(view, node, i)->port.shape;
        const int64_t axis = given < 0 ? given + shape->rank : given;
        if (axis < 0 || axis >= shape->rank || shape->dims[axis] < 1)
            return false;
    }
    return true;
}

static bool operands_fit(const dk_view *view, const dk_view_node *node,
                         const dk_view_matrix *matrix) {
    const bool takes_data_anywhere =
        dk_view_is(node, "Add Concat Div Gemm MatMul Mul Pow PRelu Sub Sum");
    bool has_data = false;
    for (size_t i = 0; i < node->input_count; i++) {
        const dk_view_value *input = dk_view_input(view, node, i);
        if (!input && dk_view_is(node, "Concat"))
            return false;
        if (!input || (matrix && dk_matrix_takes_input(matrix, i)))
            continue;
        has_data |= !input->is_constant;
        if (input->is_constant ? !constant_fits(node, i, input)
                               : !dk_view_is_real(input) || (i > 0 && !takes_data_anywhere))
            return false;
    }
    for (size_t i = 1; i < node->output_count; i++)
        if (dk_view_output(view, node, i))
            return false;
    const dk_view_value *output = dk_view_output(view, node, 0);
    return has_data && output && dk_view_is_real(output) &&
           (!matrix || dk_matrix_is_finite(matrix)) &&
           (!dk_view_is(node, "Concat") || joins_fixed_lengths(view, node));
}

/* Fills in what the weights say of a layer's first operand. */
static void fit_to_weights(const dk_view_node *node, const dk_shape *weights, dk_shape *shape) {
    const bool convolves = dk_view_is(node, "Conv ConvTranspose");
    if (shape->rank < 0) {
        shape->rank = convolves ? weights->rank : 2;
        for (int axis = 0; axis < shape->rank; axis++)
            shape->dims[axis] = convolves && axis == 0 ? 1 : -1;
    }
    if (dk_view_is(node, "Conv"))
        shape->dims[1] = weights->dims[1] * dk_view_attribute(node, "group", 1);
    else if (convolves)
        shape->dims[1] = weights->dims[0];
    else if (dk_view_is(node, "Gemm"))
        shape->dims[!dk_view_attribute(node, "transA", 0)] =
            weights->dims[dk_view_attribute(node, "transB", 0) != 0];
    else if (dk_view_is(node, DK_MATMUL_NBITS))
        shape->dims[shape->rank - 1] = dk_view_attribute(node, "K", 0);
    else
        shape->dims[shape->rank - 1] = weights->dims[DK_MAX(weights->rank - 2, 0)];
}

static dk_shape example_shape(const dk_view *view, const dk_view_node *node,
                              const dk_view_value *value) {
    const dk_view_value *weights = dk_view_weights(view, node);
    dk_shape shape = value->port.shape;
    if (weights && weights == dk_view_input(view, node, 1) && value == dk_view_input(view, node, 0))
        fit_to_weights(node, &weights->port.shape, &shape);
    if (shape.rank > 0 && shape.dims[0] < 0 &&
        (shape.rank > 2 || dk_view_starts_with_batch(view, value)))
        shape.dims[0] = 1;
    for (int axis = 0; axis < shape.rank; axis++)
        shape.dims[axis] = shape.dims[axis] < 0 ? USUAL_LENGTH : shape.dims[axis];
    return shape;
}

static dk_status lower_alone(const dk_view *view, int index, dk_model **model, dk_graph **graph) {
    const dk_view_node *node = &view->nodes[index];
    DK_TRY(dk_submodel_make(view, (dk_selection){&index, node->outputs, 1, 1, NULL, false}, model));
    dk_named_tensor examples[3];
    size_t count = 0;
    const dk_port *ports = dk_model_inputs(*model, &count);
    if (count > DK_COUNT(examples) || dk_model_first_setting(*model))
        return DK_ERR_INPUT;
    for (size_t i = 0; i < count; i++) {
        const dk_view_value *value = &view->values[dk_view_find(view, ports[i].name)];
        examples[i] = (dk_named_tensor){ports[i].name, DK_TYPE_FLOAT32,
                                        example_shape(view, node, value), NULL};
        if (!dk_shape_is_valid(&examples[i].shape) || !dk_shape_elements(&examples[i].shape))
            return DK_ERR_INPUT;
        if (i == 0)
            (*model)->unbatched = !dk_view_starts_with_batch(view, value);
    }
    return dk_graph_build_for_tensors(*model, examples, graph);
}

static dk_candidate examine_product(const dk_view *view, const dk_view_node *node,
                                    const dk_view_matrix *matrix) {
    const dk_view_value *input = dk_view_input(view, node, 0);
    const dk_shape shape = example_shape(view, node, input);
    const dk_conv conv = dk_conv_dense((int)matrix->inputs, (int)matrix->outputs);
    if (!dk_shape_is_valid(&shape) || !dk_shape_elements(&shape) ||
        dk_conv_validate(&conv) != DK_OK)
        return (dk_candidate){0};
    const size_t samples = dk_view_starts_with_batch(view, input) ? (size_t)shape.dims[0] : 1;
    return (dk_candidate){.runnable = true,
                          .is_layer = true,
                          .is_product = true,
                          .is_compact = matrix->values->port.type != DK_TYPE_FLOAT32,
                          .conv = conv,
                          .items = DK_MAX(dk_shape_elements(&shape) / matrix->inputs / samples, 1)};
}

/* The matrix of a product that we cannot take, or NULL. */
static const dk_view_value *foreign_matrix(const dk_view *view, const dk_view_node *node) {
    const dk_view_value *weights = dk_view_input(view, node, 1);
    if (weights && dk_view_is(node, "Gemm MatMul") && weights->producer != DK_NONE &&
        dk_view_is(&view->nodes[weights->producer], "DequantizeLinear"))
        weights = dk_view_input(view, &view->nodes[weights->producer], 0);
    else if (!dk_view_is(node, foreign_products))
        return NULL;
    return weights && weights->is_constant && weights->port.shape.rank == 2 ? weights : NULL;
}

double dk_foreign_multiplies(const dk_view *view, const dk_view_node *node) {
    const dk_view_value *weights = foreign_matrix(view, node),
                        *input = dk_view_input(view, node, 0);
    if (!weights || !input)
        return 0;
    const dk_shape shape = example_shape(view, node, input);
    double rows = shape.rank < 0 ? USUAL_LENGTH : 1;
    for (int axis = dk_view_starts_with_batch(view, input); axis < shape.rank - 1; axis++)
        rows *= (double)shape.dims[axis];
    return rows * (double)weights->port.shape.dims[0] * (double)weights->port.shape.dims[1];
}

dk_status dk_candidate_examine(const dk_view *view, int node, dk_candidate *candidate) {
    const dk_view_node *given = &view->nodes[node];
    const bool has_weights = dk_view_weights(view, given);
    const bool plain = dk_view_is(given, plain_neighbours);
    dk_view_matrix matrix;
    const bool is_product = dk_matrix_of(view, given, &matrix);
    *candidate = (dk_candidate){0};
    if (given->taken || (!is_product && dk_view_is(given, DK_MATMUL_NBITS)) ||
        !(has_weights || plain || dk_view_is(given, tried_neighbours)) ||
        !operands_fit(view, given, is_product ? &matrix : NULL))
        return DK_OK;
    *candidate =
        is_product ? examine_product(view, given, &matrix) : (dk_candidate){.runnable = plain};
    if (plain || is_product)
        return DK_OK;
    dk_model *model = NULL;
    dk_graph *graph = NULL;
    const dk_status status = lower_alone(view, node, &model, &graph);
    for (int i = 0; status == DK_OK && i < graph->node_count; i++)
        if (graph->nodes[i].op == DK_OP_LINEAR)
            *candidate = (dk_candidate){.is_layer = true,
                                        .conv = graph->nodes[i].linear.conv,
                                        .items = graph->nodes[i].linear.items};
    candidate->runnable = status == DK_OK && has_weights == candidate->is_layer;
    dk_graph_free(graph);
    dk_model_close(model);
    return status == DK_ERR_SYSTEM ? status : DK_OK;
}
