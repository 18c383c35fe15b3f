#include "worker/probe.h"

#include <string.h>
#include <sys/mman.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "worker/selftest.h"

#define SECONDS 0.1
#define LINK_BYTES ((size_t)1 << 20)

/* A layer from the middle of a ResNet, and one of a small language model. */
static const dk_conv convolution = {{28, 28, 28, 28, 3, 3, 1, 1, 1, 1, 1, 1}, 128, 128, 1};
static const dk_conv matrix = {{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0}, 2048, 2048, 1};

typedef struct subject {
    const dk_backend *backend;
    dk_device *device;
    dk_device_queue *queue;
    void *link[DK_LINK_SIDES];
} subject;

/* The first run, which allocates, is not counted. */
static dk_status repeat(const subject *s, dk_device_layer *layer, double *seconds) {
    double start = 0;
    for (int runs = 0;; runs++) {
        DK_TRY(s->backend->forward(s->queue, layer, s->link[DK_LINK_REQUEST], 1,
                                   s->link[DK_LINK_REPLY]));
        const double now = dk_wall_seconds();
        start = runs ? start : now;
        if (runs && now - start >= SECONDS) {
            *seconds = (now - start) / runs;
            return DK_OK;
        }
    }
}

static dk_status measure(const subject *s, const dk_conv *conv, dk_numbers numbers,
                         double *seconds) {
    size_t bytes = dk_conv_weight_bytes(conv, numbers);
    DK_AUTO_FREE void *weights = dk_alloc(bytes, 1);
    if (!weights)
        return dk_fail_memory();
    /* An ordinary weight either way. */
    memset(weights, numbers == DK_NUMBERS_FLOAT ? 0x3f : 0x01, bytes);
    dk_device_layer *layer = NULL;
    DK_TRY(s->backend->load(s->device, conv, numbers, weights, &layer, &bytes));
    const dk_status status = repeat(s, layer, seconds);
    s->backend->unload(layer);
    return status;
}

/* Shared memory with a read-only request, as a local worker has. */
static dk_status map_link(subject *s) {
    for (int side = 0; side < DK_LINK_SIDES; side++) {
        void *at =
            mmap(NULL, LINK_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
        if (at == MAP_FAILED)
            return dk_fail_memory();
        s->link[side] = memset(at, 0x3f, LINK_BYTES); /* an ordinary float and share alike */
    }
    (void)mprotect(s->link[DK_LINK_REQUEST], LINK_BYTES, PROT_READ);
    return DK_OK;
}

static void pin_link(const subject *s, char *text, size_t capacity) {
    static const char *const names[] = {"shares", "replies"};
    for (int side = 0; s->backend->pin && side < DK_LINK_SIDES; side++)
        if (s->backend->pin(s->queue, (dk_link_side)side, s->link[side], LINK_BYTES) == DK_OK)
            dk_text_append(text, capacity, "; %s are copied directly", names[side]);
        else
            dk_text_append(text, capacity, "; %s are staged (%s)", names[side], dk_last_error());
}

static dk_status examine(subject *s, FILE *report) {
    double modular = 0, floats = 0, row = 0;
    char details[1024] = "";
    if (s->backend->describe_driver)
        dk_text_append(details, sizeof details, "; %s", s->backend->describe_driver(s->device));
    const dk_status tested = dk_device_self_test(s->backend, s->device);
    if (tested != DK_OK)
        return dk_fail(tested, "%s%s", dk_last_error(), details);
    DK_TRY(s->backend->new_queue(s->device, &s->queue));
    DK_TRY(map_link(s));
    pin_link(s, details, sizeof details);
    DK_TRY(measure(s, &convolution, DK_NUMBERS_MODULAR, &modular));
    DK_TRY(measure(s, &convolution, DK_NUMBERS_FLOAT, &floats));
    DK_TRY(measure(s, &matrix, DK_NUMBERS_MODULAR, &row));
    const double billions = dk_conv_multiplies(&convolution) * 1e-9;
    (void)fprintf(report,
                  "%s: self-test passed; exact %.2f, gaussian %.2f GMAC/s; one row by %dx%d in "
                  "%.0f us%s\n",
                  s->backend->describe(s->device), billions / modular, billions / floats,
                  matrix.in_c, matrix.out_c, row * 1e6, details);
    return DK_OK;
}

dk_status dk_device_probe(const char *name, int threads, FILE *report) {
    subject s = {0};
    dk_device_id id;
    DK_TRY(dk_backend_find(name, &s.backend, &id));
    DK_TRY(s.backend->open(id, threads, &s.device));
    const dk_status status = examine(&s, report);
    if (s.queue)
        s.backend->free_queue(s.queue);
    for (int side = 0; side < DK_LINK_SIDES && s.link[side]; side++)
        munmap(s.link[side], LINK_BYTES);
    s.backend->close(s.device);
    return status;
}
