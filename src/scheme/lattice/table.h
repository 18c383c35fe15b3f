/* A layer's table T, which is the layer applied to the basis a. A pad a * s comes back from the
 * workers as T * s. */
#ifndef DK_SCHEME_LATTICE_TABLE_H
#define DK_SCHEME_LATTICE_TABLE_H

#include <pthread.h>
#include <stdatomic.h>

#include "scheme/freivalds.h"
#include "scheme/lattice/cache.h"
#include "scheme/lattice/table_check.h"

/* What the layers of a session share. Layers are prepared one at a time, while none runs. */
typedef struct dk_lattice {
    const dk_fft_kernels *kernels;
    dk_basis basis;
    dk_noise *stream; /* for the basis */
    dk_table_cache cache;
    pthread_mutex_t lock; /* guards the next three, since layers may be shelved side by side */
    int spill;            /* a nameless file of the streamed tables, or -1 */
    size_t spill_end, held_bytes;
    size_t tables_computed, tables_cached;
    atomic_size_t stock_blocks;
    const dk_ring *weakest; /* that any layer has, or NULL */
} dk_lattice;

DK_MUST_USE dk_status dk_lattice_open(const dk_scheme_setup *setup, dk_lattice **lattice);
void dk_lattice_close(dk_lattice *lattice);

typedef struct dk_stock dk_stock;

typedef struct dk_table {
    dk_lattice *lattice;
    dk_tiling tiling;
    dk_table_name name;
    dk_table_check *check; /* while the table is missing or streamed, or may be shelved */
    bool streamed, basis_streamed, cached;
    dk_stock *stock; /* if the tiling has one; lattice.c owns it */
    /* Unless it is streamed, one of these. A table that fills a stock is seldom read, so it is
     * transformed each time, which halves its memory for a few percent of the time. */
    double *spectra;
    int32_t *coefficients;
    size_t spill_offset;
} dk_table;

/* Takes the table from the cache, if it is there and right. The table of weights that are being
 * trained never enters the cache. Release it whatever the result. */
DK_MUST_USE dk_status dk_table_init(dk_table *table, dk_lattice *lattice, const dk_tiling *tiling,
                                    const dk_policy *policy, const int16_t *weights,
                                    dk_noise *noise, bool *found);
void dk_table_release(dk_table *table);

/* As the descriptor's `fetch_table`. */
DK_MUST_USE dk_status dk_table_fetch(dk_table *table, const dk_table_source *source, bool *right);

/* As the descriptor's `shelve`: the table is streamed from then on. */
DK_MUST_USE dk_status dk_table_shelve(dk_table *table);

/* Of its coefficients. Its spectra take twice as much. */
size_t dk_table_bytes(const dk_tiling *tiling);
/* Of memory, unless it is streamed. */
size_t dk_table_held_bytes(const dk_tiling *tiling);
/* The tiles that one term of a table takes, which are best sent together. */
size_t dk_table_tiles(const dk_tiling *tiling);

/* Room for a bundle that is streamed. */
typedef struct dk_bundle_room {
    int32_t *coefficients;
    double *spectra;
    dk_noise *stream;
} dk_bundle_room;

/* A bundle of the basis, for the inputs, or of the table. NULL if it has no spectra. */
const double *dk_table_held(const dk_table *table, dk_side side, size_t bundle);
/* Brings such a one into `room`. A file that has changed gives DK_ERR_INTEGRITY. */
DK_MUST_USE dk_status dk_table_stream(const dk_table *table, dk_side side, size_t bundle,
                                      const dk_bundle_room *room);

#endif
