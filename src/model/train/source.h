/* What a trainable model keeps of its file. */
#ifndef DK_MODEL_TRAIN_SOURCE_H
#define DK_MODEL_TRAIN_SOURCE_H

#include "model/train/editable.h"
#include "model/walk.h"

/* A parameter's values are this walk over its initializer, if it has one. */
typedef struct dk_parameter_source {
    Onnx__TensorProto *tensor;
    dk_walk walk;
    size_t repeats; /* more copies, where an exporter made one for each sample of a fixed batch */
} dk_parameter_source;

struct dk_trainable_source {
    dk_model editable;          /* its arena owns the trainable's arrays too */
    dk_parameter_source *homes; /* one for each parameter */
};

#endif
