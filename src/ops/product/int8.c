/* Modular products as four 8-bit products in oneDNN, one for each factor of P.
 *
 * The input channels are cut into chunks, each so narrow that no input can take one of its sums
 * past DK_LARGEST_SUM with these weights. */
#include "ops/product/method.h"
#include "ops/product/onednn.h"
#include "ops/product/residues.h"
#include "ops/window.h"

enum {
    /* Chunks are multiples of this. On fewer channels, 16-bit products are as fast. */
    CHANNEL_STEP = 16,
    /* A matrix this large is a classifier's head. It sees few rows and waits on memory, where four
     * residues take twice the room of an int16. */
    LARGEST_MATRIX = 1 << 23,
    /* Enough to amortise reading the weights. */
    PASS_PIXELS = 256,
};

typedef struct channel_chunk {
    size_t first, width;
    dk_onednn *products[DK_FACTORS];
} channel_chunk;

typedef struct residue_layer {
    dk_conv conv;
    const dk_residue_kernels *kernels;
    size_t chunk_count;
    channel_chunk chunks[];
} residue_layer;

/* The weights after dk_residue_kernels.pack, or NULL when memory runs out. */
static uint32_t *weight_residues(const dk_conv *conv, dk_numbers numbers, const void *weights) {
    const size_t count = dk_conv_weights(conv);
    uint32_t *bytes = dk_alloc(count, sizeof *bytes);
    if (!bytes)
        return NULL;
    if (numbers == DK_NUMBERS_MODULAR) {
        const int16_t *narrow = weights;
        for (size_t i = 0; i < count; i++)
            bytes[i] = (uint32_t)narrow[i] + (narrow[i] < 0 ? DK_MODULUS : 0);
        weights = bytes;
    }
    DK_SIMD_PICK(dk_residue_kernels)->pack(weights, count, bytes);
    return bytes;
}

/* Writes one chunk's weights mod one factor. Returns false if a sum could be too large: inputs are
 * never negative, so the extremes come from the positive weights alone or the negative alone. */
static bool take_residues(const dk_conv *conv, const uint32_t *weights, const channel_chunk *chunk,
                          int factor, int8_t *residues) {
    const size_t taps = (size_t)conv->window.kernel_h * (size_t)conv->window.kernel_w;
    const int modulus = dk_factors[factor].modulus;
    for (int channel = 0; channel < conv->out_c; channel++) {
        int64_t sum = 0, magnitude = 0;
        for (size_t tap = 0; tap < taps; tap++, weights += conv->in_c)
            for (size_t c = chunk->first; c < chunk->first + chunk->width; c++) {
                const int byte = (int)(weights[c] >> 8 * factor & 0xFF);
                const int residue = byte - (modulus & -(byte > modulus / 2));
                *residues++ = (int8_t)residue;
                sum += residue;
                magnitude += abs(residue);
            }
        if ((magnitude + llabs(sum)) / 2 * DK_LARGEST_RESIDUE > DK_LARGEST_SUM)
            return false;
    }
    return true;
}

static channel_chunk chunk_at(const dk_conv *conv, size_t first, size_t width) {
    return (channel_chunk){.first = first, .width = DK_MIN(width, (size_t)conv->in_c - first)};
}

static bool width_is_safe(const dk_conv *conv, const uint32_t *weights, size_t width,
                          int8_t *residues) {
    for (size_t first = 0; first < (size_t)conv->in_c; first += width)
        for (int factor = 0; factor < DK_FACTORS; factor++) {
            const channel_chunk chunk = chunk_at(conv, first, width);
            if (!take_residues(conv, weights, &chunk, factor, residues))
                return false;
        }
    return true;
}

/* The width of the fewest even chunks that are safe, or 0 if none is. */
static size_t safe_width(const dk_conv *conv, const uint32_t *weights, int8_t *residues) {
    for (size_t chunks = 1;; chunks += 1 + chunks / 4) {
        const size_t width = dk_round_up(dk_divide_up((size_t)conv->in_c, chunks), CHANNEL_STEP);
        if (width_is_safe(conv, weights, width, residues))
            return width;
        if (width == CHANNEL_STEP)
            return 0;
    }
}

static bool is_profitable(const dk_conv *conv) {
    return conv->groups == 1 && conv->in_c >= CHANNEL_STEP && dk_onednn_takes(conv) &&
           !(dk_conv_is_dense(conv) && dk_conv_weights(conv) > LARGEST_MATRIX);
}

static dk_status pack_chunk(const dk_conv *conv, const uint32_t *weights, int8_t *residues,
                            channel_chunk *chunk, size_t *bytes) {
    dk_conv part = *conv;
    part.in_c = (int)chunk->width;
    for (int factor = 0; factor < DK_FACTORS; factor++) {
        take_residues(conv, weights, chunk, factor, residues);
        DK_TRY(dk_onednn_new(&part, DK_ONEDNN_INT8, residues, &chunk->products[factor]));
        *bytes += dk_onednn_bytes(chunk->products[factor]);
    }
    return DK_OK;
}

static dk_status pack(const dk_conv *conv, dk_numbers numbers, const void *given, void **layer,
                      size_t *bytes) {
    if (!is_profitable(conv))
        return DK_OK;
    DK_AUTO_FREE uint32_t *weights = weight_residues(conv, numbers, given);
    DK_AUTO_FREE int8_t *residues = dk_alloc(dk_conv_weights(conv), 1);
    if (!weights || !residues)
        return dk_fail_memory();
    const size_t width = safe_width(conv, weights, residues);
    if (width == 0)
        return DK_OK;
    const size_t chunks = dk_divide_up((size_t)conv->in_c, width);
    residue_layer *made = *layer = calloc(1, sizeof *made + chunks * sizeof(channel_chunk));
    if (!made)
        return dk_fail_memory();
    made->conv = *conv;
    made->kernels = DK_SIMD_PICK(dk_residue_kernels);
    made->chunk_count = chunks;
    *bytes = 0;
    for (size_t i = 0; i < chunks; i++) {
        made->chunks[i] = chunk_at(conv, i * width, width);
        DK_TRY(pack_chunk(conv, weights, residues, &made->chunks[i], bytes));
    }
    return DK_OK;
}

static void release(void *opaque) {
    residue_layer *layer = opaque;
    for (size_t i = 0; i < layer->chunk_count; i++)
        for (int factor = 0; factor < DK_FACTORS; factor++)
            dk_onednn_free(layer->chunks[i].products[factor]);
    free(layer);
}

/* One chunk of some items. Splitting and joining are shared out evenly among `threads` tasks. */
typedef struct chunk_job {
    const residue_layer *layer;
    const channel_chunk *chunk;
    const uint32_t *input;
    uint32_t *output;
    size_t pixels, outputs, threads;
    uint8_t *residues;
    int32_t *sums;
    size_t residue_plane, sum_plane;
} chunk_job;

static void split_part(const void *context, size_t task, int thread) {
    (void)thread;
    const chunk_job *job = context;
    const dk_range part = dk_part(job->pixels, task, job->threads);
    const size_t step = (size_t)job->layer->conv.in_c, width = job->chunk->width;
    job->layer->kernels->split(job->input + part.first * step + job->chunk->first, part.count,
                               width, step, job->residues + part.first * width, job->residue_plane);
}

static void join_part(const void *context, size_t task, int thread) {
    (void)thread;
    const chunk_job *job = context;
    const dk_range part = dk_part(job->outputs, task, job->threads);
    job->layer->kernels->join(job->sums + part.first, job->sum_plane, job->chunk->first > 0,
                              job->output + part.first, part.count);
}

static dk_status run_pass(const residue_layer *layer, dk_workspace *workspace,
                          const uint32_t *input, size_t items, uint32_t *output) {
    const dk_conv *conv = &layer->conv;
    chunk_job job = {.layer = layer,
                     .input = input,
                     .output = output,
                     .pixels = items * (size_t)conv->window.in_h * (size_t)conv->window.in_w,
                     .outputs = items * dk_conv_outputs(conv),
                     .threads = (size_t)dk_workspace_threads(workspace)};
    job.residue_plane = dk_round_up(job.pixels * layer->chunks[0].width, DK_ALIGNMENT);
    job.sum_plane = dk_round_up(job.outputs, DK_ALIGNMENT);
    job.residues =
        dk_workspace_scratch(workspace, DK_SCRATCH_METHOD,
                             DK_FACTORS * (job.residue_plane + job.sum_plane * sizeof(int32_t)));
    if (!job.residues)
        return dk_fail_memory();
    job.sums = (int32_t *)(job.residues + DK_FACTORS * job.residue_plane);
    for (job.chunk = layer->chunks; job.chunk < layer->chunks + layer->chunk_count; job.chunk++) {
        dk_workspace_run(workspace, job.threads, split_part, &job);
        for (size_t i = 0; i < DK_FACTORS; i++)
            DK_TRY(dk_onednn_run(job.chunk->products[i], workspace,
                                 job.residues + i * job.residue_plane, items,
                                 job.sums + i * job.sum_plane));
        dk_workspace_run(workspace, job.threads, join_part, &job);
    }
    return DK_OK;
}

static dk_status run(void *opaque, dk_workspace *workspace, const void *input, size_t items,
                     void *output) {
    const residue_layer *layer = opaque;
    const size_t inputs = dk_conv_inputs(&layer->conv), outputs = dk_conv_outputs(&layer->conv);
    const size_t step = dk_pass_items(workspace, DK_MAX(inputs, outputs),
                                      dk_divide_up(PASS_PIXELS, dk_conv_pixels(&layer->conv)));
    for (size_t item = 0; item < items; item += step)
        DK_TRY(run_pass(layer, workspace, (const uint32_t *)input + item * inputs,
                        DK_MIN(step, items - item), (uint32_t *)output + item * outputs));
    return DK_OK;
}

const dk_method dk_method_int8 = {"int8", pack, release, run};
