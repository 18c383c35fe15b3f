/* What a worker needs of a device. */
#ifndef DK_WORKER_BACKEND_H
#define DK_WORKER_BACKEND_H

#include "base/conv.h"

typedef struct dk_device dk_device;             /* one a process */
typedef struct dk_device_layer dk_device_layer; /* resident weights, shared by all connections */
typedef struct dk_device_queue dk_device_queue; /* scratch memory of one connection */

typedef struct dk_device_id {
    const char *kind; /* such as "cpu" or "cuda" */
    int index;
} dk_device_id;

typedef enum dk_link_side { DK_LINK_REQUEST, DK_LINK_REPLY, DK_LINK_SIDES } dk_link_side;

typedef struct dk_backend {
    dk_status (*open)(dk_device_id id, int threads, dk_device **device);
    void (*close)(dk_device *device);
    /* One line, such as "cpu (avx512, int8)". */
    const char *(*describe)(const dk_device *device);
    /* Its versions, in one line. NULL for a device without one. */
    const char *(*describe_driver)(const dk_device *device);

    dk_status (*new_queue)(dk_device *device, dk_device_queue **queue);
    void (*free_queue)(dk_device_queue *queue);
    /* Lets the device reach the start of a link's mapping without a copy on the host. The mapping
     * must outlive the queue. A failure costs only speed. NULL where nothing is copied. */
    dk_status (*pin)(dk_device_queue *queue, dk_link_side side, const void *at, size_t bytes);

    dk_status (*load)(dk_device *device, const dk_conv *conv, dk_numbers numbers,
                      const void *weights, dk_device_layer **layer, size_t *resident_bytes);
    void (*unload)(dk_device_layer *layer);

    dk_status (*forward)(dk_device_queue *queue, dk_device_layer *layer, const void *input,
                         size_t items, void *output);
    /* As dk_product_gradient. */
    dk_status (*gradient)(dk_device_queue *queue, const dk_conv *conv, dk_numbers numbers,
                          const void *input, const void *output_gradient, size_t items,
                          void *weight_gradient);
} dk_backend;

extern const dk_backend dk_cpu_backend;

/* Reads a --device value, such as "cpu" or "cuda:1", and finds its back end. */
DK_MUST_USE dk_status dk_backend_find(const char *device, const dk_backend **backend,
                                      dk_device_id *id);

#endif
