/* Share separation mod P: masks cancel in differences. */
#ifndef DK_AUDIT_UNMASK_H
#define DK_AUDIT_UNMASK_H

#include "audit/observation.h"

/* A share, and the point at which the masks' polynomial gave its mask. In hidden weights' code that
 * mask is multiplied by a polynomial that vanishes at the K secret points. */
typedef struct dk_masked {
    const uint32_t *values;
    size_t point;
    size_t hidden_k;
} dk_masked;

static inline dk_masked dk_masked_share(const dk_observation *observation, size_t share) {
    const dk_seen_share *seen = &observation->shares[share];
    return (dk_masked){seen->values, observation->hidden_k ? seen->domain : share,
                       observation->hidden_k};
}

/* Writes a multiple of `share`, less its mask as the `order` shares of `base` extrapolate it: for
 * order 0 the share, for order 1 a plain difference. The points must differ.
 *
 * Residues are written as normal quantiles. Uniform ones so become exactly normal, as the chance
 * level needs, and small ones stay proportional. */
void dk_unmask(const dk_masked *base, size_t order, dk_masked share, size_t length, double *out);

#endif
