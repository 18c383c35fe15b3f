#include "train/settings.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "ops/learn.h"

typedef enum kind { COUNT, REAL, CHOICE, SWITCH, TEXT } kind;

typedef struct option {
    dk_option_info info;
    kind kind;
    size_t offset;
    double least, most;
    const char *const *choices;
    dk_change change;
} option;

static const char *const losses[] = {"cross-entropy", "mse", "bce", NULL};
static const char *const optimizers[] = {"sgd", "nesterov", "adam", "adamw", NULL};
static const char *const schedules[] = {"constant", "step", "cosine", NULL};
static const char *const truths[] = {"false", "true", NULL};

#define AT(field) .offset = offsetof(dk_recipe, field)
#define NOTED .change = DK_CHANGE_NOTED
#define FREE .change = DK_CHANGE_FREE

// clang-format off
static const option table[] = {
    {{"epochs", "N", "passes over the data (default: 1, or as many as --steps takes)"},
     COUNT, AT(epochs), 1, DK_MAX_STEPS, NOTED},
    {{"steps", "N", "stop after N batches"}, COUNT, AT(steps), 1, DK_MAX_STEPS, NOTED},
    {{"batch", "N", "samples in one update (default: 32)"}, COUNT, AT(batch), 1, DK_MAX_BATCH},
    {{"loss", "NAME", "cross-entropy (default), mse, or bce on logits"},
     CHOICE, AT(loss), .choices = losses},
    {{"ignore-index", "N", "the label that cross-entropy leaves out (default: -100)"},
     COUNT, AT(ignore_index), -16777215, 16777215},
    {{"class-weights", "LIST", "a weight for each class, as in 1,4.5; for bce, of its positives"},
     TEXT, AT(class_weights)},
    {{"optimizer", "NAME", "sgd (default), nesterov, adam or adamw"},
     CHOICE, AT(optimizer), .choices = optimizers},
    {{"lr", "X", "learning rate (default: 0.01, or 0.001 for adam and adamw)"},
     REAL, AT(rate), 0, 1e30, NOTED},
    {{"momentum", "X", "of sgd and nesterov (default: 0.9)"}, REAL, AT(momentum), 0, 1},
    {{"weight-decay", "X", "on all that is trained (default: 0)"}, REAL, AT(weight_decay), 0, 1e6},
    {{"schedule", "NAME", "of the learning rate: constant (default), step or cosine"},
     CHOICE, AT(schedule), .choices = schedules},
    {{"step-epochs", "N", "the step schedule lowers the rate every N epochs (default: 30)"},
     COUNT, AT(step_epochs), 1, DK_MAX_STEPS},
    {{"gamma", "X", "and multiplies it by X (default: 0.1)"}, REAL, AT(gamma), 0, 1},
    {{"warmup", "N", "raise the rate evenly over the first N steps"},
     COUNT, AT(warmup_steps), 0, DK_MAX_STEPS},
    {{"no-shuffle", NULL, "take the samples in order"}, SWITCH, AT(no_shuffle)},
    {{"seed", "N", "of shuffling, augmentation, dropout and new weights (default: 0)"},
     COUNT, AT(seed), 0, 0x1p62},
    {{"dropout", "P", "ratio of the model's Dropout nodes, or of a new one before its head"},
     REAL, AT(dropout), 0, 0.999},
    {{"freeze", "NAMES", "leave these layers as they are: 'layer1,conv*', or 'backbone'"},
     TEXT, AT(freeze)},
    {{"classes", "N", "replace the head by a new one for N classes or targets"}, COUNT, AT(classes), 1, 1e6},
    {{"fresh", NULL, "start from random weights"}, SWITCH, AT(fresh)},
    {{"lora", "RANK", "train low-rank adapters and the head, and freeze the rest"},
     COUNT, AT(lora_rank), 1, DK_MOST_ADAPTER_RANK},
    {{"lora-alpha", "X", "adapters are scaled by X / RANK (default: RANK)"},
     REAL, AT(lora_alpha), 1e-6, 1e6},
    {{"lora-targets", "NAMES", "adapt only these layers: 'query,value' (default: all products)"},
     TEXT, AT(lora_targets)},
    {{"checkpoint", "FILE", "keep a checkpoint here (default: OUT.onnx.checkpoint, until the end)"},
     TEXT, AT(checkpoint), FREE},
    {{"checkpoint-every", "N", "steps between checkpoints (default: about a minute)"},
     COUNT, AT(checkpoint_steps), 1, DK_MAX_STEPS, FREE},
    {{"resume", NULL, "go on from the checkpoint, if there is one"}, SWITCH, AT(resume), FREE},
};
// clang-format on
_Static_assert(DK_COUNT(table) == DK_RECIPE_OPTIONS, "DK_RECIPE_OPTIONS is out of date");

static const dk_recipe defaults = {.batch = 32,
                                   .rate = -1,
                                   .momentum = -1,
                                   .gamma = -1,
                                   .dropout = -1,
                                   .ignore_index = -100,
                                   .lora_alpha = -1};

const dk_option_info *dk_recipe_option_at(size_t index) {
    return index < DK_COUNT(table) ? &table[index].info : NULL;
}

dk_change dk_recipe_change(size_t index) {
    return table[index].change;
}

dk_status dk_recipe_new(dk_recipe **recipe) {
    if (!recipe)
        return dk_fail(DK_ERR_USAGE, "dk_recipe_new needs a place for the recipe");
    *recipe = malloc(sizeof **recipe);
    if (!*recipe)
        return dk_fail_memory();
    **recipe = defaults;
    return DK_OK;
}

void dk_recipe_free(dk_recipe *recipe) {
    free(recipe);
}

static dk_status set(void *field, const option *entry, const char *value) {
    int index = 0;
    switch (entry->kind) {
    case COUNT:
        return dk_parse_integer(value, (int64_t)entry->least, (int64_t)entry->most, field);
    case REAL:
        return dk_parse_real(value, entry->least, entry->most, field);
    case CHOICE:
        return dk_parse_choice(value, entry->choices, field);
    case SWITCH:
        DK_TRY(dk_parse_choice(value, truths, &index));
        *(bool *)field = index;
        return DK_OK;
    case TEXT:
        break;
    }
    if (!*value || strlen(value) >= DK_SETTING_BYTES)
        return dk_fail(DK_ERR_USAGE, "the value must have 1 to %d bytes", DK_SETTING_BYTES - 1);
    memcpy(field, value, strlen(value) + 1);
    return DK_OK;
}

dk_status dk_recipe_set(dk_recipe *recipe, const char *name, const char *value) {
    if (!recipe || !name || !value)
        return dk_fail(DK_ERR_USAGE, "dk_recipe_set needs a recipe, a name and a value");
    for (const option *entry = table; entry < table + DK_COUNT(table); entry++) {
        if (strcmp(entry->info.name, name) != 0)
            continue;
        const dk_status status = set((char *)recipe + entry->offset, entry, value);
        return status == DK_OK ? DK_OK : dk_fail_in(status, "--%s", name);
    }
    return dk_fail(DK_ERR_USAGE, "there is no setting '%s'; see 'darknight help train'", name);
}

static void format_real(double value, char text[DK_SETTING_BYTES]) {
    (void)snprintf(text, DK_SETTING_BYTES, value < 0 ? "unset" : "%.15g", value);
    char *comma = strchr(text, ','); /* the caller's locale must not change a checkpoint */
    if (comma)
        *comma = '.';
}

void dk_recipe_format(const dk_recipe *recipe, size_t index, char text[DK_SETTING_BYTES]) {
    const option *entry = &table[index];
    const void *field = (const char *)recipe + entry->offset;
    if (entry->kind == COUNT)
        (void)snprintf(text, DK_SETTING_BYTES, "%" PRId64, *(const int64_t *)field);
    else if (entry->kind == REAL)
        format_real(*(const double *)field, text);
    else
        (void)snprintf(text, DK_SETTING_BYTES, "%s",
                       entry->kind == CHOICE   ? entry->choices[*(const int *)field]
                       : entry->kind == SWITCH ? truths[*(const bool *)field]
                                               : (const char *)field);
}

dk_status dk_recipe_settle(const dk_recipe *given, dk_recipe *recipe) {
    *recipe = given ? *given : defaults;
    const bool adaptive = recipe->optimizer == DK_ADAM || recipe->optimizer == DK_ADAMW;
    if (adaptive && recipe->momentum >= 0)
        return dk_fail(DK_ERR_USAGE, "--momentum is for --optimizer sgd and nesterov");
    if (recipe->schedule != DK_RATE_STEP && (recipe->step_epochs || recipe->gamma >= 0))
        return dk_fail(DK_ERR_USAGE, "--step-epochs and --gamma need --schedule step");
    if (recipe->loss != DK_CROSS_ENTROPY && recipe->ignore_index != defaults.ignore_index)
        return dk_fail(DK_ERR_USAGE, "--ignore-index is for --loss cross-entropy");
    if (recipe->loss == DK_MSE && *recipe->class_weights)
        return dk_fail(DK_ERR_USAGE, "--class-weights is for --loss cross-entropy and bce");
    if (recipe->resume && !*recipe->checkpoint)
        return dk_fail(DK_ERR_USAGE, "--resume needs --checkpoint");
    if (!recipe->lora_rank && (recipe->lora_alpha >= 0 || *recipe->lora_targets))
        return dk_fail(DK_ERR_USAGE, "--lora-alpha and --lora-targets need --lora RANK");
    if (recipe->lora_rank && recipe->fresh)
        return dk_fail(
            DK_ERR_USAGE,
            "--lora adapts pretrained weights, and --fresh would discard them; leave one out");
    if (recipe->lora_rank && recipe->lora_alpha < 0)
        recipe->lora_alpha = (double)recipe->lora_rank;
    if (recipe->rate < 0)
        recipe->rate = adaptive ? 0.001 : 0.01;
    if (recipe->momentum < 0)
        recipe->momentum = 0.9;
    if (recipe->gamma < 0)
        recipe->gamma = 0.1;
    if (!recipe->step_epochs)
        recipe->step_epochs = 30;
    if (!recipe->epochs && !recipe->steps)
        recipe->epochs = 1;
    return DK_OK;
}

double dk_recipe_rate(const dk_recipe *recipe, uint64_t step, uint64_t steps,
                      uint64_t steps_per_epoch) {
    double rate = recipe->rate;
    const uint64_t drops = step / steps_per_epoch / (uint64_t)recipe->step_epochs;
    if (recipe->schedule == DK_RATE_STEP)
        rate *= pow(recipe->gamma, (double)drops);
    if (recipe->schedule == DK_RATE_COSINE)
        rate *= (1 + cos(M_PI * (double)step / (double)steps)) / 2;
    if (step < (uint64_t)recipe->warmup_steps)
        rate *= (double)(step + 1) / (double)recipe->warmup_steps;
    return rate;
}
