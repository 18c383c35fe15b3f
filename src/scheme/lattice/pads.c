#include "scheme/lattice/pads.h"

#include <string.h>

#include "scheme/lattice/sampler.h"

/* A window grows to this, if fewer blocks would mean reading the bundles more often. A streamed
 * bundle costs several times as much as a product. */
#define WINDOW_CELLS 2048
#define STREAMED_WINDOW_BYTES ((size_t)8 << 20)

/* So large a window is gone from the cache before it is read, so it is written past it. */
#define UNCACHED_WINDOW_BYTES ((size_t)8 << 20)

/* A product reads nothing in its last pass, so fetching at an even pace needs this lead. */
#define NEAR_BYTES ((size_t)96 << 10)

/* Bundles that are a power of two apart would fight over the same sets of the cache. */
#define SKEW ((size_t)5 * DK_BUNDLE)

/* No ring has a larger bundle. */
typedef struct workbench {
    double work[DK_FFT_WORK], spectra[DK_FFT_WORK];
    int32_t coefficients[DK_FFT_WORK], secret[DK_MOST_DEGREE];
} workbench;

static dk_status draw_bundle(dk_blinder *blinder, const dk_table *table, size_t count,
                             workbench *bench, dk_complex *secrets) {
    const dk_fft *fft = dk_fft_of(table->tiling.ring);
    const size_t degree = fft->ring->degree;
    memset(bench->coefficients, 0, degree * DK_BUNDLE * sizeof *bench->coefficients);
    for (size_t lane = 0; lane < count; lane++) {
        DK_TRY(dk_draw_ternary(blinder->noise, bench->secret, degree));
        for (size_t i = 0; i < degree; i++)
            bench->coefficients[i * DK_BUNDLE + lane] = bench->secret[i];
    }
    table->lattice->kernels->transform(fft, bench->coefficients, bench->work);
    for (size_t lane = 0; lane < count; lane++)
        table->lattice->kernels->extract(fft, bench->work, lane, secrets + lane * fft->points);
    return DK_OK;
}

dk_status dk_draw_secrets(dk_blinder *blinder, const dk_table *table, size_t blocks,
                          dk_complex *secrets) {
    const dk_ring *ring = table->tiling.ring;
    workbench *bench = dk_scratch_get(&blinder->item, sizeof *bench);
    if (!bench)
        return dk_fail_memory();
    dk_status status = DK_OK;
    for (size_t done = 0; status == DK_OK && done < blocks * ring->rank; done += DK_BUNDLE)
        status = draw_bundle(blinder, table, DK_MIN(DK_BUNDLE, blocks * ring->rank - done), bench,
                             secrets + done * ring->degree / 2);
    explicit_bzero(bench->secret, sizeof bench->secret);
    explicit_bzero(bench->coefficients, ring->degree * DK_BUNDLE * sizeof *bench->coefficients);
    explicit_bzero(bench->work, ring->degree * DK_BUNDLE * sizeof *bench->work);
    return status;
}

static size_t first_block(const dk_tiling *tiling, size_t tile) {
    return dk_tile_coefficient(tiling, tile) / tiling->ring->degree;
}

static size_t block_bytes(const dk_tiling *tiling, dk_lanes lanes) {
    return dk_bundles(lanes) * (tiling->ring->degree * DK_BUNDLE + SKEW) * sizeof(int32_t);
}

/* Each bundle has its own run of memory, which its FFT writes straight through. That cannot be
 * where a vector of a pixel's channels would reach into two bundles. */
static dk_pad_strides strides_for(dk_lanes lanes, size_t channels, size_t cells) {
    if (lanes.width > channels && channels % DK_BUNDLE)
        return (dk_pad_strides){lanes.width, DK_BUNDLE, channels};
    const size_t bundle = cells * DK_BUNDLE + SKEW;
    return (dk_pad_strides){DK_BUNDLE, bundle, channels / DK_BUNDLE * bundle};
}

static size_t window_blocks(const dk_tiling *tiling, dk_lanes lanes, bool streamed, size_t tiles) {
    size_t blocks = streamed ? STREAMED_WINDOW_BYTES / block_bytes(tiling, lanes)
                             : WINDOW_CELLS / tiling->ring->degree;
    const size_t group = tiling->group_bands * tiling->x.tiles;
    for (size_t first = 0; first < tiles; first += group)
        blocks = DK_MAX(blocks, dk_tiling_blocks(tiling, DK_MIN(first + group, tiles)) -
                                    first_block(tiling, first));
    return DK_MIN(blocks, dk_tiling_blocks(tiling, tiles));
}

static size_t window_bytes(const dk_tiling *tiling, dk_lanes lanes, bool streamed, size_t tiles) {
    return window_blocks(tiling, lanes, streamed, tiles) * block_bytes(tiling, lanes);
}

size_t dk_pads_scratch_bytes(const dk_tiling *tiling, bool streamed, size_t tiles) {
    return sizeof(workbench) +
           dk_tiling_blocks(tiling, tiles) * dk_secret_points(tiling->ring) * sizeof(dk_complex) +
           DK_MAX(window_bytes(tiling, dk_input_lanes(tiling), streamed, tiles),
                  window_bytes(tiling, dk_output_lanes(tiling), streamed, tiles));
}

dk_status dk_pad_window_open(dk_pad_window *window, dk_blinder *blinder, const dk_table *table,
                             dk_side side, const dk_complex *secrets, size_t tiles) {
    const dk_tiling *tiling = &table->tiling;
    const dk_lanes lanes = side == DK_INPUTS ? dk_input_lanes(tiling) : dk_output_lanes(tiling);
    const size_t capacity = window_blocks(tiling, lanes, table->streamed, tiles);
    workbench *bench = dk_scratch_get(&blinder->item, sizeof *bench);
    int32_t *pads = dk_scratch_get(&blinder->masks, capacity * block_bytes(tiling, lanes));
    if (!bench || !pads)
        return dk_fail_memory();
    *window = (dk_pad_window){
        .table = table,
        .side = side,
        .lanes = lanes,
        .secrets = secrets,
        .blocks = dk_tiling_blocks(tiling, tiles),
        .capacity = capacity,
        .pads = pads,
        .strides =
            strides_for(lanes, (size_t)(side == DK_INPUTS ? tiling->sent.in_c : tiling->sent.out_c),
                        capacity * tiling->ring->degree),
        .plane_stride = capacity * block_bytes(tiling, lanes) / lanes.planes / sizeof *pads,
        .work = bench->work,
        .room = {bench->coefficients, bench->spectra, blinder->pad_noise}};
    return DK_OK;
}

/* One bundle's part of the blocks from the next up to `end`. */
static dk_status make_bundle(const dk_pad_window *w, size_t bundle, size_t end) {
    const dk_ring *ring = w->table->tiling.ring;
    const dk_fft *fft = dk_fft_of(ring);
    const size_t plane = bundle / dk_plane_bundles(w->lanes);
    const size_t lane = bundle % dk_plane_bundles(w->lanes) * DK_BUNDLE;
    dk_ring_product product = {.bundle = dk_table_held(w->table, w->side, bundle),
                               .work = w->work,
                               .stride = w->strides.cell,
                               .lanes = DK_MIN(DK_BUNDLE, w->lanes.width - lane)};
    if (!product.bundle) {
        DK_TRY(dk_table_stream(w->table, w->side, bundle, &w->room));
        product.bundle = w->room.spectra;
    }
    const size_t bytes = dk_bundle_size(ring) * sizeof(double), blocks = end - w->made;
    const bool last = bundle + 1 == dk_bundles(w->lanes);
    const char *next = last ? NULL : (const char *)dk_table_held(w->table, w->side, bundle + 1);
    product.ahead_bytes = next ? bytes / blocks : 0;
    /* Read once and in order, a bundle is fetched just ahead of its use, which spares the cache. */
    if (blocks == 1 && ring->rank == 1 && product.bundle != w->room.spectra) {
        next = (const char *)product.bundle + NEAR_BYTES;
        product.ahead_bytes = last ? bytes - NEAR_BYTES : bytes;
    }
    product.streamed =
        w->capacity * block_bytes(&w->table->tiling, w->lanes) >= UNCACHED_WINDOW_BYTES;
    for (size_t block = w->made; block < end; block++) {
        product.secret = w->secrets + block * dk_secret_points(ring);
        product.residues = w->pads + plane * w->plane_stride +
                           lane / DK_BUNDLE * w->strides.bundle +
                           block % w->capacity * ring->degree * w->strides.cell;
        product.ahead = next ? next + (block - w->made) * product.ahead_bytes : NULL;
        w->table->lattice->kernels->multiply(fft, &product);
    }
    return DK_OK;
}

dk_status dk_pad_window_move(dk_pad_window *window, size_t first, size_t end) {
    const dk_tiling *tiling = &window->table->tiling;
    if (dk_tiling_blocks(tiling, end) <= window->made)
        return DK_OK;
    const size_t until = DK_MIN(first_block(tiling, first) + window->capacity, window->blocks);
    for (size_t bundle = 0; bundle < dk_bundles(window->lanes); bundle++)
        DK_TRY(make_bundle(window, bundle, until));
    window->made = until;
    return DK_OK;
}

dk_status dk_make_block(dk_blinder *blinder, const dk_table *table, dk_side side,
                        const dk_complex *secret, int32_t *pads, size_t stride) {
    workbench *bench = dk_scratch_get(&blinder->item, sizeof *bench);
    if (!bench)
        return dk_fail_memory();
    const dk_tiling *tiling = &table->tiling;
    dk_pad_window window = {.table = table,
                            .side = side,
                            .lanes = side == DK_INPUTS ? dk_input_lanes(tiling)
                                                       : dk_output_lanes(tiling),
                            .secrets = secret,
                            .blocks = 1,
                            .capacity = 1,
                            .strides = {.cell = stride, .bundle = DK_BUNDLE},
                            .work = bench->work,
                            .room = {bench->coefficients, bench->spectra, blinder->pad_noise}};
    window.pads = pads;
    return dk_pad_window_move(&window, 0, 1);
}
