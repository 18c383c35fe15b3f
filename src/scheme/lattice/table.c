#include "scheme/lattice/table.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "ops/window.h"
#include "scheme/scratch.h"

dk_status dk_lattice_open(const dk_scheme_setup *setup, dk_lattice **lattice) {
    dk_lattice *made = *lattice = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->kernels = DK_SIMD_PICK(dk_fft_kernels);
    made->spill = -1;
    pthread_mutex_init(&made->lock, NULL);
    dk_status status = dk_noise_new(&made->stream);
    if (status == DK_OK)
        status = dk_table_cache_open(&made->cache, setup, &made->basis.seed);
    if (status != DK_OK) {
        dk_lattice_close(made);
        *lattice = NULL;
    }
    return status;
}

void dk_lattice_close(dk_lattice *lattice) {
    if (!lattice)
        return;
    if (lattice->spill >= 0)
        close(lattice->spill);
    dk_basis_release(&lattice->basis);
    dk_noise_free(lattice->stream);
    pthread_mutex_destroy(&lattice->lock);
    free(lattice);
}

static size_t bundle_bytes(const dk_tiling *tiling) {
    return dk_bundle_size(tiling->ring) * sizeof(int32_t);
}

size_t dk_table_bytes(const dk_tiling *tiling) {
    return dk_bundles(dk_output_lanes(tiling)) * bundle_bytes(tiling);
}

size_t dk_table_held_bytes(const dk_tiling *tiling) {
    return (tiling->stocked ? 1 : 2) * dk_table_bytes(tiling);
}

static void transform(const dk_table *table, const int32_t *coefficients, double *spectra) {
    const dk_ring *ring = table->tiling.ring;
    for (size_t at = 0; at < dk_bundle_size(ring); at += ring->degree * DK_BUNDLE)
        table->lattice->kernels->transform(dk_fft_of(ring), coefficients + at, spectra + at);
}

static bool read_checked(const dk_table *table, int fd, size_t offset, size_t bundle,
                         int32_t *coefficients) {
    const size_t bytes = bundle_bytes(&table->tiling);
    return pread(fd, coefficients, bytes, (off_t)(offset + bundle * bytes)) == (ssize_t)bytes &&
           dk_table_check_passes(table->check, bundle, coefficients);
}

static dk_status write_bundle(const dk_table *table, size_t bundle, const int32_t *coefficients) {
    const size_t bytes = bundle_bytes(&table->tiling);
    errno = ENOSPC; /* what a short write means */
    if (pwrite(table->lattice->spill, coefficients, bytes,
               (off_t)(table->spill_offset + bundle * bytes)) != (ssize_t)bytes)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot write a table to disk (see --scratch)");
    return DK_OK;
}

/* For a bundle that has passed its check. */
static dk_status keep(dk_table *table, size_t bundle, const int32_t *coefficients) {
    if (table->streamed)
        return write_bundle(table, bundle, coefficients);
    const size_t at = bundle * dk_bundle_size(table->tiling.ring);
    if (table->spectra)
        transform(table, coefficients, table->spectra + at);
    else if (table->coefficients && coefficients != table->coefficients + at)
        memcpy(table->coefficients + at, coefficients, bundle_bytes(&table->tiling));
    return DK_OK;
}

/* Only a matrix product is ever shelved. */
static void complete(dk_table *table) {
    if (table->streamed || dk_conv_is_dense(&table->tiling.sent))
        return;
    dk_table_check_free(table->check);
    table->check = NULL;
}

static dk_status reserve_spill(dk_table *table) {
    dk_lattice *lattice = table->lattice;
    char folder[PATH_MAX];
    pthread_mutex_lock(&lattice->lock);
    const dk_status status =
        lattice->spill < 0 ? dk_scratch_file(lattice->cache.setup.scratch, folder, &lattice->spill)
                           : DK_OK;
    table->spill_offset = lattice->spill_end;
    lattice->spill_end += dk_table_bytes(&table->tiling);
    pthread_mutex_unlock(&lattice->lock);
    return status;
}

/* A table that is `renewed` at every step would take a new place in the file each time. */
static dk_status make_room(dk_table *table, bool renewed) {
    dk_lattice *lattice = table->lattice;
    const dk_tiling *tiling = &table->tiling;
    const size_t bytes = dk_table_held_bytes(tiling), limit = lattice->cache.setup.table_memory;
    table->streamed =
        table->basis_streamed || (limit && !renewed && lattice->held_bytes + bytes > limit);
    if (table->streamed) {
        DK_TRY(reserve_spill(table));
    } else {
        if (tiling->stocked)
            table->coefficients = dk_alloc_huge(bytes);
        else
            table->spectra = dk_alloc_huge(bytes);
        if (!table->spectra && !table->coefficients)
            return dk_fail_memory();
        lattice->held_bytes += bytes;
    }
    return table->basis_streamed
               ? DK_OK
               : dk_basis_hold(&lattice->basis, lattice->kernels, tiling->ring,
                               dk_bundles(dk_input_lanes(tiling)), lattice->stream);
}

static void free_held(dk_table *table) {
    if (!table->spectra && !table->coefficients)
        return;
    pthread_mutex_lock(&table->lattice->lock);
    table->lattice->held_bytes -= dk_table_held_bytes(&table->tiling);
    pthread_mutex_unlock(&table->lattice->lock);
    free(table->spectra);
    free(table->coefficients);
    table->spectra = NULL;
    table->coefficients = NULL;
}

static dk_status load(dk_table *table, bool *found) {
    dk_table_cache *cache = &table->lattice->cache;
    DK_AUTO_FREE int32_t *coefficients = dk_alloc(bundle_bytes(&table->tiling), 1);
    if (!coefficients)
        return dk_fail_memory();
    const int fd = dk_table_cache_find(cache, &table->name, dk_table_bytes(&table->tiling));
    if (fd < 0)
        return DK_OK;
    dk_status status = DK_OK;
    bool right = true;
    for (size_t b = 0; right && status == DK_OK && b < dk_bundles(dk_output_lanes(&table->tiling));
         b++) {
        right = read_checked(table, fd, DK_TABLE_HEADER_BYTES, b, coefficients);
        status = right ? keep(table, b, coefficients) : DK_OK;
    }
    close(fd);
    DK_TRY(status);
    *found = right;
    table->lattice->tables_cached += right;
    if (right)
        complete(table);
    else
        dk_table_cache_reject(cache, &table->name);
    return DK_OK;
}

dk_status dk_table_init(dk_table *table, dk_lattice *lattice, const dk_tiling *tiling,
                        const dk_policy *policy, const int16_t *weights, dk_noise *noise,
                        bool *found) {
    *table = (dk_table){.lattice = lattice,
                        .tiling = *tiling,
                        .basis_streamed = policy->streamed,
                        .cached = lattice->cache.folder[0] && !policy->renewed};
    *found = false;
    DK_TRY(make_room(table, policy->renewed));
    DK_TRY(dk_table_check_new(tiling, &lattice->basis, weights, noise, lattice->stream,
                              &table->check));
    if (!table->cached)
        return DK_OK;
    DK_TRY(dk_table_name_for(&lattice->basis.seed, tiling, weights, &table->name));
    return load(table, found);
}

void dk_table_release(dk_table *table) {
    if (table->streamed && table->check)
        (void)fallocate(table->lattice->spill, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                        (off_t)table->spill_offset, (off_t)dk_table_bytes(&table->tiling));
    dk_table_check_free(table->check);
    free_held(table);
    *table = (dk_table){0};
}

/* Undoes `transform`, as products with a secret that is 1 in one term. */
static void restore(const dk_table *table, size_t bundle, double *work, int32_t *coefficients) {
    const dk_ring *ring = table->tiling.ring;
    const dk_fft *fft = dk_fft_of(ring);
    for (size_t j = 0; j < ring->rank; j++) {
        dk_complex one[DK_MOST_DEGREE / 2] = {{0}};
        for (size_t i = 0; i < fft->points; i++)
            one[j * fft->points + i].re = dk_secret_scale(fft);
        dk_ring_product product = {.bundle = dk_table_held(table, DK_OUTPUTS, bundle),
                                   .secret = one,
                                   .residues = coefficients + j * ring->degree * DK_BUNDLE,
                                   .stride = DK_BUNDLE,
                                   .lanes = DK_BUNDLE};
        product.work = work;
        table->lattice->kernels->multiply(fft, &product);
    }
}

dk_status dk_table_shelve(dk_table *table) {
    if (table->streamed || !table->check)
        return DK_OK;
    DK_AUTO_FREE double *work = dk_alloc(DK_FFT_WORK, sizeof *work);
    DK_AUTO_FREE int32_t *coefficients = dk_alloc(bundle_bytes(&table->tiling), 1);
    DK_TRY(work && coefficients ? reserve_spill(table) : dk_fail_memory());
    for (size_t b = 0; b < dk_bundles(dk_output_lanes(&table->tiling)); b++) {
        const size_t at = b * dk_bundle_size(table->tiling.ring);
        if (table->spectra)
            restore(table, b, work, coefficients);
        DK_TRY(write_bundle(table, b, table->spectra ? coefficients : table->coefficients + at));
    }
    table->streamed = true;
    free_held(table);
    return DK_OK;
}

/* ---- From a worker, which knows the layer only as it acts on tiles ---- */

/* Lays tiles along a polynomial until their outputs cover it, each at the first coefficient that is
 * still missing. Returns their count. */
static size_t cover(const dk_tiling *tiling, uint16_t starts[DK_MOST_DEGREE]) {
    bool covered[DK_MOST_DEGREE] = {false};
    size_t count = 0;
    for (size_t first = 0; first < tiling->ring->degree; first++) {
        if (covered[first])
            continue;
        starts[count++] = (uint16_t)first;
        for (size_t y = 0; y < tiling->y.outputs; y++) {
            const size_t row = first + y * tiling->x.cells;
            for (size_t i = row; i < DK_MIN(row + tiling->x.outputs, tiling->ring->degree); i++)
                covered[i] = true;
        }
    }
    return count;
}

size_t dk_table_tiles(const dk_tiling *tiling) {
    uint16_t starts[DK_MOST_DEGREE];
    return cover(tiling, starts);
}

/* Writes one bundle of the basis into a tile. X^degree is -1. */
static void lay_out(const dk_tiling *tiling, size_t bundle, const int32_t *coefficients,
                    size_t start, uint32_t *tile) {
    const dk_lanes lanes = dk_input_lanes(tiling);
    const size_t degree = tiling->ring->degree,
                 first = bundle % dk_plane_bundles(lanes) * DK_BUNDLE;
    const size_t row = tiling->x.pixels * (size_t)tiling->sent.in_c;
    for (size_t y = bundle / dk_plane_bundles(lanes); y < tiling->y.pixels; y += lanes.planes) {
        size_t i = start + y / lanes.planes * tiling->x.cells;
        for (size_t at = first; at < row; at += lanes.width, i++) {
            const int32_t *from = coefficients + (i & (degree - 1)) * DK_BUNDLE;
            const int32_t sign = i & degree ? -1 : 1;
            const size_t count = DK_MIN(DK_MIN(DK_BUNDLE, lanes.width - first), row - at);
            for (size_t lane = 0; lane < count; lane++) {
                const int32_t value = sign * from[lane];
                tile[y * row + at + lane] = (uint32_t)value + (value < 0 ? DK_MODULUS : 0);
            }
        }
    }
}

/* Copies a tile's outputs into one term of every bundle. Only the copy is checked and used. */
static void collect(const dk_tiling *tiling, const uint32_t *reply, size_t start, int32_t *term) {
    const size_t channels = (size_t)tiling->sent.out_c, size = dk_bundle_size(tiling->ring);
    for (size_t y = 0; y < tiling->y.outputs; y++)
        for (size_t x = 0; x < tiling->x.outputs; x++, reply += channels) {
            const size_t i = start + y * tiling->x.cells + x;
            for (size_t c = 0; i < tiling->ring->degree && c < channels; c += DK_BUNDLE)
                memcpy(term + c / DK_BUNDLE * size + i * DK_BUNDLE, reply + c,
                       DK_MIN(DK_BUNDLE, channels - c) * sizeof *reply);
        }
}

static dk_status fetch_term(const dk_table *table, const dk_table_source *source, size_t j,
                            int32_t *all, bool *answered) {
    const dk_tiling *tiling = &table->tiling;
    const size_t term = tiling->ring->degree * DK_BUNDLE;
    DK_AUTO_FREE int32_t *basis = dk_alloc(term, sizeof *basis);
    if (!basis)
        return dk_fail_memory();
    uint16_t starts[DK_MOST_DEGREE];
    const size_t tiles = cover(tiling, starts);
    for (size_t done = 0; *answered && done < tiles; done += source->most_items) {
        const size_t count = DK_MIN(source->most_items, tiles - done);
        for (size_t b = 0; b < dk_bundles(dk_input_lanes(tiling)); b++) {
            DK_TRY(dk_basis_draw(&table->lattice->basis, tiling->ring, b, j, table->lattice->stream,
                                 basis));
            for (size_t t = 0; t < count; t++)
                lay_out(tiling, b, basis, starts[done + t],
                        source->request + t * dk_conv_inputs(&tiling->sent));
        }
        DK_TRY(source->ask(source->user, count, answered));
        for (size_t t = 0; *answered && t < count; t++)
            collect(tiling, source->reply + t * dk_conv_outputs(&tiling->sent), starts[done + t],
                    all + j * term);
    }
    return DK_OK;
}

dk_status dk_table_fetch(dk_table *table, const dk_table_source *source, bool *right) {
    const dk_tiling *tiling = &table->tiling;
    const size_t bytes = dk_table_bytes(tiling), size = dk_bundle_size(tiling->ring);
    DK_AUTO_FREE int32_t *passing = table->coefficients ? NULL : dk_alloc(bytes, 1);
    int32_t *all = passing ? passing : table->coefficients;
    if (!all)
        return dk_fail_memory();
    memset(all, 0, bytes);
    *right = true;
    for (size_t j = 0; *right && j < tiling->ring->rank; j++)
        DK_TRY(fetch_term(table, source, j, all, right));
    for (size_t b = 0; *right && b < dk_bundles(dk_output_lanes(tiling)); b++) {
        int32_t *bundle = all + b * size;
        for (size_t i = 0; i < size; i++)
            bundle[i] = dk_centred((uint32_t)bundle[i]);
        *right = dk_table_check_passes(table->check, b, bundle);
        if (*right)
            DK_TRY(keep(table, b, bundle));
    }
    if (!*right)
        return DK_OK;
    complete(table);
    table->lattice->tables_computed++;
    if (table->cached && table->lattice->cache.folder[0])
        dk_table_cache_save(&table->lattice->cache, &table->name, all, bytes);
    return DK_OK;
}

/* ---- In use ---- */

const double *dk_table_held(const dk_table *table, dk_side side, size_t bundle) {
    if (side == DK_INPUTS ? table->basis_streamed : !table->spectra)
        return NULL;
    return side == DK_INPUTS ? dk_basis_held(&table->lattice->basis, table->tiling.ring, bundle)
                             : table->spectra + bundle * dk_bundle_size(table->tiling.ring);
}

dk_status dk_table_stream(const dk_table *table, dk_side side, size_t bundle,
                          const dk_bundle_room *room) {
    const dk_ring *ring = table->tiling.ring;
    if (side == DK_OUTPUTS && table->coefficients) {
        transform(table, table->coefficients + bundle * dk_bundle_size(ring), room->spectra);
        return DK_OK;
    }
    for (size_t j = 0; side == DK_INPUTS && j < ring->rank; j++)
        DK_TRY(dk_basis_draw(&table->lattice->basis, ring, bundle, j, room->stream,
                             room->coefficients + j * ring->degree * DK_BUNDLE));
    if (side == DK_OUTPUTS && !read_checked(table, table->lattice->spill, table->spill_offset,
                                            bundle, room->coefficients))
        return dk_fail(DK_ERR_INTEGRITY, "a table was changed on disk during the run; give "
                                         "--scratch a folder on a sound disk");
    transform(table, room->coefficients, room->spectra);
    return DK_OK;
}
