/* One layer under `lattice`, one round and one worker, wired together as the trusted side would.
 *
 * The public polynomials are dk_basis_draw's, from `lattice->basis`. For pads without errors, link
 * a test with --wrap=dk_draw_errors: the library has no way to leave them out. */
#ifndef DK_TESTS_LATTICE_RIG_H
#define DK_TESTS_LATTICE_RIG_H

#include "ops/product.h"
#include "rig.h"
#include "scheme/lattice/pads.h"

typedef struct lattice_rig {
    dk_policy policy;
    dk_conv conv;
    size_t items, in, out;   /* and the elements of each */
    float *weights, *inputs; /* seeded; change them before lattice_load and lattice_blind */
    const float *balance;
    int16_t *rounded;
    uint32_t *request, *reply;
    int32_t *results; /* [items][out] */
    int *next_row;    /* of each item */
    /* If not NULL, sees each of the worker's answers for the table. */
    void (*tamper)(struct lattice_rig *r, size_t items);

    dk_lattice *lattice;
    dk_blinder *blinder;
    dk_blind_layer layer;
    dk_product *product;
    dk_workspace *workspace;
    dk_clear *clear;
    dk_round round;
} lattice_rig;

/* Without a cache. Change the policy before lattice_load. */
lattice_rig *lattice_new(dk_conv conv, size_t items);
void lattice_free(lattice_rig *r);

void lattice_load(lattice_rig *r);
/* Returns whether the table passed its check. */
bool lattice_fetch(lattice_rig *r);

static inline const dk_table *lattice_table(const lattice_rig *r) {
    return r->layer.state;
}

/* Also has the worker answer. */
void lattice_blind(lattice_rig *r);
DK_MUST_USE dk_status lattice_unblind(lattice_rig *r, bool *passed);

/* The round's secret for a block: [rank][degree]. */
void lattice_secret(const lattice_rig *r, size_t block, int32_t *secret);

/* Coefficient `at` of a * s, for one lane of a bundle. */
int64_t plain_pad(const dk_ring *ring, const int32_t *a, const int32_t *s, size_t at);

#endif
