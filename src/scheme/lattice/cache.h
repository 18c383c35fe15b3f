/* Tables kept on disk between runs. Nothing here is trusted: a table is checked whenever it is
 * read. Trouble with the folder is a notice, and never a failure.
 *
 * Files are written whole or not at all. Numbers are little-endian.
 *
 *   bytes  lattice.seed          NAME.table
 *   8      "DKSEED", with zeros  "DKTABLE", with a zero
 *   8      the version, 1        the same
 *   8      0                     the size of the coefficients
 *   8      0                     0
 *   32     the seed              SHA-256 of the version, seed, ring, geometry and rounded weights;
 *                                NAME is its first half
 *   rest                         int32 coefficients, as [channel / 16][product][n][channel % 16]
 *
 * A seed file that another user owns or can write is replaced. */
#ifndef DK_SCHEME_LATTICE_CACHE_H
#define DK_SCHEME_LATTICE_CACHE_H

#include <limits.h>

#include "scheme/lattice/tiling.h"
#include "scheme/noise.h"

typedef struct dk_table_cache {
    dk_scheme_setup setup;
    char folder[PATH_MAX]; /* empty when there is no cache */
    bool read_only, told_of_damage;
    size_t bytes_in_use; /* of the tables that this session read or wrote */
} dk_table_cache;

/* Also gives the seed of the basis: the folder's, or a new one. */
DK_MUST_USE dk_status dk_table_cache_open(dk_table_cache *cache, const dk_scheme_setup *setup,
                                          dk_secret_key *seed);

/* A hash of all that a table depends on. */
typedef struct dk_table_name {
    uint8_t bytes[32];
} dk_table_name;

DK_MUST_USE dk_status dk_table_name_for(const dk_secret_key *seed, const dk_tiling *tiling,
                                        const int16_t *weights, dk_table_name *name);

/* Where the coefficients start in a table's file. */
#define DK_TABLE_HEADER_BYTES 64

/* A descriptor for the caller to close, or -1. */
int dk_table_cache_find(dk_table_cache *cache, const dk_table_name *name, size_t bytes);
/* Removes a table that failed its check. */
void dk_table_cache_reject(dk_table_cache *cache, const dk_table_name *name);
void dk_table_cache_save(dk_table_cache *cache, const dk_table_name *name,
                         const int32_t *coefficients, size_t bytes);

#endif
