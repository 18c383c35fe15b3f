/* The first byte picks a file name, and the rest is that file. */
#include <math.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/shape.h"
#include "data/dataset.h"
#include "data/folder.h"

#define SAMPLES_READ 4

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

enum { ARCHIVE, CIFAR, IMAGES, LABELS, FILE_COUNT };
static const char *const names[FILE_COUNT] = {"a.npz", "a.bin", "images.idx", "labels.idx"};
static char folder[] = "/tmp/darknight-fuzz-XXXXXX";

static void remove_folder(void) {
    for (size_t i = 0; i < FILE_COUNT; i++)
        unlink(dk_path_join(folder, names[i]).text);
    rmdir(folder);
}

/* Not dk_file_save, which waits for the disk. */
static void put(size_t which, const uint8_t *bytes, size_t size) {
    const dk_path path = dk_path_join(folder, names[which]);
    unlink(path.text);
    FILE *file = fopen(path.text, "w");
    if (!file || fwrite(bytes, 1, size, file) != size || fclose(file) != 0)
        abort();
}

static void read_some(const dk_dataset *dataset) {
    const dk_shape shape = dk_dataset_shape(dataset);
    const size_t elements = dk_shape_elements(&shape), count = dk_dataset_count(dataset);
    DK_AUTO_FREE float *sample = dk_alloc(elements, sizeof *sample);
    if (!sample || dk_dataset_check_labels(dataset, dk_dataset_classes(dataset), -1) != DK_OK)
        abort();
    for (size_t step = 0; step < SAMPLES_READ; step++) {
        if (dk_dataset_read(dataset, (count - 1) * step / (SAMPLES_READ - 1), sample) != DK_OK)
            abort();
        for (size_t i = 0; i < elements; i++)
            if (!isfinite(sample[i]))
                abort();
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size) {
    static const uint8_t two_images[] = {0, 0, 8, 3, 0, 0, 0, 2, 0, 0, 0, 1, 0, 0, 0, 1, 5, 6};
    static const uint8_t two_labels[] = {0, 0, 8, 1, 0, 0, 0, 2, 1, 0};
    static const dk_shape wanted[] = {{.rank = -1}, {1, {-1}}, {3, {1, 4, 4}}, {3, {5, 2, 3}}};
    static bool has_folder;
    if (!has_folder && (!mkdtemp(folder) || atexit(remove_folder) != 0))
        abort();
    has_folder = true;
    if (size == 0)
        return 0;

    const size_t which = bytes[0] % FILE_COUNT;
    put(which, bytes + 1, size - 1);
    if (which == IMAGES)
        put(LABELS, two_labels, sizeof two_labels);
    if (which == LABELS)
        put(IMAGES, two_images, sizeof two_images);
    const dk_path path = dk_path_join(folder, names[which == LABELS ? IMAGES : which]);
    const dk_dataset_request request = {.path = path.text,
                                        .wanted = wanted[bytes[0] / FILE_COUNT % DK_COUNT(wanted)]};
    dk_dataset *dataset = NULL;
    if (dk_dataset_open(&request, &dataset) == DK_OK)
        read_some(dataset);
    dk_dataset_close(dataset);
    return 0;
}
