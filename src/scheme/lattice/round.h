/* Blinding and unblinding the tiles of a round. The layer's `state` is its dk_table. */
#ifndef DK_SCHEME_LATTICE_ROUND_H
#define DK_SCHEME_LATTICE_ROUND_H

#include "scheme/blinder.h"

DK_MUST_USE dk_status dk_lattice_blind(dk_blinder *blinder, dk_round *round);
DK_MUST_USE dk_status dk_lattice_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take,
                                         void *user, bool *passed);

#endif
