/* The settings of training, and the table that the C API and the command line both read. */
#ifndef DK_TRAIN_SETTINGS_H
#define DK_TRAIN_SETTINGS_H

#include "offload/options.h"
#include "seal/seal.h"

#define DK_MAX_BATCH 65536
#define DK_MAX_STEPS 100000000
#define DK_SETTING_BYTES 4096

typedef enum dk_schedule_kind { DK_RATE_CONSTANT, DK_RATE_STEP, DK_RATE_COSINE } dk_schedule_kind;

typedef enum dk_loss_kind { DK_CROSS_ENTROPY, DK_MSE, DK_BCE } dk_loss_kind;

/* A negative real, a zero count or an empty text has not been given. */
struct dk_recipe {
    int64_t epochs, steps, batch;
    int loss; /* a dk_loss_kind */
    int64_t ignore_index;
    char class_weights[DK_SETTING_BYTES];
    int optimizer; /* a dk_optimizer */
    double rate, momentum, weight_decay;
    int schedule; /* a dk_schedule_kind */
    int64_t step_epochs, warmup_steps;
    double gamma;
    bool no_shuffle;
    int64_t seed;
    double dropout;
    char freeze[DK_SETTING_BYTES];
    int64_t classes;
    bool fresh;
    int64_t lora_rank;
    double lora_alpha;
    char lora_targets[DK_SETTING_BYTES];
    char checkpoint[DK_SETTING_BYTES];
    int64_t checkpoint_steps;
    bool resume;
    bool passing_checkpoint; /* it will be deleted at the end, so the last state is not saved */
    /* That of sealed data: it seals the checkpoint, and keeps losses out of messages. */
    const dk_seal *seal;
};

#define DK_RECIPE_OPTIONS 26

/* NULL past the last option. */
const dk_option_info *dk_recipe_option_at(size_t index);

/* Fills in the defaults that depend on other settings, and refuses settings that conflict. `given`
 * may be NULL. */
DK_MUST_USE dk_status dk_recipe_settle(const dk_recipe *given, dk_recipe *recipe);

/* Writes an option's value as dk_recipe_set takes it. */
void dk_recipe_format(const dk_recipe *recipe, size_t index, char text[DK_SETTING_BYTES]);

/* What a change of the option means for a run that is resumed. */
typedef enum dk_change { DK_CHANGE_REFUSED, DK_CHANGE_NOTED, DK_CHANGE_FREE } dk_change;
dk_change dk_recipe_change(size_t index);

/* The learning rate of a step, counted from 0, in a run of `steps`. */
double dk_recipe_rate(const dk_recipe *recipe, uint64_t step, uint64_t steps,
                      uint64_t steps_per_epoch);

#endif
