/* The CPU as a worker's device: a thin cover over ops/product.h. */
#include "worker/backend.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/isa.h"
#include "ops/product.h"
#include "ops/product/workspace.h"

/* A queue is a dk_workspace and a layer is a dk_product. */
typedef struct cpu_device {
    int threads;
    char description[64];
} cpu_device;

static dk_status open_device(dk_device_id id, int threads, dk_device **device) {
    if (id.index != 0)
        return dk_fail(DK_ERR_USAGE, "there is no cpu device %d: all cores are device 0", id.index);
    cpu_device *cpu = malloc(sizeof *cpu);
    if (!cpu)
        return dk_fail_memory();
    cpu->threads = threads;
    (void)snprintf(cpu->description, sizeof cpu->description, "cpu (%s, %s)",
                   dk_isa_name(dk_isa_current()), dk_product_modular_method());
    *device = (dk_device *)cpu;
    return DK_OK;
}

static void close_device(dk_device *device) {
    free(device);
}

static const char *describe(const dk_device *device) {
    return ((const cpu_device *)device)->description;
}

static dk_status new_queue(dk_device *device, dk_device_queue **queue) {
    dk_workspace *workspace = NULL;
    DK_TRY(dk_workspace_new(((cpu_device *)device)->threads, &workspace));
    dk_workspace_keep_threads(workspace);
    *queue = (dk_device_queue *)workspace;
    return DK_OK;
}

static void free_queue(dk_device_queue *queue) {
    dk_workspace_free((dk_workspace *)queue);
}

static dk_status load(dk_device *device, const dk_conv *conv, dk_numbers numbers,
                      const void *weights, dk_device_layer **layer, size_t *resident_bytes) {
    (void)device;
    dk_product *product = NULL;
    DK_TRY(dk_product_new(conv, numbers, weights, &product));
    *layer = (dk_device_layer *)product;
    *resident_bytes = dk_product_bytes(product);
    return DK_OK;
}

static void unload(dk_device_layer *layer) {
    dk_product_free((dk_product *)layer);
}

static dk_status forward(dk_device_queue *queue, dk_device_layer *layer, const void *input,
                         size_t items, void *output) {
    return dk_product_run((dk_product *)layer, (dk_workspace *)queue, input, items, output);
}

static dk_status gradient(dk_device_queue *queue, const dk_conv *conv, dk_numbers numbers,
                          const void *input, const void *output_gradient, size_t items,
                          void *weight_gradient) {
    return dk_product_gradient((dk_workspace *)queue, conv, numbers, input, output_gradient, items,
                               weight_gradient);
}

const dk_backend dk_cpu_backend = {
    .open = open_device,
    .close = close_device,
    .describe = describe,
    .new_queue = new_queue,
    .free_queue = free_queue,
    .load = load,
    .unload = unload,
    .forward = forward,
    .gradient = gradient,
};
