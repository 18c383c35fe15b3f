/* Reads a caller's samples as the graph and the loss take them. */
#ifndef DK_TRAIN_LOADER_H
#define DK_TRAIN_LOADER_H

#include "train/objective.h"

#define DK_MAX_INPUTS 64

typedef struct dk_loader_input {
    dk_field field;
    size_t place; /* among the caller's inputs */
    dk_type type; /* in the model */
} dk_loader_input;

/* Starts as zeros but for one of `samples` and `examples`. */
typedef struct dk_loader {
    dk_samples samples;
    dk_examples examples;
    size_t count;
    dk_loader_input inputs[DK_MAX_INPUTS]; /* in the model's order */
    size_t input_count;
    bool named; /* otherwise it has the one input of a model that takes samples */
    dk_field target;
    bool one_hot;
    bool is_test;
    bool discreet; /* the host reads the messages of a sealed run */
    const dk_objective *objective;
} dk_loader;

/* Matches the inputs to the model's. */
DK_MUST_USE dk_status dk_loader_open(dk_loader *loader, const dk_model *model);
/* Fails unless the inputs have the shapes of the training data's. */
DK_MUST_USE dk_status dk_loader_match(const dk_loader *test, const dk_loader *training);
/* Matches the target to the objective, which must outlive the loader. Call it before any read. */
DK_MUST_USE dk_status dk_loader_bind(dk_loader *loader, const dk_objective *objective);

/* Gives floats as they come, but a class for a one-hot row, or NaN if it is none. An input may be
 * NULL. Any threads may call these at the same time. */
DK_MUST_USE dk_status dk_loader_read(const dk_loader *loader, size_t index, uint64_t variation,
                                     float *const *inputs, float *target);
/* The same, and checks them. */
DK_MUST_USE dk_status dk_loader_take(const dk_loader *loader, size_t index, uint64_t variation,
                                     float *const *inputs, float *target);

/* Puts a sample's name before the current reason, and returns DK_ERR_INPUT. */
DK_MUST_USE dk_status dk_loader_blame(const dk_loader *loader, size_t index);

#endif
