#include "train/tuning.h"

#include <fnmatch.h>
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "train/random.h"

#define PRELU_SLOPE 0.25F
#define TABLE_DEVIATION 0.02 /* as most transformers start their embeddings */

static void fill(const dk_parameter *parameter, float value) {
    for (size_t i = 0; i < parameter->count; i++)
        parameter->values[i] = value;
}

static void draw(float *values, size_t count, double bound, const dk_recipe *recipe,
                 size_t parameter) {
    const uint64_t seed = dk_random_for((uint64_t)recipe->seed, DK_FOR_WEIGHTS, parameter);
    for (size_t i = 0; i < count; i++)
        values[i] = (float)(bound * ((double)(dk_random(seed, i) >> 11) * 0x1p-52 - 1));
}

/* He's variance, and for the head the smaller one of PyTorch's nn.Linear. */
static double bound_of(const dk_parameter *drawn) {
    return drawn->is_table ? sqrt(3) * TABLE_DEVIATION
                           : sqrt((drawn->in_head ? 1.0 : 6.0) / (double)drawn->fan_in);
}

static float starting_value(dk_parameter_role role, const dk_node *node) {
    if (role == DK_ROLE_OPERAND && node->op == DK_OP_GATHER)
        return 1; /* a scale, which lowering has reordered */
    if (role == DK_ROLE_OPERAND)
        return node->binary == DK_BINARY_PRELU ? PRELU_SLOPE : node->binary == DK_BINARY_MULTIPLY;
    return role == DK_ROLE_SCALE || role == DK_ROLE_VARIANCE;
}

void dk_tuning_initialize(const dk_recipe *recipe, dk_trainable *model) {
    for (int n = 0; n < model->graph->node_count; n++)
        for (dk_parameter_role role = 0; role < DK_ROLE_COUNT; role++) {
            const int index = model->learners[n].parameters[role];
            if (index == DK_NO_PARAMETER)
                continue;
            const dk_parameter *parameter = &model->parameters[index];
            if (!recipe->fresh && !(recipe->classes && parameter->in_head))
                continue;
            if (role == DK_ROLE_WEIGHTS || parameter->is_table)
                draw(parameter->values, parameter->count, bound_of(parameter), recipe,
                     (size_t)index);
            else
                fill(parameter, starting_value(role, &model->graph->nodes[n]));
        }
}

/* "layer1" names "layer1.0.conv1.weight" and "/layer1/Conv", but not "layer10.weight". */
static bool names(const char *pattern, const char *name) {
    name += *name == '/' && *pattern != '/';
    const size_t length = strlen(pattern);
    return fnmatch(pattern, name, 0) == 0 ||
           (strncmp(pattern, name, length) == 0 && strchr("./", name[length]));
}

/* With `anywhere`, a pattern may also start after any '.' or '/' of a name. */
static bool selects(const char *pattern, const dk_parameter *parameter, bool anywhere) {
    const char *const known[] = {parameter->name, parameter->node_name, parameter->module};
    for (size_t i = 0; i < DK_COUNT(known); i++)
        for (const char *name = known[i]; name;) {
            if (names(pattern, name))
                return true;
            name = anywhere ? strpbrk(name, "./") : NULL;
            name = name ? name + 1 : NULL;
        }
    return false;
}

static const char *best_name(const dk_parameter *parameter) {
    return parameter->module ? parameter->module : parameter->name;
}

/* Under --lora the backbone is frozen anyway, and keeps its adapters. */
static dk_status freeze(const dk_recipe *recipe, const char *pattern, const dk_trainable *model,
                        bool *trained) {
    const bool backbone = strcmp(pattern, "backbone") == 0;
    bool found = backbone && recipe->lora_rank;
    for (int anywhere = 0; anywhere < 2 && !found; anywhere++)
        for (size_t i = 0; i < model->parameter_count; i++)
            if (backbone ? !model->parameters[i].in_head
                         : selects(pattern, &model->parameters[i], anywhere)) {
                trained[i] = false;
                found = true;
            }
    if (found)
        return DK_OK;
    return dk_fail(DK_ERR_USAGE,
                   "--freeze: '%s' names no parameter or layer; the model's parameters run from "
                   "'%.100s' to '%.100s'",
                   pattern, model->parameters[0].name,
                   model->parameters[model->parameter_count - 1].name);
}

static dk_status find_unfrozen(const dk_recipe *recipe, const dk_trainable *model, bool *unfrozen) {
    if (model->parameter_count == 0)
        return dk_fail(DK_ERR_INPUT, "the model has no float32 weights to train");
    for (size_t i = 0; i < model->parameter_count; i++)
        unfrozen[i] = true;
    char patterns[DK_SETTING_BYTES], *rest = NULL;
    memcpy(patterns, recipe->freeze, sizeof patterns);
    for (char *pattern = strtok_r(patterns, ", ", &rest); pattern;
         pattern = strtok_r(NULL, ", ", &rest))
        DK_TRY(freeze(recipe, pattern, model, unfrozen));
    return DK_OK;
}

/* ---- Adapters ---- */

/* A classifier is trained whole. A language model's head stays, as in peft, unless it is new. */
static bool trains_whole(const dk_trainable *model, const dk_parameter *parameter) {
    return parameter->in_head && model->vocabulary == DK_NO_PARAMETER;
}

static dk_status target(const char *pattern, const dk_trainable *model, bool *targeted) {
    const dk_parameter *example = NULL;
    bool found = false;
    for (size_t i = 0; i < model->parameter_count; i++) {
        const dk_parameter *weights = &model->parameters[i];
        if (!weights->is_matrix)
            continue;
        example = example ? example : weights;
        const bool chosen = pattern ? selects(pattern, weights, true) : !weights->in_head;
        targeted[i] |= chosen;
        found |= chosen;
    }
    if (found)
        return DK_OK;
    if (!pattern || !example)
        return dk_fail(DK_ERR_INPUT,
                       "--lora adapts the Gemm and MatMul layers before the head, and the model "
                       "has none with float32 weights; try --freeze backbone");
    return dk_fail(DK_ERR_USAGE,
                   "--lora-targets: '%s' names no matrix product; the model's first is '%.100s'",
                   pattern, best_name(example));
}

/* As in peft, A starts as the weights of an nn.Linear do, and B as zero. */
dk_status dk_tuning_adapt(const dk_recipe *recipe, dk_trainable *model) {
    if (!recipe->lora_rank)
        return DK_OK;
    const size_t count = model->parameter_count;
    DK_AUTO_FREE bool *unfrozen = dk_alloc(2 * count + 1, sizeof *unfrozen);
    if (!unfrozen)
        return dk_fail_memory();
    bool *targeted = memset(unfrozen + count, 0, count * sizeof *targeted);
    DK_TRY(find_unfrozen(recipe, model, unfrozen));
    char patterns[DK_SETTING_BYTES], *rest = NULL;
    memcpy(patterns, recipe->lora_targets, sizeof patterns);
    char *pattern = strtok_r(patterns, ", ", &rest);
    do
        DK_TRY(target(pattern, model, targeted));
    while ((pattern = strtok_r(NULL, ", ", &rest)));
    model->adapter_rank = (size_t)recipe->lora_rank;
    model->adapter_scale = (float)(recipe->lora_alpha / (double)recipe->lora_rank);
    for (size_t i = 0; i < count; i++) {
        const dk_parameter *weights = &model->parameters[i];
        if (!targeted[i] || !unfrozen[i] || trains_whole(model, weights))
            continue;
        DK_TRY(dk_trainable_add_adapter(model, i));
        draw(model->parameters[weights->adapter].values, model->adapter_rank * weights->fan_in,
             sqrt(1 / (double)weights->fan_in), recipe, i);
    }
    if (model->parameter_count == count)
        return dk_fail(DK_ERR_USAGE, "--lora-targets and --freeze leave no layer to adapt");
    return DK_OK;
}

dk_status dk_tuning_choose(const dk_recipe *recipe, dk_trainable *model, bool *trained) {
    DK_TRY(find_unfrozen(recipe, model, trained));
    bool any = false;
    for (size_t i = 0; i < model->parameter_count; i++) {
        const dk_parameter *parameter = &model->parameters[i];
        if (recipe->lora_rank)
            trained[i] = parameter->role == DK_ROLE_ADAPTER ||
                         (trained[i] && trains_whole(model, parameter));
        if (trained[i] && parameter->is_fixed)
            return dk_fail(DK_ERR_INPUT,
                           "%s runs in inference only: its weights cannot be trained; leave it as "
                           "it is with --freeze",
                           parameter->name);
        any |= trained[i] && parameter->role != DK_ROLE_MEAN && parameter->role != DK_ROLE_VARIANCE;
    }
    if (model->tied && trained[model->head] && trained[model->vocabulary]) {
        dk_trainable_tie_head(model);
        trained[model->head] = false;
    }
    return any ? DK_OK : dk_fail(DK_ERR_USAGE, "--freeze leaves nothing to train");
}
