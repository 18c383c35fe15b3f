#include "linear/recompute.h"

#include <pthread.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/direct.h"
#include "ops/window.h"

/* The inputs of the positions that are computed together, or their results. */
#define BLOCK_FLOATS ((size_t)1 << 17)
/* The weights that are packed at a time under --trusted-memory. */
#define CHUNK_WEIGHTS ((size_t)1 << 19)

/* Weights are read so often, and once more for so many calls, before they are kept. */
#define FREE_READINGS 4
#define CALLS_FOR_A_READING 64

struct dk_float_weights {
    pthread_mutex_t lock;
    dk_direct *directs[DK_MOST_PARTS];
    size_t readings[DK_MOST_PARTS];
    atomic_size_t calls;
    atomic_bool held, decoding;
};

dk_status dk_float_weights_new(dk_float_weights **weights) {
    *weights = calloc(1, sizeof **weights);
    if (!*weights)
        return dk_fail_memory();
    pthread_mutex_init(&(*weights)->lock, NULL);
    return DK_OK;
}

void dk_float_weights_free(dk_float_weights *weights) {
    for (size_t i = 0; weights && i < DK_MOST_PARTS; i++)
        dk_direct_free(weights->directs[i]);
    free(weights);
}

void dk_float_weights_count_call(dk_float_weights *weights) {
    if (weights)
        atomic_fetch_add(&weights->calls, 1);
}

bool dk_float_weights_hold(dk_float_weights *weights, bool decoding) {
    atomic_store(&weights->held, true);
    return decoding && !atomic_exchange(&weights->decoding, true);
}

static size_t patch_floats(const dk_conv *conv) {
    return dk_conv_terms(conv) * (size_t)conv->groups;
}

static size_t block_positions(const dk_conv *conv) {
    return DK_MAX(BLOCK_FLOATS / DK_MAX(patch_floats(conv), (size_t)conv->out_c), 1);
}

static size_t chunk_rows(const dk_conv *conv) {
    const size_t rows =
        conv->groups > 1 ? SIZE_MAX : DK_MAX(CHUNK_WEIGHTS / dk_conv_terms(conv), 1);
    return DK_MIN(rows, (size_t)conv->out_c);
}

size_t dk_recompute_bytes(const dk_conv *conv) {
    return (block_positions(conv) * (patch_floats(conv) + 2 * (size_t)conv->out_c) +
            2 * chunk_rows(conv) * dk_conv_terms(conv)) *
           sizeof(float);
}

/* `rows` output channels of the layer, on items that are each one patch. */
static dk_conv on_patches(const dk_conv *conv, size_t rows) {
    dk_conv patch = dk_conv_dense((int)patch_floats(conv), (int)rows);
    patch.groups = conv->groups;
    return patch;
}

static dk_status pack(const dk_linear *linear, size_t first, size_t rows, dk_direct **direct) {
    const dk_conv conv = on_patches(&linear->conv, rows);
    const float *weights = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(dk_linear_read_weights(linear, first, rows, &weights, &copy));
    return dk_direct_new(&conv, weights, direct);
}

/* A position, and the pixel of the output that it goes into. */
typedef struct position {
    size_t item;
    int y, x;
    float *output;
    bool first; /* of those that are pooled into that pixel */
} position;

typedef struct block {
    const dk_linear *linear;
    const dk_linear_call *call;
    dk_finisher finisher;
    position *positions;
    size_t count, capacity;
    float *patches, *products, *chunk; /* for `capacity` positions */
    void *scratch;
} block;

static dk_status multiply_in_chunks(const block *b) {
    const dk_conv *conv = &b->linear->conv;
    const size_t channels = (size_t)conv->out_c;
    for (size_t first = 0; first < channels; first += chunk_rows(conv)) {
        const size_t rows = DK_MIN(chunk_rows(conv), channels - first);
        dk_direct *direct = NULL;
        DK_TRY(pack(b->linear, first, rows, &direct));
        dk_direct_run(direct, &(dk_band){b->patches, 0, b->count, b->chunk, NULL, b->scratch});
        dk_direct_free(direct);
        for (size_t i = 0; i < b->count; i++)
            memcpy(b->products + i * channels + first, b->chunk + i * rows, rows * sizeof(float));
    }
    return DK_OK;
}

static bool is_worth_packing(const dk_linear *linear) {
    dk_float_weights *floats = linear->floats;
    return linear->weights || dk_linear_is_resident(linear->node) || atomic_load(&floats->held) ||
           ++floats->readings[linear->part] >
               FREE_READINGS + atomic_load(&floats->calls) / CALLS_FOR_A_READING;
}

static dk_status multiply(const block *b) {
    dk_float_weights *floats = b->linear->floats;
    if (!floats)
        return multiply_in_chunks(b);
    pthread_mutex_lock(&floats->lock);
    dk_direct **packed = &floats->directs[b->linear->part];
    const dk_status status = *packed || !is_worth_packing(b->linear)
                                 ? DK_OK
                                 : pack(b->linear, 0, (size_t)b->linear->conv.out_c, packed);
    const dk_direct *direct = *packed;
    pthread_mutex_unlock(&floats->lock);
    DK_TRY(status);
    if (!direct)
        return multiply_in_chunks(b);
    dk_direct_run(direct, &(dk_band){b->patches, 0, b->count, b->products, NULL, b->scratch});
    return DK_OK;
}

static void store(const block *b, const position *at, float *product) {
    static const dk_window one_pixel = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0};
    dk_finish_pixel(&b->finisher, at->item, at->y, at->x, product);
    b->finisher.kernels->pool(&one_pixel, b->finisher.recipe.channels, product, false, at->first,
                              at->output);
}

static dk_status flush(block *b) {
    if (b->count > 0)
        DK_TRY(multiply(b));
    for (size_t i = 0; i < b->count; i++)
        store(b, &b->positions[i], b->products + i * b->finisher.recipe.channels);
    b->count = 0;
    return DK_OK;
}

/* Lays the position's inputs out as [group][tap][channel]. Returns whether any is not 0. */
static bool gather(const block *b, const position *at, float *patch) {
    const dk_conv *conv = &b->linear->conv;
    const dk_window *w = &conv->window;
    const dk_taps down = dk_taps_down(w, at->y), across = dk_taps_across(w, at->x);
    const size_t group_in = (size_t)(conv->in_c / conv->groups), floats = patch_floats(conv);
    const float *item = dk_linear_input(b->linear, b->call, at->item);
    memset(patch, 0, floats * sizeof *patch);
    for (int ky = down.inside.first; ky < down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++) {
            const float *pixel = item + dk_tap_pixel(w, down, across, ky, kx) * (size_t)conv->in_c;
            float *to = patch + ((size_t)ky * (size_t)w->kernel_w + (size_t)kx) * group_in;
            for (size_t g = 0; g < (size_t)conv->groups; g++)
                memcpy(to + g * dk_conv_terms(conv), pixel + g * group_in, group_in * sizeof *to);
        }
    size_t zeros = 0;
    while (zeros < floats && patch[zeros] == 0)
        zeros++;
    return zeros < floats;
}

static dk_status add(block *b, position at) {
    const bool nonzero = gather(b, &at, b->patches + b->count * patch_floats(&b->linear->conv));
    /* A later position of the same pooling may be stored at once only if none is waiting. */
    if (!nonzero && (b->count == 0 || b->positions[b->count - 1].output != at.output)) {
        memset(b->chunk, 0, b->finisher.recipe.channels * sizeof *b->chunk);
        store(b, &at, b->chunk);
        return DK_OK;
    }
    b->positions[b->count++] = at;
    return b->count == b->capacity ? flush(b) : DK_OK;
}

static bool has_marks(const uint8_t *marks, size_t count) {
    uint8_t any = 0;
    for (size_t i = 0; i < count; i++)
        any |= marks[i];
    return any;
}

static dk_status add_pixel(block *b, const dk_window *pool, position pixel, const uint8_t *marks) {
    const dk_taps down = dk_taps_down(pool, pixel.y), across = dk_taps_across(pool, pixel.x);
    bool marked = false;
    for (int ky = down.inside.first; ky < down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++)
            marked |= marks[dk_tap_pixel(pool, down, across, ky, kx)] != 0;
    for (int ky = down.inside.first; marked && ky < down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++) {
            const size_t at = dk_tap_pixel(pool, down, across, ky, kx), width = (size_t)pool->in_w;
            DK_TRY(add(b, (position){pixel.item, (int)(at / width), (int)(at % width), pixel.output,
                                     pixel.first}));
            pixel.first = false;
        }
    return DK_OK;
}

static dk_status recompute_items(block *b, const uint8_t *marks) {
    const dk_finishing *finishing = &b->call->finishing;
    const dk_window *w = &b->linear->conv.window;
    const dk_window pool =
        finishing->pool
            ? *finishing->pool
            : (dk_window){w->out_h, w->out_w, w->out_h, w->out_w, 1, 1, 1, 1, 1, 1, 0, 0};
    const size_t positions = (size_t)w->out_h * (size_t)w->out_w;
    const size_t pixels = (size_t)pool.out_h * (size_t)pool.out_w,
                 channels = b->finisher.recipe.channels;
    for (size_t item = 0; item < b->call->items; item++) {
        if (!has_marks(marks + item * positions, positions))
            continue;
        float *output = finishing->output + item * pixels * channels;
        for (int y = 0; y < pool.out_h; y++)
            for (int x = 0; x < pool.out_w; x++, output += channels)
                DK_TRY(add_pixel(b, &pool, (position){item, y, x, output, true},
                                 marks + item * positions));
    }
    DK_TRY(flush(b));
    for (size_t item = 0; finishing->extents && item < b->call->items; item++) {
        if (!has_marks(marks + item * positions, positions))
            continue;
        finishing->extents[item] = (dk_extent){0};
        b->finisher.blind_kernels->measure(finishing->output + item * pixels * channels, pixels,
                                           channels, finishing->balance, &finishing->extents[item]);
    }
    return DK_OK;
}

dk_status dk_recompute(const dk_linear *linear, const dk_linear_call *call, const uint8_t *marks) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);
    const dk_conv *conv = &linear->conv, patch = on_patches(conv, (size_t)conv->out_c);
    const size_t capacity = DK_MIN(block_positions(conv), call->items * dk_conv_pixels(conv));
    const size_t results = capacity * (size_t)conv->out_c;
    const size_t floats = capacity * patch_floats(conv) + 2 * results;
    block b = {.linear = linear,
               .call = call,
               .finisher = dk_finisher_make(conv, &call->finishing, false, NULL),
               .positions = dk_alloc(capacity, sizeof(position)),
               .capacity = capacity,
               .products = dk_alloc(floats, sizeof(float)),
               .scratch = dk_alloc(dk_direct_scratch_bytes(&patch), 1)};
    dk_status status = b.positions && b.products && b.scratch ? DK_OK : dk_fail_memory();
    if (status == DK_OK) {
        b.chunk = b.products + results;
        b.patches = b.chunk + results;
        status = recompute_items(&b, marks);
    }
    dk_free_secret(b.products, floats * sizeof(float));
    free(b.positions);
    free(b.scratch);
    return status;
}
