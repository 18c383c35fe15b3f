#include "data/dataset/reader.h"

#include <stdio.h>
#include <string.h>

#include "base/memory.h"

dk_status dk_dataset_add_part(dk_dataset *dataset, const char *path, size_t count) {
    if (!dk_reserve(&dataset->parts, &dataset->part_capacity, dataset->part_count + 1,
                    sizeof *dataset->parts) ||
        !dk_reserve(&dataset->labels, &dataset->label_capacity, dataset->count + count,
                    sizeof *dataset->labels))
        return dk_fail_memory();
    char *copy = strdup(path);
    if (!copy)
        return dk_fail_memory();
    dataset->parts[dataset->part_count++] =
        (dk_part){.path = copy, .first = dataset->count, .count = count};
    dataset->count += count;
    return DK_OK;
}

static dk_status refuse_class(const dk_dataset_request *request, const char *name) {
    char which[64] = "a class that"; /* the host reads the messages of a sealed run */
    if (!request->seal)
        (void)snprintf(which, sizeof which, "the class '%.40s', which", name);
    return dk_fail(DK_ERR_INPUT, "%s has %s is not one of the %zu known; rename or remove it%s",
                   request->path, which, request->class_names->count,
                   request->seal ? ", and seal the data again" : "");
}

dk_status dk_dataset_name_classes(dk_dataset *dataset, const dk_dataset_request *request,
                                  const dk_labels *own) {
    const dk_labels *known = request->class_names;
    if (known && !known->count && !dataset->has_pixels)
        return dk_fail(DK_ERR_INPUT,
                       "%s names its classes, but the training data numbers them; write both one "
                       "way",
                       request->path);
    if (!known || !known->count)
        return dk_labels_copy(own->names, own->count, &dataset->names);
    DK_AUTO_FREE uint32_t *numbers = dk_alloc(own->count, sizeof *numbers);
    if (!numbers)
        return dk_fail_memory();
    for (size_t i = 0; i < own->count; i++) {
        numbers[i] = 0;
        while (numbers[i] < known->count && strcmp(known->names[numbers[i]], own->names[i]) != 0)
            numbers[i]++;
        if (numbers[i] == known->count)
            return refuse_class(request, own->names[i]);
    }
    for (size_t i = 0; i < dataset->count; i++) {
        if (dataset->labels[i] >= own->count)
            return refuse_class(request, "");
        dataset->labels[i] = numbers[dataset->labels[i]];
    }
    dataset->classes = known->count;
    return dk_labels_copy(known->names, known->count, &dataset->names);
}

dk_status dk_dataset_expect_pictures(dk_dataset *dataset, const dk_dataset_request *request,
                                     const char *path, dk_image picture) {
    const dk_shape own = {3, {picture.channels, picture.size.height, picture.size.width}};
    const int64_t elements = own.dims[0] * own.dims[1] * own.dims[2];
    dk_shape wanted = request->wanted;
    const bool flat = wanted.rank == 1 && (wanted.dims[0] < 0 || wanted.dims[0] == elements);
    if (flat)
        wanted = own;
    else if (wanted.rank < 0)
        wanted = (dk_shape){3, {picture.channels, -1, -1}};

    /* Where the model leaves the size free, pictures keep theirs rather than grow to ImageNet's. */
    dk_preprocess_settings settings = request->preprocessing;
    const bool has_free_sides = wanted.rank == 3 && wanted.dims[1] < 0;
    if ((flat || has_free_sides) && !dk_preprocess_is_set(&settings, DK_SETTING_RESIZE) &&
        !dk_preprocess_is_set(&settings, DK_SETTING_CROP))
        settings.resize = picture.size;

    const dk_status status = dk_preprocess_init(&dataset->preprocess, &settings, &wanted);
    if (status != DK_OK)
        return dk_fail_in(status, "%s has %dx%d pictures", path, picture.size.height,
                          picture.size.width);
    dataset->sample = flat ? (dk_shape){1, {elements}} : dataset->preprocess.sample;
    dataset->picture = picture;
    dataset->has_pixels = true;
    return DK_OK;
}

dk_status dk_dataset_convert_picture(const dk_dataset *dataset, const uint8_t *stored, bool planar,
                                     float *sample) {
    const dk_image *like = &dataset->picture;
    dk_image image;
    DK_TRY(
        dk_image_new((size_t)like->size.height, (size_t)like->size.width, like->channels, &image));
    const size_t area = dk_image_pixel_count(&image), channels = (size_t)image.channels;
    if (planar)
        for (size_t channel = 0; channel < channels; channel++)
            for (size_t i = 0; i < area; i++)
                image.pixels[i * channels + channel] = stored[channel * area + i];
    else
        memcpy(image.pixels, stored, area * channels);
    const dk_status status = dk_preprocess_apply(&dataset->preprocess, &image, sample);
    dk_image_free(&image);
    return status;
}

void dk_dataset_tell(const dk_dataset_request *request) {
    dk_prefix_error("%s", request->path);
    if (request->notice)
        request->notice(request->user, dk_last_error());
}

dk_split dk_split_of_name(const char *name) {
    return strcasestr(name, "test") || strcasestr(name, "t10k") ? DK_SPLIT_TEST : DK_SPLIT_TRAIN;
}

const char *dk_split_name(dk_split split) {
    return split == DK_SPLIT_TEST ? "test" : "training";
}
