/* By the first byte, the rest is a sealed file, or the content of a data set or of inputs. */
#include <math.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/shape.h"
#include "data/dataset.h"
#include "data/inputs.h"
#include "seal/sealed.h"

#define SAMPLES_READ 4
#define LARGEST_SAMPLE 4096

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

static const dk_seal seal = {.secret = {1}};
static float sample[LARGEST_SAMPLE];

static void put_sealed(const char *path, dk_sealed_kind kind, const uint8_t *bytes, size_t size) {
    dk_output *output = NULL;
    if (dk_output_open(path, 0600, &output) != DK_OK ||
        dk_seal_output(&seal, kind, output) != DK_OK ||
        dk_output_write(output, bytes, size) != DK_OK || dk_output_commit(output) != DK_OK)
        abort();
    dk_output_close(output);
}

static void require_finite(size_t elements) {
    for (size_t i = 0; i < elements; i++)
        if (!isfinite(sample[i]))
            abort();
}

static void read_dataset(const char *path, dk_shape wanted) {
    char *known[] = {"café", "bee"};
    const dk_dataset_request request = {.path = path,
                                        .wanted = wanted,
                                        .seal = &seal,
                                        .class_names = &(dk_labels){DK_COUNT(known), known, NULL}};
    dk_dataset *dataset = NULL;
    if (dk_dataset_open(&request, &dataset) != DK_OK)
        return;
    const dk_shape shape = dk_dataset_shape(dataset);
    const size_t elements = dk_shape_elements(&shape), count = dk_dataset_count(dataset);
    if (dk_dataset_check_labels(dataset, dk_dataset_classes(dataset), -1) != DK_OK)
        abort();
    for (size_t step = 0; elements <= LARGEST_SAMPLE && step < SAMPLES_READ; step++)
        if (dk_dataset_read(dataset, (count - 1) * step / (SAMPLES_READ - 1), sample) == DK_OK)
            require_finite(elements);
    dk_dataset_close(dataset);
}

static void read_inputs(const char *path, dk_shape wanted) {
    const dk_inputs_request request = {
        .paths = &path, .path_count = 1, .wanted = wanted, .seal = &seal};
    dk_inputs *inputs = NULL;
    if (dk_inputs_open(&request, &inputs) != DK_OK)
        return;
    const dk_shape shape = dk_inputs_shape(inputs);
    const size_t elements = dk_shape_elements(&shape);
    size_t count = 0;
    for (size_t step = 0; elements <= LARGEST_SAMPLE && step < SAMPLES_READ; step++)
        if (dk_inputs_read(inputs, sample, 1, &count) == DK_OK)
            require_finite(count * elements);
    dk_inputs_close(inputs);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size) {
    static const dk_shape wanted[] = {{.rank = -1}, {3, {1, 4, 4}}, {1, {-1}}};
    if (size == 0)
        return 0;
    const int fd = memfd_create("sealed", 0);
    char path[32];
    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    const int kind = bytes[0] % 3;
    if (kind)
        put_sealed(path, (dk_sealed_kind)kind, bytes + 1, size - 1);
    else if (write(fd, bytes + 1, size - 1) != (ssize_t)size - 1)
        abort();
    (kind == DK_SEALED_INPUTS ? read_inputs
                              : read_dataset)(path, wanted[bytes[0] / 3 % DK_COUNT(wanted)]);
    close(fd);
    return 0;
}
