#include "worker/probe.h"

#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "worker/selftest.h"

#define SECONDS 0.2

/* A layer from the middle of a ResNet. */
static const dk_conv typical = {{28, 28, 28, 28, 3, 3, 1, 1, 1, 1, 1, 1}, 128, 128, 1};

typedef struct subject {
    const dk_backend *backend;
    dk_device *device;
    dk_device_queue *queue;
} subject;

/* The first run, which allocates, is not counted. */
static dk_status repeat(const subject *s, dk_device_layer *layer, const void *input, void *output,
                        double *per_second) {
    DK_TRY(s->backend->forward(s->queue, layer, input, 1, output));
    const double start = dk_wall_seconds();
    for (int runs = 1;; runs++) {
        DK_TRY(s->backend->forward(s->queue, layer, input, 1, output));
        const double elapsed = dk_wall_seconds() - start;
        if (elapsed >= SECONDS) {
            *per_second = runs * dk_conv_multiplies(&typical) / elapsed;
            return DK_OK;
        }
    }
}

static dk_status measure(const subject *s, dk_numbers numbers, double *per_second) {
    const size_t count = DK_MAX(dk_conv_weights(&typical), dk_conv_inputs(&typical));
    DK_AUTO_FREE float *values = dk_alloc(count, sizeof *values);
    DK_AUTO_FREE float *output = dk_alloc(dk_conv_outputs(&typical), sizeof *output);
    if (!values || !output)
        return dk_fail_memory();
    /* An ordinary float, share and int16 alike. */
    memset(values, 0x3f, count * sizeof *values);
    dk_device_layer *layer = NULL;
    size_t bytes = 0;
    DK_TRY(s->backend->load(s->device, &typical, numbers, values, &layer, &bytes));
    const dk_status status = repeat(s, layer, values, output, per_second);
    s->backend->unload(layer);
    return status;
}

static dk_status examine(subject *s, FILE *report) {
    double modular = 0, floats = 0;
    DK_TRY(dk_device_self_test(s->backend, s->device));
    DK_TRY(s->backend->new_queue(s->device, &s->queue));
    DK_TRY(measure(s, DK_NUMBERS_MODULAR, &modular));
    DK_TRY(measure(s, DK_NUMBERS_FLOAT, &floats));
    (void)fprintf(report, "%s: self-test passed; exact %.2f, gaussian %.2f GMAC/s\n",
                  s->backend->describe(s->device), modular * 1e-9, floats * 1e-9);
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
    s.backend->close(s.device);
    return status;
}
