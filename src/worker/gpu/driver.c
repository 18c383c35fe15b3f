#include "worker/gpu/driver.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "worker/gpu/pipeline.h"

/* A connection has a dozen buffers on the device, so a few connections fit beside the weights. */
#define BUFFERS_PER_MEMORY 128
#define MAX_BUFFER_BYTES ((size_t)32 << 20)
#define WEIGHT_SHARE_OF_MEMORY 0.625

/* A queue is a dk_pipeline. */
typedef struct card {
    const dk_gpu_api *api;
    dk_gpu *gpu;
    dk_gpu_facts facts;
    size_t budget;
    pthread_mutex_t loading;
    dk_pipeline *loader;
    atomic_size_t room_for_weights;
} card;

/* Its weights are on the device or, when that is full, kept on the host. */
typedef struct card_layer {
    card *card;
    dk_gpu_tiling tiling;
    dk_gpu_resident resident;
    size_t resident_bytes;
    void *host_weights;
} card_layer;

static void close_device(dk_device *device) {
    card *c = (card *)device;
    if (!c)
        return;
    dk_pipeline_free(c->loader);
    if (c->gpu)
        c->api->close(c->gpu);
    pthread_mutex_destroy(&c->loading);
    free(c);
}

static dk_status start_card(card *c, int index, int threads) {
    const dk_gpu_problem problem = c->api->open(index, threads, &c->gpu, &c->facts);
    if (problem)
        return dk_fail(c->facts.absent ? DK_ERR_USAGE : DK_ERR_SYSTEM, "%s", problem);
    dk_text_make_printable(c->facts.name);
    dk_text_make_printable(c->facts.driver);
    const size_t largest = DK_MIN(c->facts.largest_buffer, MAX_BUFFER_BYTES);
    c->budget = DK_MIN(largest, c->facts.memory / BUFFERS_PER_MEMORY) / sizeof(float);
    atomic_init(&c->room_for_weights, (size_t)((double)c->facts.memory * WEIGHT_SHARE_OF_MEMORY));
    return dk_pipeline_new(c->api, c->gpu, c->budget, &c->loader);
}

dk_status dk_gpu_open(const dk_gpu_api *api, int index, int threads, dk_device **device) {
    card *c = calloc(1, sizeof *c);
    if (!c)
        return dk_fail_memory();
    c->api = api;
    pthread_mutex_init(&c->loading, NULL);
    const dk_status status = start_card(c, index, threads);
    if (status != DK_OK) {
        close_device((dk_device *)c);
        return status;
    }
    *device = (dk_device *)c;
    return DK_OK;
}

static const char *describe(const dk_device *device) {
    return ((const card *)device)->facts.name;
}

static const char *describe_driver(const dk_device *device) {
    return ((const card *)device)->facts.driver;
}

static dk_status new_queue(dk_device *device, dk_device_queue **queue) {
    card *c = (card *)device;
    dk_pipeline *pipeline = NULL;
    DK_TRY(dk_pipeline_new(c->api, c->gpu, c->budget, &pipeline));
    *queue = (dk_device_queue *)pipeline;
    return DK_OK;
}

static void free_queue(dk_device_queue *queue) {
    dk_pipeline_free((dk_pipeline *)queue);
}

static dk_status pin(dk_device_queue *queue, dk_link_side side, const void *at, size_t bytes) {
    return dk_pipeline_pin((dk_pipeline *)queue, side, at, bytes);
}

static void evict(card_layer *layer) {
    card *c = layer->card;
    dk_gpu_resident *resident = &layer->resident;
    for (size_t i = 0; resident->tiles && i < dk_tiles_per_row_step(&layer->tiling); i++)
        c->api->release(c->gpu, &resident->tiles[i]);
    free(resident->tiles);
    c->api->release(c->gpu, &resident->matrix.weights);
    c->room_for_weights += layer->resident_bytes;
    *resident = (dk_gpu_resident){0};
    layer->resident_bytes = 0;
}

static size_t bytes_as_tiles(const dk_gpu_tiling *tiling) {
    size_t bytes = 0;
    for (size_t i = 0; i < dk_tiles_per_row_step(tiling); i++) {
        const dk_tile tile = dk_tile_at(tiling, i);
        bytes += dk_packed_elements(&tiling->right, &tile) * DK_GPU_ELEMENT_BYTES;
    }
    return bytes;
}

static dk_status load_tiles(card_layer *layer) {
    const size_t count = dk_tiles_per_row_step(&layer->tiling);
    dk_gpu_buffer *tiles = layer->resident.tiles = calloc(DK_MAX(count, 1), sizeof *tiles);
    return tiles ? dk_pipeline_pack(layer->card->loader, &layer->tiling, tiles, count)
                 : dk_fail_memory();
}

/* Other processes may have filled the card, so a failure here only means that there is no room. */
static bool make_resident(card_layer *layer, const dk_conv *conv, dk_numbers numbers,
                          const void *weights) {
    card *c = layer->card;
    const size_t matrix_bytes = dk_gpu_matrix_bytes(conv, numbers, c->budget);
    const bool as_matrix = matrix_bytes && matrix_bytes <= c->facts.largest_buffer;
    const size_t bytes = as_matrix ? matrix_bytes : bytes_as_tiles(&layer->tiling);
    pthread_mutex_lock(&c->loading);
    if (bytes <= c->room_for_weights) {
        c->room_for_weights -= bytes;
        layer->resident_bytes = bytes;
        const dk_status status =
            as_matrix ? dk_gpu_matrix_load(dk_pipeline_lane(c->loader), conv, weights, c->budget,
                                           &layer->resident.matrix)
                      : load_tiles(layer);
        if (status != DK_OK)
            evict(layer);
    }
    pthread_mutex_unlock(&c->loading);
    return layer->resident_bytes > 0;
}

static dk_status load(dk_device *device, const dk_conv *conv, dk_numbers numbers,
                      const void *weights, dk_device_layer **loaded, size_t *resident_bytes) {
    card_layer *layer = calloc(1, sizeof *layer);
    if (!layer)
        return dk_fail_memory();
    layer->card = (card *)device;
    layer->tiling = dk_gpu_tiling_forward(conv, numbers, weights, layer->card->budget);
    if (make_resident(layer, conv, numbers, weights)) {
        *resident_bytes = layer->resident_bytes;
    } else {
        *resident_bytes = dk_conv_weight_bytes(conv, numbers);
        layer->host_weights = dk_alloc(*resident_bytes, 1);
        if (!layer->host_weights) {
            free(layer);
            return dk_fail_memory();
        }
        memcpy(layer->host_weights, weights, *resident_bytes);
    }
    layer->tiling.right.values = layer->host_weights;
    *loaded = (dk_device_layer *)layer;
    return DK_OK;
}

static void unload(dk_device_layer *loaded) {
    card_layer *layer = (card_layer *)loaded;
    if (!layer)
        return;
    evict(layer);
    free(layer->host_weights);
    free(layer);
}

static dk_status forward(dk_device_queue *queue, dk_device_layer *loaded, const void *input,
                         size_t items, void *output) {
    const card_layer *layer = (card_layer *)loaded;
    if (items == 0)
        return DK_OK;
    if (items <= DK_GPU_FEW_ROWS && layer->resident.matrix.weights.memory)
        return dk_gpu_matrix_multiply(dk_pipeline_lane((dk_pipeline *)queue),
                                      &layer->resident.matrix, input, items, layer->card->budget,
                                      output);
    dk_gpu_tiling tiling = layer->tiling;
    dk_gpu_tiling_set_items(&tiling, input, items, layer->card->budget);
    return dk_pipeline_run((dk_pipeline *)queue, &tiling, &layer->resident, output);
}

static dk_status gradient(dk_device_queue *queue, const dk_conv *conv, dk_numbers numbers,
                          const void *input, const void *output_gradient, size_t items,
                          void *weight_gradient) {
    dk_pipeline *pipeline = (dk_pipeline *)queue;
    if (items == 0) {
        memset(weight_gradient, 0, dk_conv_weights(conv) * sizeof(float));
        return DK_OK;
    }
    const dk_gpu_tiling tiling = dk_gpu_tiling_gradient(conv, numbers, input, output_gradient,
                                                        items, dk_pipeline_budget(pipeline));
    return dk_pipeline_run(pipeline, &tiling, &(dk_gpu_resident){0}, weight_gradient);
}

static dk_status open_module(dk_device_id id, int threads, dk_device **device) {
    const dk_gpu_api *api = NULL;
    DK_TRY(dk_gpu_load_module(id.kind, &api));
    return dk_gpu_open(api, id.index, threads, device);
}

const dk_backend dk_gpu_backend = {.open = open_module,
                                   .close = close_device,
                                   .describe = describe,
                                   .describe_driver = describe_driver,
                                   .new_queue = new_queue,
                                   .free_queue = free_queue,
                                   .pin = pin,
                                   .load = load,
                                   .unload = unload,
                                   .forward = forward,
                                   .gradient = gradient};
