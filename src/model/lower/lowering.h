/* What the functions that lower ONNX operators work with.
 *
 * They see tensors as ONNX does, for a whole batch. The steps that they add describe one sample, so
 * each tensor says where in it the batch lies, and an operator that works along it is refused. */
#ifndef DK_MODEL_LOWER_LOWERING_H
#define DK_MODEL_LOWER_LOWERING_H

#include "model/draft.h"
#include "model/lower/operators.h"

#define DK_NO_AXIS (-1)

/* The axis is [outer][batch][the rest]. There is none in a constant, or in a batch of one. */
typedef struct dk_batch_place {
    int axis;
    int64_t outer;
} dk_batch_place;

/* A constant, or else an activation: a view of a draft's value. */
typedef struct dk_tensor {
    bool defined;
    dk_shape shape;
    dk_batch_place batch;

    int value;
    /* Visits one sample's elements in ONNX's order, each once. It need not have the tensor's shape,
     * so neither a Reshape nor a Transpose moves data. */
    dk_walk walk;

    const void *data; /* row-major floats or int64_t; NULL for an activation */
    bool integer;     /* booleans too */
    const Onnx__TensorProto *initializer;

    /* The dk_type of integers or booleans, which an activation holds as floats. Otherwise 0, as it
     * may also be in a folded constant. */
    int whole_type;
    const char *source; /* the input to name if an activation has a bad value */
} dk_tensor;

struct dk_lowering {
    dk_draft *draft;
    int64_t opset, batch;
    dk_tensor *tensors; /* by symbol */
    bool mixes_samples; /* why lowering failed */

    const dk_resolved_node *call;
    int variant;
    const char *source;
    bool inference_only; /* the call's steps could be differentiated, but not tied to its weights */
    const char *mistyped_attribute;
    dk_tensor unused_output;
};

static inline const float *dk_floats(const dk_tensor *constant) {
    return constant->data;
}

static inline const int64_t *dk_integers(const dk_tensor *constant) {
    return constant->data;
}

static inline size_t dk_element_size(const dk_tensor *tensor) {
    return tensor->integer ? sizeof(int64_t) : sizeof(float);
}

static inline size_t dk_elements(const dk_tensor *tensor) {
    return dk_shape_elements(&tensor->shape);
}

static inline double dk_number_at(const dk_tensor *constant, size_t index) {
    return constant->integer ? (double)dk_integers(constant)[index] : dk_floats(constant)[index];
}

/* ---- lowering.c ---- */

DK_MUST_USE dk_status dk_define_symbol(dk_lowering *lowering, int index);
DK_MUST_USE dk_status dk_lower_calls(dk_lowering *lowering, int count);

/* ---- integers.c ---- */

/* Before and after an operator's function. */
DK_MUST_USE dk_status dk_admit_integers(dk_lowering *lowering);
DK_MUST_USE dk_status dk_type_results(dk_lowering *lowering);
/* 0 for floating-point numbers. */
int dk_whole_type(const dk_tensor *tensor);
/* "the input 'x' gives Gather 'y' ABOUT" */
DK_MUST_USE dk_status dk_describe_bad_value(dk_lowering *lowering, const char *about,
                                            const char **message);
DK_MUST_USE dk_status dk_require_whole(dk_lowering *lowering, float least, float most,
                                       dk_tensor *tensor);
/* Has integer data checked, so that no partial sum of `terms` elements is rounded. */
DK_MUST_USE dk_status dk_guard_sum(dk_lowering *lowering, int64_t terms, dk_tensor *tensor);
/* Leaves all but an integer constant as it is. */
DK_MUST_USE dk_status dk_constant_as_floats(dk_lowering *lowering, dk_tensor *tensor);

/* ---- arguments.c: the current node's operands and attributes ---- */

/* NULL if it was left out. */
const dk_tensor *dk_operand(const dk_lowering *lowering, size_t index);
dk_tensor *dk_result(dk_lowering *lowering, size_t index);
bool dk_result_is_needed(const dk_lowering *lowering, size_t index);

/* NULL if it is absent. One of another type fails the node once it has been lowered. */
const Onnx__AttributeProto *dk_attribute(dk_lowering *lowering, const char *name,
                                         Onnx__AttributeProto__AttributeType type);
int64_t dk_int_attribute(dk_lowering *lowering, const char *name, int64_t fallback);
float dk_float_attribute(dk_lowering *lowering, const char *name, float fallback);
/* The place of a text attribute among `choices`, which end with NULL. The first is the default. */
DK_MUST_USE dk_status dk_choice_attribute(dk_lowering *lowering, const char *name,
                                          const char *const *choices, int *choice);

typedef struct dk_list {
    bool given;
    size_t count;
    const int64_t *items;
} dk_list;

dk_list dk_list_attribute(dk_lowering *lowering, const char *name);
/* These read what is an attribute in early opsets and an operand in later ones. */
DK_MUST_USE dk_status dk_list_argument(dk_lowering *lowering, const char *name, size_t operand,
                                       dk_list *list);
/* `value` holds the default. */
DK_MUST_USE dk_status dk_float_argument(dk_lowering *lowering, const char *name, size_t operand,
                                        float *value);

/* Counts a negative axis from the end. */
DK_MUST_USE dk_status dk_resolve_axis(int64_t given, int rank, int *axis);
/* The same for distinct axes. Bit i of `mask` is set if axis i is among them. */
DK_MUST_USE dk_status dk_resolve_axes(dk_list given, int rank, dk_order *axes, unsigned *mask);
DK_MUST_USE dk_status dk_shape_from_list(dk_list list, dk_shape *shape);
DK_MUST_USE dk_status dk_check_shape(const dk_shape *shape);
DK_MUST_USE dk_status dk_broadcast_shapes(const dk_shape *a, const dk_shape *b, dk_shape *both);
/* Before opset 7, an attribute says at which axis of `a` those of `b` begin. */
DK_MUST_USE dk_status dk_broadcast_as_of_old(dk_lowering *lowering, const dk_tensor *a,
                                             dk_tensor *b);

/* ---- decode.c and constant.c ---- */

/* The bytes in an element of an ONNX data type, or 0 for one that we do not read. */
size_t dk_raw_width(int64_t type);
DK_MUST_USE dk_status dk_decode(dk_lowering *lowering, const Onnx__TensorProto *proto,
                                dk_tensor *constant);
/* A constant over memory that outlives the graph. */
dk_tensor dk_constant_over(const dk_shape *shape, bool integer, const void *data);
/* Points the pointer at `data_address` to the new constant's elements, for the caller to fill. */
DK_MUST_USE dk_status dk_constant_new(dk_lowering *lowering, const dk_shape *shape, bool integer,
                                      dk_tensor *constant, void *data_address);
DK_MUST_USE dk_status dk_constant_number(dk_lowering *lowering, float number, dk_tensor *constant);
DK_MUST_USE dk_status dk_constant_read(dk_lowering *lowering, const dk_tensor *source,
                                       const dk_walk *walk, dk_tensor *constant);
DK_MUST_USE dk_status dk_constant_broadcast(dk_lowering *lowering, const dk_tensor *source,
                                            const dk_shape *shape, dk_tensor *constant);

/* ---- batch.c ---- */

dk_shape dk_sample_shape(const dk_lowering *lowering, const dk_tensor *tensor);
DK_MUST_USE dk_status dk_refuse_mixing(dk_lowering *lowering);
/* Refuses if the batch lies in one of the axes of `mask`. */
DK_MUST_USE dk_status dk_keep_samples_apart(dk_lowering *lowering, const dk_tensor *tensor,
                                            unsigned mask);
/* Readies an operand to meet one of the same rank whose batch is at `place`. A constant is cut down
 * to one sample's share, which must be the same for all. */
DK_MUST_USE dk_status dk_align_batch(dk_lowering *lowering, dk_batch_place place,
                                     dk_tensor *operand);

/* ---- layout.c ---- */

/* The caller has checked that the sizes agree. */
DK_MUST_USE dk_status dk_reshape(dk_lowering *lowering, const dk_tensor *tensor,
                                 const dk_shape *shape, dk_tensor *reshaped);
/* Puts axes of length 1 in front, up to `rank`. */
dk_tensor dk_with_rank(const dk_tensor *tensor, int rank);
DK_MUST_USE dk_status dk_transpose(dk_lowering *lowering, const dk_tensor *tensor, dk_order order,
                                   dk_tensor *transposed);
/* The order of axes in which an activation is already stored, or else the plain one. */
dk_order dk_stored_order(const dk_lowering *lowering, const dk_tensor *tensor);
/* A value that holds one sample with its axes in `order`. Data moves only if it has to. */
DK_MUST_USE dk_status dk_store(dk_lowering *lowering, const dk_tensor *tensor, dk_order order,
                               int *value);

/* Adds a step that writes the activation `result`, of which the caller has set `shape` and `batch`,
 * with its axes in `order`. */
DK_MUST_USE dk_status dk_emit(dk_lowering *lowering, dk_draft_step *step, dk_order order,
                              dk_tensor *result);
/* The same, for a step whose output must have a certain shape. */
DK_MUST_USE dk_status dk_emit_shaped(dk_lowering *lowering, dk_draft_step *step,
                                     const dk_shape *stored, dk_order order, dk_tensor *result);
/* Adds a step that maps each element of `tensor` by itself, and so keeps whatever layout it has. */
DK_MUST_USE dk_status dk_emit_in_place(dk_lowering *lowering, const dk_draft_step *step,
                                       dk_tensor *tensor);
/* Adds a PERMUTE. The walk has the axes of one sample of `result`, and reads `value`. */
DK_MUST_USE dk_status dk_emit_read(dk_lowering *lowering, int value, const dk_walk *walk,
                                   dk_order order, dk_tensor *result);
/* Stores an activation in its own order, and gives the walk over that value by the tensor's axes.
 */
DK_MUST_USE dk_status dk_store_as_it_is(dk_lowering *lowering, const dk_tensor *tensor,
                                        dk_order *order, int *value, dk_walk *walk);

/* Stores an activation in its own order, and sees that value as lying along one of the axes. */
DK_MUST_USE dk_status dk_store_along(dk_lowering *lowering, const dk_tensor *tensor, int axis,
                                     dk_order *order, int *value, dk_axis *along);
/* A value and the walk over it by the axes of one sample. Data moves only if it has to. */
DK_MUST_USE dk_status dk_store_strided(dk_lowering *lowering, const dk_tensor *tensor, int *value,
                                       dk_walk *walk);

/* ---- Shared between families ---- */

DK_MUST_USE dk_status dk_require_activation(const dk_tensor *tensor);
DK_MUST_USE dk_status dk_require_floats(const dk_tensor *tensor);
DK_MUST_USE dk_status dk_lower_binary(dk_lowering *lowering, dk_binary_kind kind,
                                      const dk_tensor *a, const dk_tensor *b, dk_tensor *result);

DK_MUST_USE dk_status dk_lower_with_number(dk_lowering *lowering, dk_binary_kind kind, float number,
                                           dk_tensor *tensor);
DK_MUST_USE dk_status dk_lower_formula(dk_lowering *lowering, dk_formula formula,
                                       const dk_tensor *operands, int count, dk_tensor *result);
DK_MUST_USE dk_status dk_lower_activation(dk_lowering *lowering, dk_activation_kind kind,
                                          dk_tensor *tensor);
/* The axes of `mask` stay, with length 1. */
DK_MUST_USE dk_status dk_lower_reduce(dk_lowering *lowering, dk_reduce_kind kind,
                                      const dk_tensor *x, unsigned mask, dk_tensor *y);
DK_MUST_USE dk_status dk_lower_softmax(dk_lowering *lowering, dk_softmax_params kind, int axis,
                                       dk_tensor *tensor);
/* MatMul on the trusted side. One operand at least is an activation. */
DK_MUST_USE dk_status dk_lower_stacked_product(dk_lowering *lowering, const dk_tensor *a,
                                               const dk_tensor *b, dk_tensor *y);
/* Keeps `count` elements from `start` along an axis. */
DK_MUST_USE dk_status dk_lower_slice(dk_lowering *lowering, int axis, int64_t start, int64_t step,
                                     int64_t count, dk_tensor *tensor);
/* Adds zeros at the ends of an activation's axis. */
DK_MUST_USE dk_status dk_lower_zero_pad(dk_lowering *lowering, int axis, int64_t before,
                                        int64_t after, dk_order order, dk_tensor *tensor);
/* A matrix of floats: 1 on and above, or on and below, the diagonal, and otherwise 0. */
DK_MUST_USE dk_status dk_triangle(dk_lowering *lowering, int64_t rows, int64_t columns,
                                  int64_t diagonal, bool upper, dk_tensor *mask);

/* scale * product + bias_scale * bias, where `bias` is NULL, one number or one for each channel. */
typedef struct dk_scale_and_bias {
    float scale, bias_scale;
    const dk_tensor *bias;
} dk_scale_and_bias;

/* The geometry is set already. */
DK_MUST_USE dk_status dk_set_linear_parameters(dk_lowering *lowering, const dk_tensor *weights,
                                               dk_scale_and_bias after, dk_linear_params *linear);
DK_MUST_USE dk_status dk_refuse_weights(const dk_tensor *x, const dk_tensor *weights);

/* ---- window.c ---- */

typedef struct dk_slide {
    int64_t in, out, kernel, stride, dilation, before, after;
} dk_slide;

enum { DK_DEPTH, DK_HEIGHT, DK_WIDTH, DK_SPATIAL_AXES };

/* The input's spatial axes are the last `count`, and the others have length 1. */
typedef struct dk_sliding {
    int count;
    dk_slide axes[DK_SPATIAL_AXES];
} dk_sliding;

/* Reads strides, dilations, pads, auto_pad and ceil_mode or, for a transposed convolution,
 * output_padding and output_shape. */
DK_MUST_USE dk_status dk_read_window(dk_lowering *lowering, const dk_tensor *input, dk_list kernel,
                                     bool transposed, dk_sliding *sliding);
DK_MUST_USE dk_status dk_window_of(dk_slide h, dk_slide w, dk_window *window);
/* With the input's channels. */
dk_shape dk_sliding_output(const dk_sliding *sliding, const dk_shape *input);

#endif
