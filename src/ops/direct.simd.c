/* Lanes are output channels, and each output is one chain of fused multiply-adds in the order
 * (ky, kx, c). So neither the vector width nor the size of a tile can change a result. */
#include "ops/direct_kernels.h"
#include "ops/epilogue.h"

/* Tiles fill the registers. */
enum { TILE_VECTORS = DK_LANES == 16 ? 4 : 2 };

/* Terms between two steps of fetching. */
#define SPAN ((size_t)(DK_LANES == 16 ? 16 : 32))

#define FEW_TILES 4
#define FEW_TILES_BLOCK (4 * SPAN) /* terms */

/* Some output channels of one group. */
typedef struct panel {
    const float *weights;
    size_t apart; /* floats between the weights of its vectors */
    size_t first_input, first_output, stride;
    size_t last_lanes;
    struct {
        size_t first, end;
    } terms,       /* of each run */
        fetched;   /* its part of the bytes that a later tile reads, from this one's */
    vf32 *carried; /* the sums of the terms before those */
    struct {
        size_t pixels, inputs, weights; /* the last two in lines */
    } step;                             /* of its fetcher */
} panel;

DK_INLINE void store_tile(const dk_patches *job, const panel *of, const vf32 *sums, size_t first,
                          size_t pixels, int vectors, size_t last_lanes) {
    const dk_epilogue e = job->epilogue ? *job->epilogue : (dk_epilogue){0};
    const float *residual = job->residual;
    float *output = job->output;
    const size_t stride = of->stride, channel = of->first_output;
    DK_UNROLL for (int v = 0; v < vectors; v++) {
        const size_t count = v < vectors - 1 ? DK_LANES : last_lanes;
        size_t at = first * stride + channel + (size_t)v * DK_LANES;
        DK_UNROLL for (size_t p = 0; p < DK_TILE_PIXELS; p++, at += stride) {
            if (p >= pixels)
                break;
            vf32 value = sums[p * vectors + v];
            if (e.scale)
                value = finish(&e, value, channel + (size_t)v * DK_LANES,
                               residual ? residual + at : NULL, count);
            vf32_store(output + at, value, count);
        }
    }
}

static __attribute__((noinline)) void store_ragged(const dk_patches *job, const panel *of,
                                                   const vf32 *sums, size_t first, int vectors) {
    for (int v = 0; v < vectors; v++) {
        vf32 column[DK_TILE_PIXELS];
        for (int p = 0; p < DK_TILE_PIXELS; p++)
            column[p] = sums[p * vectors + v];
        panel one = *of;
        one.first_output += (size_t)v * DK_LANES;
        if (v < vectors - 1 || of->last_lanes == DK_LANES)
            store_tile(job, &one, column, first, job->pixels - first, 1, DK_LANES);
        else
            store_tile(job, &one, column, first, job->pixels - first, 1, of->last_lanes);
    }
}

/* The hardware prefetcher cannot follow the tiles, so each fetches for a later one. A burst would
 * stall the products, so it takes a step before each span of terms. */
typedef struct fetcher {
    size_t output, pixels; /* the next to fetch, and how many are left */
    const float *inputs;
    size_t input;   /* bytes from there */
    size_t weights; /* bytes into each vector's part of the next block */
} fetcher;

DK_INLINE void fetch_some(const dk_patches *job, const panel *of, fetcher *f, int vectors) {
    for (size_t p = 0; p < of->step.pixels && f->pixels;
         p++, f->pixels--, f->output += of->stride) {
        DK_UNROLL for (size_t i = 0; i < vectors * sizeof(vf32); i += DK_ALIGNMENT) {
            dk_fetch(job->output, f->output * sizeof(float) + i);
            if (job->residual)
                dk_fetch(job->residual, f->output * sizeof(float) + i);
        }
    }
    for (size_t i = 0; i < of->step.inputs && f->input < of->fetched.end;
         i++, f->input += DK_ALIGNMENT)
        dk_fetch(f->inputs, f->input);
    for (size_t i = 0; i < of->step.weights; i++, f->weights += DK_ALIGNMENT) {
        DK_UNROLL for (int v = 0; v < vectors; v++)
            dk_fetch(of->weights + v * of->apart, of->terms.end * sizeof(vf32) + f->weights);
    }
}

/* Returns the weights that follow. */
DK_INLINE const float *add_terms(const float *const *in, size_t first, size_t end,
                                 const float *weights, size_t apart, int vectors, vf32 *sums) {
    do {
        vf32 weight[TILE_VECTORS];
        DK_UNROLL for (int v = 0; v < vectors; v++) weight[v] =
            vf32_load(weights + v * apart, DK_LANES);
        DK_UNROLL for (int p = 0; p < DK_TILE_PIXELS; p++) {
            const vf32 value = vf32_splat(in[p][first]);
            DK_UNROLL for (int v = 0; v < vectors; v++) sums[p * vectors + v] =
                vf32_fma(value, weight[v], sums[p * vectors + v]);
        }
        weights += DK_LANES;
        DK_SETTLE_ADDRESS(weights);
    } while (++first != end);
    return weights;
}

DK_INLINE void multiply_tiles(const dk_patches *job, const panel *of, int vectors, bool spread) {
    const float *const *starts = job->starts;
    fetcher f = {0};
    for (size_t first = 0; first < job->pixels; first += DK_TILE_PIXELS) {
        vf32 sums[DK_TILE_PIXELS * TILE_VECTORS];
        DK_UNROLL for (int i = 0; i < DK_TILE_PIXELS * vectors; i++) sums[i] =
            spread && of->terms.first ? of->carried[first * vectors + i] : (vf32){0};
        f.output = (first + job->lead) * of->stride + of->first_output;
        f.pixels = DK_TILE_PIXELS;
        f.inputs = starts[(job->runs - 1) * DK_TILE_PIXELS];
        f.input = of->fetched.first;
        if (!spread)
            fetch_some(job, of, &f, vectors);
        const float *weights = of->weights + of->terms.first * DK_LANES;
        for (size_t run = 0; run < job->runs; run++, starts += DK_TILE_PIXELS) {
            const float *in[DK_TILE_PIXELS];
            DK_UNROLL for (int p = 0; p < DK_TILE_PIXELS; p++) in[p] = starts[p] + of->first_input;
            for (size_t c = of->terms.first; spread && c < of->terms.end; c += SPAN) {
                fetch_some(job, of, &f, vectors);
                weights = add_terms(in, c, DK_MIN(c + SPAN, of->terms.end), weights, of->apart,
                                    vectors, sums);
            }
            if (!spread)
                weights = add_terms(in, 0, job->run_length, weights, of->apart, vectors, sums);
        }
        if (spread && of->terms.end < job->run_length) {
            DK_UNROLL for (int i = 0; i < DK_TILE_PIXELS * vectors; i++)
                of->carried[first * vectors + i] = sums[i];
            continue;
        }
        if (of->last_lanes == DK_LANES && first + DK_TILE_PIXELS <= job->pixels) {
            store_tile(job, of, sums, first, DK_TILE_PIXELS, vectors, DK_LANES);
            continue;
        }
        vf32 copy[DK_TILE_PIXELS * TILE_VECTORS];
        DK_UNROLL for (int i = 0; i < DK_TILE_PIXELS * vectors; i++) copy[i] = sums[i];
        store_ragged(job, of, copy, first, vectors);
    }
}

static __attribute__((noinline)) void multiply_panel(const dk_patches *job, const panel *of,
                                                     size_t vectors) {
    if (vectors == TILE_VECTORS)
        multiply_tiles(job, of, TILE_VECTORS, true);
    else if (TILE_VECTORS > 2 && vectors == 2)
        multiply_tiles(job, of, 2, true);
    else
        multiply_tiles(job, of, 1, true);
}

/* Apart, so that each has the registers to itself. */
static __attribute__((noinline)) void multiply_panel_in_bursts(const dk_patches *job,
                                                               const panel *of) {
    multiply_tiles(job, of, TILE_VECTORS, false);
}

static void multiply(const dk_conv *conv, const float *weights, const dk_patches *patches) {
    const size_t channels = (size_t)(conv->out_c / conv->groups), length = patches->run_length;
    const size_t pixel_bytes = (size_t)conv->window.stride_w * (size_t)conv->in_c * sizeof(float);
    const size_t panels = dk_divide_up(channels, (size_t)TILE_VECTORS * DK_LANES);
    const size_t share =
        dk_round_up(dk_divide_up(DK_TILE_PIXELS * pixel_bytes, panels), DK_ALIGNMENT);
    const size_t tiles = dk_divide_up(patches->pixels, DK_TILE_PIXELS);
    /* Few pixels wait for their weights. They all take a block of terms, and fetch the next. */
    const bool few = tiles <= FEW_TILES && patches->runs == 1;
    const size_t block = few ? FEW_TILES_BLOCK : length;
    /* Narrower tiles have too few lines for a burst. */
    const bool spread = few || DK_LANES == 16;
    const size_t spans = spread ? patches->runs * dk_divide_up(length, SPAN) : 1;
    vf32 carried[FEW_TILES * DK_TILE_PIXELS * TILE_VECTORS];
    panel of = {.weights = weights,
                .apart = dk_conv_terms(conv) * DK_LANES,
                .stride = (size_t)conv->out_c,
                .carried = carried};
    of.fetched.end = patches->pixels * pixel_bytes;
    of.step.pixels = few ? 0 : dk_divide_up(DK_TILE_PIXELS, spans);
    of.step.inputs = few ? 0 : dk_divide_up(share / DK_ALIGNMENT, spans);
    of.step.weights = few ? dk_divide_up(SPAN * sizeof(vf32) / DK_ALIGNMENT, tiles) : 0;
    for (size_t group = 0; group < (size_t)conv->groups; group++) {
        for (size_t done = 0; done < channels;) {
            const size_t left = dk_divide_up(channels - done, DK_LANES);
            const size_t vectors = left >= TILE_VECTORS ? TILE_VECTORS : DK_MIN(left, 2);
            of.first_output = group * channels + done;
            of.last_lanes = DK_MIN(channels - done - (vectors - 1) * DK_LANES, DK_LANES);
            of.fetched.first = of.fetched.end;
            of.fetched.end += conv->groups == 1 && patches->lead > DK_TILE_PIXELS ? share : 0;
            for (of.terms.first = 0; of.terms.first < length; of.terms.first = of.terms.end) {
                of.terms.end = DK_MIN(of.terms.first + block, length);
                if (!spread && vectors == TILE_VECTORS)
                    multiply_panel_in_bursts(patches, &of);
                else
                    multiply_panel(patches, &of, vectors);
            }
            of.weights += vectors * of.apart;
            done += vectors * DK_LANES;
        }
        of.first_input += (size_t)(conv->in_c / conv->groups);
    }
}

const dk_direct_kernels DK_SIMD_NAME(dk_direct_kernels) = {DK_LANES, multiply};
