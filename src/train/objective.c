#include "train/objective.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "model/walk.h"

/* ---- Shapes. Axes of length 1 never matter, so [N] and [N, 1] are the same targets ---- */

static dk_shape squeeze(const dk_shape *shape) {
    dk_shape squeezed = {0};
    for (int axis = 0; axis < shape->rank; axis++)
        if (shape->dims[axis] != 1)
            squeezed.dims[squeezed.rank++] = shape->dims[axis];
    return squeezed;
}

static bool alike(const dk_shape *a, const dk_shape *b) {
    const dk_shape first = squeeze(a), second = squeeze(b);
    return dk_shape_equal(&first, &second);
}

static bool fits_without(const dk_shape *output, int axis, const dk_shape *target) {
    const dk_shape rest = dk_shape_without(output, 1U << axis);
    return alike(&rest, target);
}

/* The classes are the channels of the last linear layer. They come last in the graph, so a
 * permutation follows that layer if they come first in the output, as in NCHW. */
static bool classes_come_last(const dk_graph *graph, const dk_shape *output, const dk_shape *target,
                              size_t weights, bool *guessed) {
    int64_t channels = 0;
    bool permuted = false;
    for (const dk_node *node = graph->nodes; node < graph->nodes + graph->node_count; node++) {
        permuted = node->op == DK_OP_PERMUTE || (permuted && node->op != DK_OP_LINEAR);
        channels = node->op == DK_OP_LINEAR ? node->linear.conv.out_c : channels;
    }
    const int end = output->rank - 1;
    bool first = output->dims[0] == channels, last = output->dims[end] == channels;
    if (!first && !last) {
        first = fits_without(output, 0, target) || (size_t)output->dims[0] == weights;
        last = fits_without(output, end, target) || (size_t)output->dims[end] == weights;
    }
    *guessed = first && last;
    return last && !(first && permuted);
}

static dk_status parse_weights(const char *list, float **weights, size_t *count) {
    char items[DK_SETTING_BYTES], *rest = items;
    memcpy(items, list, sizeof items);
    *weights = dk_alloc(sizeof items / 2 + 1, sizeof **weights);
    if (!*weights)
        return dk_fail_memory();
    bool any = false;
    for (const char *item; (item = strsep(&rest, ",")); ++*count) {
        double weight = 0;
        if (dk_parse_real(item + strspn(item, " "), 0, 1e30, &weight) != DK_OK)
            return dk_fail_in(DK_ERR_USAGE, "--class-weights");
        (*weights)[*count] = (float)weight;
        any |= (float)weight > 0;
    }
    return any ? DK_OK : dk_fail(DK_ERR_USAGE, "--class-weights are all zero; raise one");
}

dk_status dk_objective_init(const dk_recipe *recipe, const dk_graph *graph, const dk_shape *target,
                            dk_objective *objective) {
    *objective = (dk_objective){.kind = (dk_loss_kind)recipe->loss,
                                .output = graph->output_sample,
                                .target = graph->output_sample,
                                .ignored = (float)recipe->ignore_index};
    size_t weights = 0;
    if (*recipe->class_weights)
        DK_TRY(parse_weights(recipe->class_weights, &objective->weights, &weights));
    const dk_shape output = squeeze(&graph->output_sample);
    const size_t elements = dk_shape_elements(&output);
    const bool has_labels = objective->kind == DK_CROSS_ENTROPY;
    objective->axis = (dk_axis){elements, 1, 1};
    if (output.rank > 0 && (has_labels || weights > 1)) {
        const bool last = output.rank == 1 || classes_come_last(graph, &output, target, weights,
                                                                &objective->guessed_the_axis);
        const int axis = last ? output.rank - 1 : 0;
        const size_t classes = (size_t)output.dims[axis], rest = elements / classes;
        objective->axis = (dk_axis){last ? rest : 1, classes, last ? 1 : rest};
        if (has_labels)
            objective->target = dk_shape_without(&output, 1U << axis);
    }
    objective->target_count = dk_shape_elements(&objective->target);
    if (has_labels && objective->axis.length < 2)
        return dk_fail(DK_ERR_INPUT,
                       "the model's output has the shape %s, but cross-entropy needs one score for "
                       "each of two or more classes; see --loss bce and --loss mse",
                       dk_shape_format(&objective->output).text);
    if (weights && weights != objective->axis.length)
        return dk_fail(DK_ERR_USAGE,
                       "--class-weights has %zu numbers, but the model has %zu class%s", weights,
                       objective->axis.length, objective->axis.length == 1 ? "" : "es");
    return DK_OK;
}

dk_status dk_objective_fit(const dk_objective *objective, const dk_field *target, bool *one_hot) {
    const dk_shape given = squeeze(&target->shape);
    const bool has_labels = objective->kind == DK_CROSS_ENTROPY;
    *one_hot = has_labels && objective->target_count == 1 && given.rank == 1 &&
               (size_t)given.dims[0] <= objective->axis.length;
    if (*one_hot || alike(&given, &objective->target))
        return DK_OK;
    char needs[sizeof(dk_shape_text) + 96] = "";
    if (!has_labels)
        dk_text_append(needs, sizeof needs, "--loss %s needs the same; see --classes",
                       objective->kind == DK_MSE ? "mse" : "bce");
    else if (objective->target_count == 1)
        dk_text_append(needs, sizeof needs, "cross-entropy needs one class number; see --loss");
    else
        dk_text_append(needs, sizeof needs,
                       "cross-entropy needs class numbers of shape %s; see --loss",
                       dk_shape_format(&objective->target).text);
    return dk_fail(DK_ERR_INPUT,
                   "the target '%.100s' has the shape %s for each sample, but the model's output "
                   "has %s, so %s",
                   target->name, dk_shape_format(&target->shape).text,
                   dk_shape_format(&objective->output).text, needs);
}

/* ---- Values ---- */

static bool is_in_range(const dk_objective *objective, float value) {
    if (objective->kind == DK_CROSS_ENTROPY)
        return value == objective->ignored ||
               (value >= 0 && value < (double)objective->axis.length && value == floorf(value));
    return objective->kind == DK_BCE ? value >= 0 && value <= 1 : isfinite(value);
}

dk_status dk_objective_check(const dk_objective *objective, const char *name, const float *target,
                             bool discreet) {
    size_t bad = objective->target_count;
    for (size_t i = objective->target_count; i-- > 0;)
        bad = is_in_range(objective, target[i]) ? bad : i;
    if (bad == objective->target_count)
        return DK_OK;
    char what[256] = "";
    if (!discreet && objective->target_count > 1)
        dk_text_append(what, sizeof what, "element %zu of ", bad);
    dk_text_append(what, sizeof what, "the target '%.100s' is ", name);
    if (discreet)
        dk_text_append(what, sizeof what, "out of range");
    else
        dk_text_append(what, sizeof what, "%.8g", target[bad]);
    if (objective->kind == DK_MSE)
        return dk_fail(DK_ERR_INPUT, "%s, but --loss mse needs finite numbers", what);
    if (objective->kind == DK_BCE)
        return dk_fail(DK_ERR_INPUT, "%s, but --loss bce needs numbers from 0 to 1", what);
    if (!discreet && target[bad] > 0 && target[bad] == floorf(target[bad]))
        return dk_fail(DK_ERR_INPUT,
                       "a label is past the model's %zu classes: %s; see --classes and "
                       "--ignore-index",
                       objective->axis.length, what);
    return dk_fail(DK_ERR_INPUT,
                   "%s, but cross-entropy needs whole class numbers from 0 to %zu, or %.0f to "
                   "leave one out; see --loss, --classes and --ignore-index",
                   what, objective->axis.length - 1, objective->ignored);
}

static float class_weight(const dk_objective *objective, size_t index) {
    return objective->weights ? objective->weights[index] : 1;
}

dk_divisors dk_objective_weigh(const dk_objective *objective, const float *target) {
    if (objective->kind != DK_CROSS_ENTROPY)
        return (dk_divisors){(double)objective->target_count, (double)objective->target_count};
    dk_divisors sum = {0};
    for (size_t i = 0; i < objective->target_count; i++)
        if (target[i] != objective->ignored) {
            sum.loss += class_weight(objective, (size_t)target[i]);
            sum.metric++;
        }
    return sum;
}

/* An ignored label takes as long as any other, so that workers cannot time how many there are. */
static dk_score score_labels(const dk_objective *objective, const float *output,
                             const float *target, double scale, float *gradient) {
    const dk_axis axis = objective->axis;
    dk_score sum = {0};
    for (size_t i = 0; i < objective->target_count; i++) {
        const size_t at = i / axis.inner * axis.length * axis.inner + i % axis.inner;
        const bool counts = target[i] != objective->ignored;
        const size_t label = counts ? (size_t)target[i] : 0;
        const double weight = counts ? class_weight(objective, label) : 0;
        const dk_score score = dk_cross_entropy(output + at, axis.length, axis.inner, label,
                                                scale * weight, gradient ? gradient + at : NULL);
        sum.loss += counts ? weight * score.loss : 0;
        sum.metric += counts ? score.metric : 0;
    }
    return sum;
}

dk_score dk_objective_score(const dk_objective *objective, const float *output, const float *target,
                            double scale, float *gradient) {
    if (objective->kind == DK_CROSS_ENTROPY)
        return score_labels(objective, output, target, scale, gradient);
    const dk_axis axis = objective->axis;
    dk_score sum = {0};
    for (size_t i = 0; i < objective->target_count; i++) {
        float *slope = gradient ? gradient + i : NULL;
        const float weight = class_weight(objective, i / axis.inner % axis.length);
        const dk_score score =
            objective->kind == DK_MSE
                ? dk_squared_error(output[i], target[i], scale, slope)
                : dk_binary_cross_entropy(output[i], target[i], weight, scale, slope);
        sum.loss += score.loss;
        sum.metric += score.metric;
    }
    return sum;
}

const char *dk_objective_metric(const dk_objective *objective) {
    return objective->kind == DK_MSE ? "mae" : "accuracy";
}
