/* What the program, the audit and tests may add to a trainer. */
#ifndef DK_TRAIN_TRAINER_H
#define DK_TRAIN_TRAINER_H

#include "train/trainer_state.h"

/* All may be zero. */
typedef struct dk_trainer_extras {
    dk_ranks ranks; /* only rank 0 writes checkpoints; all read them */
    dk_tap_fn *tap;
    dk_gradient_tap_fn *gradient_tap;
    void *tap_user;
    size_t page_bytes; /* see dk_program_build */
    bool slow_to_read; /* without workers, samples are then checked only as they are used */
} dk_trainer_extras;

DK_MUST_USE dk_status dk_trainer_open_with(const dk_model *model, const dk_options *options,
                                           const dk_recipe *recipe, const dk_samples *data,
                                           const dk_samples *test, const dk_trainer_extras *extras,
                                           dk_trainer **trainer);
DK_MUST_USE dk_status dk_trainer_open_examples_with(
    const dk_model *model, const dk_options *options, const dk_recipe *recipe,
    const dk_examples *data, const dk_examples *test, const dk_trainer_extras *extras,
    dk_trainer **trainer);

#endif
