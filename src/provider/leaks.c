#include "provider/leaks.h"

#include <string.h>

#include "base/memory.h"

#define INPUT(index) (1U << (index))
#define EVERY_INPUT (~0U)

/* The inputs whose values decide the shapes of an operator's outputs. For one that is not listed,
 * such as NonZero, Unique, Range, Loop or any that is new, all of them do. */
static const struct {
    unsigned inputs;
    const char *types;
} shape_rules[] = {
    {0, "Abs Acos Acosh Add And ArgMax ArgMin Asin Asinh Atan Atanh Attention AveragePool "
        "BatchNormalization Bernoulli BitCast BitShift BitwiseAnd BitwiseNot BitwiseOr BitwiseXor "
        "Cast CastLike Ceil Celu Clip Concat ConcatFromSequence Constant Conv ConvInteger "
        "ConvTranspose Cos Cosh CumProd CumSum DeformConv DepthToSpace DequantizeLinear Det Div "
        "Dropout DynamicQuantizeLinear Einsum Elu Equal Erf Exp Expm1 EyeLike Flatten Floor GRU "
        "Gather GatherElements GatherND Gelu Gemm GlobalAveragePool GlobalLpPool GlobalMaxPool "
        "Greater GreaterOrEqual GridSample GroupNormalization HardSigmoid HardSwish Hardmax "
        "Identity InstanceNormalization IsInf IsNaN LRN LSTM LayerNormalization LeakyRelu Less "
        "LessOrEqual Log Log1p LogSoftmax LpNormalization LpPool MatMul MatMulInteger Max MaxPool "
        "MaxRoiPool Mean MeanVarianceNormalization Min Mish Mod Mul Multinomial Neg "
        "NegativeLogLikelihoodLoss Not Or PRelu Pow QLinearConv QLinearMatMul QuantizeLinear "
        "RMSNormalization RNN RandomNormalLike RandomUniformLike Reciprocal RegexFullMatch Relu "
        "ReverseSequence RoiAlign RotaryEmbedding Round Scatter ScatterElements ScatterND Selu "
        "SequenceConstruct SequenceLength Shape Shrink Sigmoid Sign SimplifiedLayerNormalization "
        "Sin Sinh Size Softmax SoftmaxCrossEntropyLoss Softplus Softsign SpaceToDepth Sqrt "
        "StringConcat Sub Sum Swish Tan Tanh TensorScatter TfIdfVectorizer ThresholdedRelu "
        "Transpose Trilu Where Xor"},
    {0, "ai.onnx.ml.ArrayFeatureExtractor ai.onnx.ml.Binarizer ai.onnx.ml.CategoryMapper "
        "ai.onnx.ml.DictVectorizer ai.onnx.ml.FeatureVectorizer ai.onnx.ml.Imputer "
        "ai.onnx.ml.LabelEncoder ai.onnx.ml.LinearClassifier ai.onnx.ml.LinearRegressor "
        "ai.onnx.ml.Normalizer ai.onnx.ml.OneHotEncoder ai.onnx.ml.SVMClassifier "
        "ai.onnx.ml.SVMRegressor ai.onnx.ml.Scaler ai.onnx.ml.TreeEnsemble "
        "ai.onnx.ml.TreeEnsembleClassifier ai.onnx.ml.TreeEnsembleRegressor"},
    {0, "com.microsoft.BiasAdd com.microsoft.BiasGelu com.microsoft.BiasSoftmax "
        "com.microsoft.BiasSplitGelu com.microsoft.DequantizeLinear "
        "com.microsoft.DynamicQuantizeMatMul com.microsoft.GemmFastGelu "
        "com.microsoft.GemmaRotaryEmbedding com.microsoft.GroupNorm com.microsoft.MatMulBnb4 "
        "com.microsoft.MatMulIntegerToFloat com.microsoft.MoE com.microsoft.QAttention "
        "com.microsoft.QMoE com.microsoft.SkipGroupNorm com.microsoft.Trilu "
        "com.microsoft.EmbedLayerNormalization com.microsoft.FastGelu com.microsoft.FusedConv "
        "com.microsoft.FusedGemm com.microsoft.FusedMatMul com.microsoft.GatherBlockQuantized "
        "com.microsoft.Gelu com.microsoft.MatMulNBits com.microsoft.QuantizeLinear "
        "com.microsoft.QuickGelu com.microsoft.RotaryEmbedding "
        "com.microsoft.SkipLayerNormalization com.microsoft.SkipSimplifiedLayerNormalization"},
    {INPUT(1), "AffineGrid CenterCropPad Expand OneHot ReduceL1 ReduceL2 ReduceLogSum "
               "ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum "
               "ReduceSumSquare Reshape SequenceAt Split SplitToSequence Squeeze Tile TopK "
               "Unsqueeze Upsample"},
    {INPUT(2), "MaxUnpool SequenceInsert"},
    {INPUT(1) | INPUT(3), "Pad STFT"},
    {~INPUT(0), "Col2Im DFT Resize Slice"},
    {INPUT(0), "If"},
};

/* Their first output has the rows of the queries. These inputs give the length of the others. */
static const struct {
    unsigned inputs;
    const char *types;
} cache_rules[] = {
    {INPUT(6), "com.microsoft.Attention com.microsoft.GroupQueryAttention"},
    {INPUT(7), "com.microsoft.DecoderMaskedMultiHeadAttention com.microsoft.SparseAttention"},
    {INPUT(8), "com.microsoft.MultiHeadAttention"},
};

static unsigned inputs_that_shape(const dk_view_node *node, size_t output) {
    if (node->ours)
        return 0;
    for (size_t i = 0; i < DK_COUNT(cache_rules); i++)
        if (dk_view_is(node, cache_rules[i].types))
            return output == 0 ? 0 : cache_rules[i].inputs;
    for (size_t i = 0; i < DK_COUNT(shape_rules); i++)
        if (dk_view_is(node, shape_rules[i].types))
            return shape_rules[i].inputs;
    return EVERY_INPUT;
}

static void follow(dk_view *view, const dk_view *outer);

/* Unlike a loop, a branch feeds nothing back, so one pass over it is enough. Returns whether the
 * shape of any result is secret. */
static bool follow_branches(const dk_view *view, const dk_view_node *node) {
    const dk_view_value *condition = dk_view_input(view, node, 0);
    bool secret = false;
    for (dk_view *body = node->bodies; body < node->bodies + node->body_count; body++) {
        body->runs_publicly = view->runs_publicly && condition && !condition->secret_values;
        follow(body, view);
        for (size_t i = 0; i < body->output_count; i++)
            secret |= body->outputs[i] == DK_NONE || body->values[body->outputs[i]].secret_shape;
    }
    return secret;
}

static void follow_node(const dk_view *view, const dk_view_node *node) {
    unsigned secrets = 0;
    bool shape = dk_view_is(node, "If") && follow_branches(view, node);
    for (size_t i = 0; i < node->read_count; i++) {
        const dk_view_value *input = dk_view_input(view, node, i);
        secrets |= input && input->secret_values ? INPUT(DK_MIN(i, 31)) : 0;
        shape |= input && input->secret_shape;
    }
    for (size_t i = 0; i < node->output_count; i++) {
        dk_view_value *output = dk_view_output(view, node, i);
        if (!output)
            continue;
        output->secret_shape = shape || secrets & inputs_that_shape(node, i);
        output->secret_values =
            output->secret_shape || (secrets && !dk_view_is(node, "Shape Size"));
    }
}

/* The input by which Optimum's merged decoders are told whether the cache is empty. */
static bool is_cache_flag(const dk_view *view, const dk_view_value *value) {
    const dk_shape *shape = &value->port.shape;
    return !view->is_body && strcmp(value->port.name, "use_cache_branch") == 0 &&
           value->port.type == DK_TYPE_BOOL && shape->rank == 1 && shape->dims[0] == 1 &&
           dk_view_has_cache(view);
}

static void follow(dk_view *view, const dk_view *outer) {
    for (dk_view_value *value = view->values; value < view->values + view->value_count; value++) {
        if (value->producer != DK_NONE || value->is_constant)
            continue;
        const int found = outer ? dk_view_find(outer, value->port.name) : DK_NONE;
        value->secret_values =
            found == DK_NONE ? !is_cache_flag(view, value) : outer->values[found].secret_values;
        value->secret_shape =
            found == DK_NONE ? outer || !view->runs_publicly : outer->values[found].secret_shape;
    }
    for (int i = 0; i < view->node_count; i++)
        follow_node(view, &view->nodes[i]);
}

void dk_find_secret_shapes(dk_view *view) {
    view->runs_publicly = !view->is_body || view->is_branch;
    follow(view, NULL);
}

const char *dk_why_traffic_leaks(const dk_view *view, const dk_view_node *node) {
    if (!view->runs_publicly)
        return "it is under If, Loop or Scan";
    for (size_t i = 0; i < node->input_count; i++)
        if (dk_view_input(view, node, i) && dk_view_input(view, node, i)->secret_shape)
            return "its shape may depend on the values of the data";
    return NULL;
}
