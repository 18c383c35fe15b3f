/* Finds bad samples before training sends anything. A run that stopped at one would show workers
 * where in the data it lies. */
#ifndef DK_TRAIN_VALIDATE_H
#define DK_TRAIN_VALIDATE_H

#include "train/trainer_state.h"

/* Reads the samples at `indices`, or the first `count` if that is NULL. The first one that is
 * unreadable or out of range is kept in `*bad`, and the rest are still read, so that
 * the time taken does not tell its place. Any other failure is returned. */
DK_MUST_USE dk_status dk_validate_samples(dk_trainer *trainer, const dk_loader *data,
                                          const size_t *indices, size_t count, dk_failure *bad);

/* After that: warns if every label was its own token. A Hugging Face language model shifts such
 * labels itself, so its users' data often has them. */
void dk_warn_of_unshifted_labels(const dk_trainer *trainer);

#endif
