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
    double work;        /* spent on constants */

    const dk_resolved_node *call;
    int variant;
    const char *source;
    bool inference_only; /* for the call's steps */
    bool evaluated;      /* one of them ran on constants, in floats */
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

/* ---- branching.c ---- */

DK_MUST_USE dk_status dk_scope_is_taken(dk_lowering *lowering, int scope, bool *taken);

/* ---- evaluate.c ---- */

bool dk_reads_only_constants(const dk_draft *draft, const dk_node *node);
/* Runs such a step. Its output has the shape `stored`, and `result` is what `walk` reads of it. */
DK_MUST_USE dk_status dk_evaluate(dk_lowering *lowering, const dk_draft_step *step,
                                  const dk_shape *stored, const dk_walk *walk, dk_tensor *result);
/* After a call that added no step, frees what it took from the arena, but for its results. */
DK_MUST_USE dk_status dk_release_scratch(dk_lowering *lowering, size_t first_block);

/* ---- wide.c: integer data in 64 bits ---- */

bool dk_is_wide(const dk_lowering *lowering, const dk_tensor *tensor);
/* Whether all are integers, and one is data that has a wide twin. */
bool dk_are_wide(const dk_lowering *lowering, const dk_tensor *operands, int count);
/* Gives an input a twin, if its type needs one. */
DK_MUST_USE dk_status dk_widen_input(dk_lowering *lowering, const dk_tensor *input,
                                     dk_graph_port *port);
/* Once the outputs are set: an input whose twin nothing needs is taken as floats after all. */
void dk_narrow_inputs(dk_draft *draft);
/* Adds the twin of a step that only moves wide data. Otherwise sets `twin` to DK_NO_VALUE. */
DK_MUST_USE dk_status dk_move_twin(dk_draft *draft, const dk_draft_step *step,
                                   const dk_shape *stored, int *twin);
/* `params` says what to compute. The result has the dk_type `type`, or is a float if that is 0. */
DK_MUST_USE dk_status dk_lower_wide(dk_lowering *lowering, dk_integer_params params,
                                    const dk_tensor *given, int count, int type, dk_tensor *result);

/* ---- integers.c ---- */

/* Before and after an operator's function. */
DK_MUST_USE dk_status dk_admit_integers(dk_lowering *lowering);
DK_MUST_USE dk_status dk_type_results(dk_lowering *lowering);
/* 0 for floating-point numbers. */
int dk_whole_type(const dk_tensor *tensor);
/* "the input 'x' gives Gather 'y' ABOUT" */
DK_MUST_USE dk_status dk_describe_bad_value(dk_lowering *lowering, const char *about,
                                            const char **message);
/* The message for an integer that is not from `least` to `most`. */
DK_MUST_USE dk_status dk_describe_range(dk_lowering *lowering, int64_t least, int64_t most,
                                        const char **message);
DK_MUST_USE dk_status dk_require_whole(dk_lowering *lowering, float least, float most,
                                       dk_tensor *tensor);
/* Has integer data checked, so that no partial sum of `terms` elements is rounded. */
DK_MUST_USE dk_status dk_guard_sum(dk_lowering *lowering, int64_t terms, dk_tensor *tensor);
/* Leaves all but an integer constant as it is. */
DK_MUST_USE dk_status dk_constant_as_floats(dk_lowering *lowering, dk_tensor *tensor);

/* Any tensor as floating-point numbers. Large integers are rounded, as Cast does. */
DK_MUST_USE dk_status dk_cast_to_floats(dk_lowering *lowering, dk_tensor *tensor);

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
/* The walk, by the axes of `sample`, over a value that holds it in `order`. */
dk_walk dk_walk_over_stored(const dk_shape *sample, dk_order order);
/* A value that holds one sample with its axes in `order`. Data moves only if it has to. */
DK_MUST_USE dk_status dk_store(dk_lowering *lowering, const dk_tensor *tensor, dk_order order,
                               int *value);

/* Adds a step for the current call. Its output has the shape `stored`. */
DK_MUST_USE dk_status dk_add_step(dk_lowering *lowering, dk_draft_step *step,
                                  const dk_shape *stored, int *value);
/* Adds a step that writes the activation `result`, of which the caller has set `shape` and `batch`,
 * with its axes in `order`. If the step reads only constants, `result` is a constant. */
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

DK_MUST_USE dk_status dk_require_elements(const dk_tensor *tensor);
DK_MUST_USE dk_status dk_require_floats(const dk_tensor *tensor);
DK_MUST_USE dk_status dk_lower_binary(dk_lowering *lowering, dk_binary_kind kind,
                                      const dk_tensor *a, const dk_tensor *b, dk_tensor *result);

DK_MUST_USE dk_status dk_lower_with_number(dk_lowering *lowering, dk_binary_kind kind, float number,
                                           dk_tensor *tensor);
DK_MUST_USE dk_status dk_lower_formula(dk_lowering *lowering, dk_formula formula,
                                       const dk_tensor *operands, int count, dk_tensor *result);
DK_MUST_USE dk_status dk_lower_activation(dk_lowering *lowering, dk_activation_kind kind,
                                          dk_tensor *tensor);
/* Broadcasts up to three operands against each other, and sets the shape and batch of `y`. `lead`
 * is the largest that is data, or NULL. */
DK_MUST_USE dk_status dk_broadcast_operands(const dk_tensor *given, int count, dk_tensor *operands,
                                            const dk_tensor **lead, dk_tensor *y);
/* How a step reads a broadcast operand that is stored in `order`. */
dk_permute_params dk_broadcast_read(const dk_lowering *lowering, const dk_tensor *operand,
                                    dk_order order, const dk_shape *output);
DK_MUST_USE dk_status dk_lower_clip(dk_lowering *lowering, float least, float most,
                                    dk_tensor *tensor);
DK_MUST_USE dk_status dk_lower_concat(dk_lowering *lowering, const dk_tensor *parts, size_t count,
                                      int axis, dk_tensor *y);
/* Repeats each element along an axis, as NumPy's `repeat` does. */
DK_MUST_USE dk_status dk_lower_repeat(dk_lowering *lowering, int axis, int64_t times,
                                      dk_tensor *tensor);
DK_MUST_USE dk_status dk_lower_gather(dk_lowering *lowering, const dk_tensor *x, int axis,
                                      const dk_tensor *given, dk_tensor *y);
/* GatherElements, for indices that differ from `x` in shape only along the axis. */
DK_MUST_USE dk_status dk_lower_pick(dk_lowering *lowering, const dk_tensor *x, int axis,
                                    const dk_tensor *indices, dk_tensor *y);
/* A layer that workers can compute. It multiplies each row of `x`, cut into `groups` parts, by
 * constant weights of shape [outputs][inputs of a group]. */
DK_MUST_USE dk_status dk_lower_grouped_rows(dk_lowering *lowering, const dk_tensor *x,
                                            const dk_tensor *weights, int64_t groups, dk_tensor *y);
/* The axes of `mask` stay, with length 1. */
DK_MUST_USE dk_status dk_lower_reduce(dk_lowering *lowering, dk_reduce_kind kind,
                                      const dk_tensor *x, unsigned mask, dk_tensor *y);
DK_MUST_USE dk_status dk_lower_softmax(dk_lowering *lowering, dk_softmax_params kind, int axis,
                                       dk_tensor *tensor);
/* MatMul on the trusted side. */
DK_MUST_USE dk_status dk_lower_stacked_product(dk_lowering *lowering, const dk_tensor *a,
                                               const dk_tensor *b, dk_tensor *y);
/* Keeps `count` elements from `start` along an axis. */
DK_MUST_USE dk_status dk_lower_slice(dk_lowering *lowering, int axis, int64_t start, int64_t step,
                                     int64_t count, dk_tensor *tensor);
/* Adds zeros at the ends of an activation's axis. */
DK_MUST_USE dk_status dk_lower_zero_pad(dk_lowering *lowering, int axis, int64_t before,
                                        int64_t after, dk_order order, dk_tensor *tensor);

/* scale * product + bias_scale * bias, where `bias` is NULL, one number or one for each channel. */
typedef struct dk_scale_and_bias {
    float scale, bias_scale;
    const dk_tensor *bias;
} dk_scale_and_bias;

/* The geometry is set already. */
DK_MUST_USE dk_status dk_set_linear_parameters(dk_lowering *lowering, const dk_tensor *weights,
                                               dk_scale_and_bias after, dk_linear_params *linear);
DK_MUST_USE dk_status dk_refuse_weights(const dk_tensor *x, const dk_tensor *weights);

/* ---- gathering.c: constant indices, as places among the first axes of a tensor taken as one ----
 */

/* For GatherElements and ScatterElements: all axes. */
DK_MUST_USE dk_status dk_places_of_elements(dk_lowering *lowering, const dk_shape *from,
                                            const dk_tensor *given, dk_tensor *places);
/* For GatherND and ScatterND, with `shared` batch axes. Sets `axes`. */
DK_MUST_USE dk_status dk_places_of_tuples(dk_lowering *lowering, const dk_shape *from,
                                          const dk_tensor *given, int64_t shared, int *axes,
                                          dk_tensor *places);
DK_MUST_USE dk_status dk_gather_places(dk_lowering *lowering, const dk_tensor *x, int axes,
                                       const dk_tensor *places, dk_tensor *y);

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
