/* What the program needs of a trainer beyond the public functions. */
#ifndef DK_TRAIN_FACTS_H
#define DK_TRAIN_FACTS_H

#include "base/file.h"

typedef struct dk_trainer_facts {
    size_t classes; /* under mse and bce, all the outputs of a sample */
    size_t targets; /* of a sample */
    size_t batch, steps_per_epoch, steps;
    size_t first_step; /* those taken before it was opened */
    size_t saved_step; /* of the checkpoint, or 0 if there is none */
} dk_trainer_facts;

dk_trainer_facts dk_trainer_describe(const dk_trainer *trainer);

/* Refuses unsafe settings as dk_trainer_open will, before any data has been read. */
DK_MUST_USE dk_status dk_trainer_admit(const dk_options *options);

/* dk_trainer_save, to an output that the caller commits. */
DK_MUST_USE dk_status dk_trainer_write(dk_trainer *trainer, dk_output *output);

#endif
