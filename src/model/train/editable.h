/* A model rewritten for training and for being written back: every parameter is an initializer of
 * its own, and no node is in training mode. It shares what is unchanged with the original. */
#ifndef DK_MODEL_TRAIN_EDITABLE_H
#define DK_MODEL_TRAIN_EDITABLE_H

#include "model/model.h"
#include "model/trainable.h"

/* `classes` is that of a new head, or 0. Free `editable->arena` whatever the result. */
DK_MUST_USE dk_status dk_editable_make(const dk_model *original, size_t classes,
                                       dk_model *editable);

/* The last Conv, Gemm or MatMul, or NULL. */
const dk_resolved_node *dk_find_head(const dk_model *model);

/* What a node's input is to training if it is a stored float tensor, or DK_ROLE_COUNT. */
dk_parameter_role dk_role_of_input(const Onnx__NodeProto *node, size_t input);

/* NULL unless the tensor holds at least one float32, and as many as its shape says. */
const float *dk_tensor_floats(const Onnx__TensorProto *tensor, size_t *count);
void dk_tensor_point_at(Onnx__TensorProto *tensor, const float *values, size_t count);

bool dk_node_is(const Onnx__NodeProto *node, const char *type);
const Onnx__AttributeProto *dk_node_attribute(const Onnx__NodeProto *node, const char *name);

bool dk_node_is_layer_norm(const Onnx__NodeProto *node);
/* The path of the PyTorch module that the node came from, as in "encoder.layer.0.query", or NULL.
 */
DK_MUST_USE dk_status dk_node_module(dk_arena *arena, const Onnx__NodeProto *node,
                                     const char **module);

/* Points the pointer at `address` to a copy of what it points to, with room for `spare` more. */
DK_MUST_USE dk_status dk_unshare(dk_arena *arena, void *address, size_t bytes, size_t spare);

/* Gives the head and the parameters after it a new number of classes, and zeros for values. */
DK_MUST_USE dk_status dk_editable_replace_head(dk_model *editable, size_t classes);

#endif
