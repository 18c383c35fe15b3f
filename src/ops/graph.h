/* A model specialised to one input shape: static shapes, no layouts, few kinds of node.
 *
 * The graph describes ONE sample, and a batch is that many samples laid end to end. Every value is
 * a row-major float tensor, integers too, except that a *wide* value holds an int64_t in each two
 * floats. The importer has already made images channels-last, so a DK_OP_PERMUTE stands wherever
 * data really moves. */
#ifndef DK_OPS_GRAPH_H
#define DK_OPS_GRAPH_H

#include <stdbool.h>

#include "base/conv.h"
#include "base/shape.h"
#include "ops/binary.h"
#include "ops/formula.h"
#include "ops/strides.h"

#define DK_NO_VALUE (-1)

typedef struct dk_value {
    dk_shape shape;
    const float *constant; /* the same for every sample; NULL for an activation */
} dk_value;

typedef enum dk_activation_kind {
    DK_ACT_NONE,
    DK_ACT_CLIP,       /* to [alpha, beta]; ReLU is [0, INFINITY] */
    DK_ACT_LEAKY_RELU, /* slope alpha */
    DK_ACT_ELU,        /* beta * (x > 0 ? x : alpha * (e^x - 1)) */
    DK_ACT_SIGMOID,
    DK_ACT_TANH,
    DK_ACT_HARD_SIGMOID, /* alpha * x + beta, clipped to [0, 1] */
    DK_ACT_HARD_SWISH,   /* x times the above */
    DK_ACT_SILU,
    DK_ACT_GELU,
    DK_ACT_GELU_TANH,
    DK_ACT_SOFTPLUS,
    DK_ACT_ERF,
    DK_ACT_EXP,
    DK_ACT_LOG,
    DK_ACT_SQRT,
    DK_ACT_ABS,
    DK_ACT_NEGATE,
    DK_ACT_RECIPROCAL
} dk_activation_kind;

typedef struct dk_activation {
    dk_activation_kind kind;
    float alpha, beta;
} dk_activation;

typedef enum dk_op {
    DK_OP_LINEAR,     /* inputs: x, and optionally a residual of the output's size */
    DK_OP_AFFINE,     /* x * scale + shift along the last axis */
    DK_OP_ACTIVATION, /* only the node's activation */
    DK_OP_BINARY,     /* two inputs of the output's rank, broadcast where an axis is 1 */
    DK_OP_POOL,
    DK_OP_REDUCE,
    DK_OP_SOFTMAX,
    DK_OP_CONCAT,
    DK_OP_PERMUTE, /* a strided read: transposes, slices and broadcasts */
    DK_OP_PAD,
    DK_OP_RESHAPE, /* the same elements in the same order, so it needs no memory of its own */
    /* Release 0.1 could not train the rest; see `extended` in model/train/binder.h. */
    DK_OP_NORM,
    DK_OP_MATMUL,    /* of two activations */
    DK_OP_ATTENTION, /* inputs: queries, keys, values, and perhaps a mask */
    DK_OP_GATHER,    /* inputs: a table and indices */
    DK_OP_PICK,      /* the same, with an index for each element of the output */
    DK_OP_SORT,      /* the indices of the first few along an axis, in order */
    DK_OP_LOCAL_NORM,
    DK_OP_INTEGER, /* arithmetic in 64 bits */
    DK_OP_BLEND,
    DK_OP_SCAN,
    DK_OP_FORMULA,
    DK_OP_WHOLE,     /* drops fractions, and checks the range */
    DK_OP_POOL_INDEX /* where a max pool found each result, as an index into channels-first data */
} dk_op;

/* output = activation(product(x, weights) * scale + bias + residual) */
typedef struct dk_linear_params {
    dk_conv conv;
    size_t items;         /* in one sample: 1 for an image, the rows for a matrix product */
    const float *weights; /* finite, and laid out as base/conv.h says; NULL if `stored` */
    const float *scale;   /* [out_c], never NULL */
    const float *bias;    /* [out_c], never NULL */
    const struct dk_stored_weights *stored; /* still as the model has them */
} dk_linear_params;

typedef struct dk_affine_params {
    size_t channels;
    const float *scale, *shift;
} dk_affine_params;

/* Over [items][in_h][in_w][channels]. */
typedef struct dk_pool_params {
    dk_window window;
    size_t items, channels;
    bool average;
    /* An average divides by the taps inside the input, or with `count_padding` by those inside the
     * input and its declared pads, which ceil_mode can overshoot. */
    bool count_padding;
    int pad_bottom, pad_right;
} dk_pool_params;

/* A tensor seen as [outer][length][inner], to work along the middle axis. */
typedef struct dk_axis {
    size_t outer, length, inner;
} dk_axis;

typedef enum dk_reduce_kind {
    DK_REDUCE_MEAN,
    DK_REDUCE_SUM,
    DK_REDUCE_MAX,
    DK_REDUCE_MIN
} dk_reduce_kind;

typedef struct dk_reduce_params {
    dk_reduce_kind kind;
    dk_axis axis;
} dk_reduce_params;

typedef struct dk_softmax_params {
    bool logarithm;
    dk_axis axis;
    bool zero_if_masked; /* a row that is all minus infinity gives zeros, as in Attention */
} dk_softmax_params;

typedef enum dk_pad_mode { DK_PAD_CONSTANT, DK_PAD_REFLECT, DK_PAD_EDGE, DK_PAD_WRAP } dk_pad_mode;

/* Input and output have one rank. A negative pad crops; the far pads follow from the shapes. */
typedef struct dk_pad_params {
    dk_pad_mode mode;
    float fill;
    int64_t before[DK_MAX_RANK];
} dk_pad_params;

/* Each run of `length` is divided by its deviation, and then scaled and shifted. */
typedef struct dk_norm_params {
    size_t length;
    bool centres; /* its mean is taken off first */
    float epsilon;
    const float *scale, *shift; /* [length], or both NULL */
} dk_norm_params;

typedef enum dk_mask_kind {
    DK_MASK_NONE,
    DK_MASK_ADDS,
    DK_MASK_HIDES, /* `fill` replaces a score where the mask is not 0 */
    DK_MASK_SHOWS  /* ... where it is 0 */
} dk_mask_kind;

/* The most `terms` and `width` of an attention. */
#define DK_MAX_HEAD_SIZE 256

/* scale * [rows][terms] x [terms][columns], for each index of `stack`. Attention goes on to mask
 * that, take the softmax of each row and multiply by [columns][width]. The strides of an operand
 * are for the axes of `stack`, and then for its own two. */
typedef struct dk_matmul_params {
    dk_shape stack;
    size_t rows, terms, columns, width;
    float scale;
    dk_permute_params reads[4], write;
    dk_mask_kind mask;
    float fill;
    bool zero_for_nan;   /* a row whose softmax is NaN gives zeros */
    bool zero_if_masked; /* only a row that is all minus infinity does */
} dk_matmul_params;

/* Along the axis, output i is the sum over t of weights[i][t] * input[sources[i][t]], or `fill` if
 * its first source is negative. */
typedef struct dk_blend_params {
    dk_axis axis; /* of the input */
    size_t outputs, taps;
    const int32_t *sources;
    const float *weights;
    float fill;
} dk_blend_params;

typedef enum dk_scan_kind {
    DK_SCAN_ARG_MAX,
    DK_SCAN_ARG_MIN,
    DK_SCAN_PRODUCT,
    DK_SCAN_RUNNING_SUM /* the only one that keeps the axis */
} dk_scan_kind;

typedef struct dk_scan_params {
    dk_scan_kind kind;
    dk_axis axis;
    bool backwards, exclusive;
} dk_scan_params;

typedef struct dk_formula_params {
    dk_formula kind;
    dk_shape shape; /* of the output, and the axes of each input's strides */
    dk_permute_params reads[3];
} dk_formula_params;

/* Computes `binary`, or else the formula, or with `copies` nothing. */
typedef struct dk_integer_params {
    bool copies, is_binary;
    dk_binary_kind binary;
    dk_formula_params formula; /* its shape and strides count integers, wide or not */
    bool wide_inputs[3], wide_output;
    int64_t least, most; /* any other result is a bad value */
} dk_integer_params;

/* Of equal elements, the earlier comes first. NaN counts as the largest. */
typedef struct dk_sort_params {
    dk_axis axis; /* of the input */
    size_t count;
    bool largest;
} dk_sort_params;

/* x / (bias + alpha * the mean square of `size` neighbours along the axis)^beta */
typedef struct dk_local_norm_params {
    dk_axis axis;
    size_t size;
    float alpha, beta, bias;
} dk_local_norm_params;

typedef struct dk_whole_params {
    float least, most;
} dk_whole_params;

typedef struct dk_node {
    dk_op op;
    const char *name;      /* printable */
    const char *onnx_type; /* what it was made from, such as "Conv+BatchNormalization+Relu" */
    int *inputs;           /* indices into the graph's values */
    int input_count;
    int output;
    dk_activation
        activation; /* applied last; only LINEAR, AFFINE, ACTIVATION and BINARY have one */
    /* The node runs in the same pass as the one that makes inputs[fused_input]. Inference merges
     * such nodes, except pools. Training keeps them all, since a checkpoint identifies the unmerged
     * graph. */
    bool fused;
    int fused_input;
    union {
        dk_linear_params linear;
        dk_affine_params affine;
        dk_binary_kind binary;
        dk_pool_params pool;
        dk_reduce_params reduce;
        dk_softmax_params softmax;
        size_t concat_outer; /* every input is [concat_outer][its own share of the rest] */
        dk_permute_params permute;
        dk_pad_params pad;
        dk_norm_params norm;
        dk_matmul_params *matmul; /* and attention */
        dk_axis gather;           /* of the table, also for a PICK */
        dk_blend_params blend;
        dk_scan_params scan;
        dk_formula_params *formula;
        dk_whole_params whole;
        dk_integer_params *integer;
        dk_sort_params sort;
        dk_local_norm_params local_norm;
    };
    const char *bad_value_error; /* what to tell the user if the node meets a bad value */
} dk_node;

typedef struct dk_graph_port {
    int value;      /* DK_NO_VALUE for a constant, which an input is if it sets a parameter */
    dk_shape shape; /* of all samples; only in a graph of named tensors */
    const void *constant;
    bool integer; /* the constant holds int64_t, not floats, or the value is wide */
} dk_graph_port;

typedef struct dk_graph {
    dk_value *values;
    int value_count;
    dk_node *nodes; /* in running order, and each one needed for the output */
    int node_count;
    int input, output; /* activations, in the model's own element order */
    dk_shape input_sample,
        output_sample; /* as users see them, without the batch axis unless they are named tensors */
    /* The above are the first of these. Named tensors have one for each port of the model. */
    dk_graph_port *inputs, *outputs;
    size_t input_count, output_count;
    size_t samples;        /* that named tensors were split into; otherwise 0, for any number */
    bool lengths_vary;     /* the same model may be built for other lengths later */
    bool is_part;          /* of a larger model, whose last layers come later */
    size_t constant_bytes; /* held by the graph and its model together */
    struct dk_graph_storage *storage; /* owns what the above point to, or the model does */
} dk_graph;

#endif
