/* Where training starts from, and what it leaves alone. */
#ifndef DK_TRAIN_TUNING_H
#define DK_TRAIN_TUNING_H

#include "model/trainable.h"
#include "train/settings.h"

/* Draws the parameters that --fresh or --classes call for. */
void dk_tuning_initialize(const dk_recipe *recipe, dk_trainable *model);

/* Sets one flag for each parameter, from --freeze. Fails if nothing is left to train. */
DK_MUST_USE dk_status dk_tuning_choose(const dk_recipe *recipe, dk_trainable *model, bool *trained);

/* Adds the adapters of --lora. It comes before the two above. */
DK_MUST_USE dk_status dk_tuning_adapt(const dk_recipe *recipe, dk_trainable *model);

#endif
