#include "cli/feed.h"

#include <stdio.h>

#include "base/memory.h"
#include "base/shape.h"
#include "cli/job.h"

static dk_status read_example(void *user, size_t index, uint64_t variation, float *const *inputs,
                              float *target) {
    const dk_feed *feed = user;
    if (!feed->augments)
        return dk_dataset_read_example(feed->dataset, index, inputs, target);
    const size_t elements = dk_shape_elements(&feed->examples.inputs->shape);
    const size_t floats = elements + dk_shape_elements(&feed->examples.target.shape);
    float *plain = dk_alloc(floats, sizeof *plain);
    if (!plain)
        return dk_fail_memory();
    const dk_status status = dk_dataset_read_example(feed->dataset, index, &plain,
                                                     feed->has_masks ? plain + elements : target);
    if (status == DK_OK)
        dk_augment_apply(&feed->augment, variation, plain, inputs[0]);
    if (status == DK_OK && feed->has_masks)
        dk_augment_apply(&feed->mask_augment, variation, plain + elements, target);
    dk_free_secret(plain, floats * sizeof *plain);
    return status;
}

dk_status dk_feed_open(const dk_dataset_request *request, dk_feed *feed) {
    DK_TRY(dk_dataset_open(request, &feed->dataset));
    dk_examples *examples = &feed->examples;
    *examples = (dk_examples){.count = dk_dataset_count(feed->dataset),
                              .target = dk_dataset_target(feed->dataset),
                              .read = read_example,
                              .user = feed};
    examples->inputs = dk_dataset_inputs(feed->dataset, &examples->input_count);
    return DK_OK;
}

dk_status dk_feed_augment(dk_feed *feed, int padding, bool flip, float border) {
    const dk_shape *target = &feed->examples.target.shape;
    if (feed->examples.input_count > 1)
        return dk_fail(DK_ERR_USAGE, "--random-crop and --random-flip are for models of one input");
    DK_TRY(dk_augment_init(&feed->augment, &feed->examples.inputs->shape,
                           dk_dataset_preprocess(feed->dataset), padding, flip));
    int long_axes = 0;
    for (int axis = 0; axis < target->rank; axis++)
        long_axes += target->dims[axis] > 1;
    feed->augments = true;
    feed->has_masks = long_axes > 1;
    if (!feed->has_masks)
        return DK_OK;
    dk_augment *mask = &feed->mask_augment;
    if (dk_augment_init(mask, target, NULL, padding, flip) != DK_OK ||
        mask->size.height != feed->augment.size.height ||
        mask->size.width != feed->augment.size.width)
        return dk_fail(DK_ERR_USAGE,
                       "targets of shape %s cannot be cropped or flipped with their images; give "
                       "them the images' height and width",
                       dk_shape_format(target).text);
    mask->fill[0] = border;
    return DK_OK;
}

/* Outputs past the last class are named by their number. */
static dk_status annotate_labels(const dk_labels *names, size_t outputs, dk_trainer *trainer) {
    char *text = NULL;
    size_t length = 0;
    FILE *lines = open_memstream(&text, &length);
    if (!lines)
        return dk_fail_memory();
    for (size_t i = 0; i < outputs; i++)
        (void)(i < names->count ? fprintf(lines, "%s\n", names->names[i])
                                : fprintf(lines, "%zu\n", i));
    const bool complete = !ferror(lines);
    const dk_status status = fclose(lines) == 0 && complete
                                 ? dk_trainer_annotate(trainer, "darknight.labels", text)
                                 : dk_fail_memory();
    free(text);
    return status;
}

dk_status dk_feed_annotate(const dk_feed *feed, size_t outputs, dk_trainer *trainer) {
    const dk_labels *names = dk_dataset_class_names(feed->dataset);
    if (names && names->count)
        DK_TRY(annotate_labels(names, outputs, trainer));
    if (dk_dataset_columns(feed->dataset))
        DK_TRY(dk_trainer_annotate(trainer, DK_COLUMNS_KEY, dk_dataset_columns(feed->dataset)));
    const dk_preprocess *preprocess = dk_dataset_preprocess(feed->dataset);
    for (dk_setting setting = 0; preprocess && setting < DK_SETTING_COUNT; setting++) {
        char key[64];
        (void)snprintf(key, sizeof key, "darknight.%s", dk_settings[setting].name);
        if (dk_preprocess_is_set(&preprocess->settings, setting))
            DK_TRY(dk_trainer_annotate(trainer, key,
                                       dk_preprocess_format(&preprocess->settings, setting).text));
    }
    return DK_OK;
}
