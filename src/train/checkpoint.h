/* All that a run needs to go on as if it had never stopped.
 *
 * A file is little-endian: `darknight-ckpt\r\n`, the format and the step as 64-bit integers,
 * digests of the model and data, the settings, and a SHA-256 of all that. A text is a 32-bit length
 * and its bytes. Format 2 has a 64-bit count of settings, and a name and a value for each; format 1
 * has only values. Then come the step records, the trained parameters, the optimizer's state and a
 * second SHA-256. */
#ifndef DK_TRAIN_CHECKPOINT_H
#define DK_TRAIN_CHECKPOINT_H

#include "train/trainer_state.h"

/* Before any step: locks the checkpoint, loads it with --resume, and otherwise refuses to replace
 * one. */
DK_MUST_USE dk_status dk_checkpoint_begin(dk_trainer *trainer);

/* Replaces the file at once or not at all. */
DK_MUST_USE dk_status dk_checkpoint_save(dk_trainer *trainer);

#endif
