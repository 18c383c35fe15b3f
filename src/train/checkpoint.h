/* All that a run needs to go on as if it had never stopped. docs/training.md gives the format. */
#ifndef DK_TRAIN_CHECKPOINT_H
#define DK_TRAIN_CHECKPOINT_H

#include "train/trainer_state.h"

/* Before any step: locks the checkpoint, loads it with --resume, and otherwise refuses to replace
 * one. */
DK_MUST_USE dk_status dk_checkpoint_begin(dk_trainer *trainer);

/* Replaces the file at once or not at all. */
DK_MUST_USE dk_status dk_checkpoint_save(dk_trainer *trainer);

#endif
