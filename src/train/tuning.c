#include "train/tuning.h"

#include <fnmatch.h>
#include <math.h>
#include <string.h>

#include "train/random.h"

#define PRELU_SLOPE 0.25F

static void fill(const dk_parameter *parameter, float value) {
    for (size_t i = 0; i < parameter->count; i++)
        parameter->values[i] = value;
}

/* He's variance, and for the head the smaller one of PyTorch's nn.Linear. */
static void draw(const dk_parameter *weights, uint64_t seed) {
    const double bound = sqrt((weights->in_head ? 1.0 : 6.0) / (double)weights->fan_in);
    for (size_t i = 0; i < weights->count; i++)
        weights->values[i] = (float)(bound * ((double)(dk_random(seed, i) >> 11) * 0x1p-52 - 1));
}

static float starting_value(dk_parameter_role role, const dk_node *node) {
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
            if (role == DK_ROLE_WEIGHTS)
                draw(parameter,
                     dk_random_for((uint64_t)recipe->seed, DK_FOR_WEIGHTS, (uint64_t)index));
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

static bool selects(const char *pattern, const dk_parameter *parameter) {
    if (strcmp(pattern, "backbone") == 0)
        return !parameter->in_head;
    return names(pattern, parameter->name) || names(pattern, parameter->node_name);
}

static dk_status freeze(const char *pattern, const dk_trainable *model, bool *trained) {
    bool found = false;
    for (size_t i = 0; i < model->parameter_count; i++)
        if (selects(pattern, &model->parameters[i])) {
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

dk_status dk_tuning_choose(const dk_recipe *recipe, const dk_trainable *model, bool *trained) {
    if (model->parameter_count == 0)
        return dk_fail(DK_ERR_INPUT, "the model has no float32 weights to train");
    for (size_t i = 0; i < model->parameter_count; i++)
        trained[i] = true;
    char patterns[DK_SETTING_BYTES], *rest = NULL;
    memcpy(patterns, recipe->freeze, sizeof patterns);
    for (char *pattern = strtok_r(patterns, ", ", &rest); pattern;
         pattern = strtok_r(NULL, ", ", &rest))
        DK_TRY(freeze(pattern, model, trained));
    for (size_t i = 0; i < model->parameter_count; i++)
        if (trained[i] && model->parameters[i].role != DK_ROLE_MEAN &&
            model->parameters[i].role != DK_ROLE_VARIANCE)
            return DK_OK;
    return dk_fail(DK_ERR_USAGE, "--freeze leaves nothing to train");
}
