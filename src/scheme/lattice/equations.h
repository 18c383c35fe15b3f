/* What anyone can work out about a share from the layer's shape and the public polynomials. The
 * audit attacks with it; blinding does not use it. */
#ifndef DK_SCHEME_LATTICE_EQUATIONS_H
#define DK_SCHEME_LATTICE_EQUATIONS_H

#include "scheme/blind.h"

/* As the descriptor's `source_pixel` and `pad_equations`. */
ptrdiff_t dk_lattice_source_pixel(const dk_blind_layer *layer, size_t pixel);
DK_MUST_USE dk_status dk_lattice_equations(const dk_round *round, dk_equation_fn *take, void *user);

#endif
