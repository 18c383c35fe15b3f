/* A record is a label byte (CIFAR-10) or a coarse and a fine one (CIFAR-100), then the red, green
 * and blue planes of a 32x32 picture. */
#include <fnmatch.h>
#include <unistd.h>

#include "base/memory.h"
#include "data/dataset/reader.h"

#define SIDE 32
#define PICTURE_BYTES ((size_t)3 * SIDE * SIDE)

typedef struct variant {
    const char *name, *names_file;
    size_t label_bytes, classes;
} variant;

static const variant cifar10 = {"CIFAR-10", "batches.meta.txt", 1, 10};
static const variant cifar100 = {"CIFAR-100", "fine_label_names.txt", 2, 100};

static size_t record_bytes(const variant *kind) {
    return kind->label_bytes + PICTURE_BYTES;
}

bool dk_is_cifar_name(const char *name) {
    static const char *const patterns[] = {"data_batch*.bin", "test_batch*.bin", "train.bin",
                                           "test.bin"};
    for (size_t i = 0; i < DK_COUNT(patterns); i++)
        if (fnmatch(patterns[i], name, FNM_CASEFOLD) == 0)
            return true;
    return false;
}

/* NULL unless the size is a whole number of records. If both layouts fit, the labels decide. */
static const variant *variant_of(const dk_mapped_file *file) {
    const bool may_be_10 = file->size % record_bytes(&cifar10) == 0;
    if (file->size % record_bytes(&cifar100) != 0)
        return may_be_10 ? &cifar10 : NULL;
    for (size_t at = 0; may_be_10 && at < file->size; at += record_bytes(&cifar10))
        if (file->data[at] >= cifar10.classes)
            return &cifar100;
    return may_be_10 ? &cifar10 : &cifar100;
}

static dk_status read_record(const dk_dataset *dataset, const dk_part *part, size_t row,
                             float *sample) {
    const size_t end = (row + 1) * (part->file.size / part->count);
    return dk_dataset_convert_picture(dataset, part->file.data + end - PICTURE_BYTES, true, sample);
}

static dk_status add_records(dk_dataset *dataset, const char *path, const dk_mapped_file *file,
                             const variant **kind) {
    const variant *own = variant_of(file);
    if (!own || !file->size)
        return dk_fail(DK_ERR_INPUT,
                       "%s is truncated or not CIFAR: its %zu bytes are not records of %zu "
                       "(CIFAR-10) or %zu (CIFAR-100)",
                       path, file->size, record_bytes(&cifar10), record_bytes(&cifar100));
    if (*kind && *kind != own)
        return dk_fail(DK_ERR_INPUT, "%s is %s, but %s is %s; keep them in separate folders", path,
                       own->name, dataset->parts[0].path, (*kind)->name);
    *kind = own;
    const size_t first = dataset->count, count = file->size / record_bytes(own);
    DK_TRY(dk_dataset_add_part(dataset, path, count));
    for (size_t row = 0; row < count; row++) {
        const uint8_t label = file->data[row * record_bytes(own) + own->label_bytes - 1];
        if (label >= own->classes)
            return dk_fail(DK_ERR_INPUT,
                           "%s: sample %zu has label %d, but those of %s are 0 to %zu", path, row,
                           label, own->name, own->classes - 1);
        dataset->labels[first + row] = label;
    }
    return DK_OK;
}

static dk_status add_file(dk_dataset *dataset, const char *path, const variant **kind) {
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, SIZE_MAX, &file));
    const dk_status status = add_records(dataset, path, &file, kind);
    if (status == DK_OK)
        dataset->parts[dataset->part_count - 1].file = file;
    else
        dk_file_unmap(&file);
    return status;
}

static dk_status load_names(dk_dataset *dataset, const variant *kind) {
    const dk_path path = dk_path_beside(dataset->parts[0].path, kind->names_file);
    if (access(path.text, F_OK) != 0)
        return DK_OK;
    DK_TRY(dk_labels_load(path.text, &dataset->names));
    for (size_t i = 0; i < dataset->count; i++)
        if (dataset->labels[i] >= dataset->names.count)
            return dk_fail(DK_ERR_INPUT, "%s names %zu classes, but a sample has label %u",
                           path.text, dataset->names.count, dataset->labels[i]);
    return DK_OK;
}

dk_status dk_cifar_open(dk_dataset *dataset, const dk_dataset_request *request,
                        const dk_listing *listing) {
    const variant *kind = NULL;
    if (!listing)
        DK_TRY(add_file(dataset, request->path, &kind));
    for (size_t i = 0; listing && i < listing->count; i++) {
        const char *name = listing->entries[i]->d_name;
        if (dk_is_cifar_name(name) && dk_split_of_name(name) == request->split)
            DK_TRY(add_file(dataset, dk_path_join(request->path, name).text, &kind));
    }
    if (!kind)
        return dk_fail(DK_ERR_INPUT, "%s holds no CIFAR %s file; name a file to use it anyway",
                       request->path, dk_split_name(request->split));
    DK_TRY(load_names(dataset, kind));
    dataset->read = read_record;
    return dk_dataset_expect_pictures(dataset, request, request->path,
                                      (dk_image){.size = {SIDE, SIDE}, .channels = 3});
}
