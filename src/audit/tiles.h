/* Under a scheme with its own layout, one share holds the tiles of many inputs. This puts each
 * input's tiles back in place, as a worker could, and has a few inputs at a time attacked. */
#ifndef DK_AUDIT_TILES_H
#define DK_AUDIT_TILES_H

#include "audit/observe.h"

#define DK_POOLED_INPUTS 8

/* Start from zero. */
typedef struct dk_untiler {
    dk_observation pooled;
    size_t first; /* the secrets before those that are pooled */
    float *secrets;
    uint32_t *shares;
    dk_noise *noise;
} dk_untiler;

/* As dk_audit_expose, for a round that went to `domain`. */
DK_MUST_USE dk_status dk_untiler_add(dk_untiler *untiler, dk_audit *audit, const dk_round *round,
                                     size_t domain, size_t first);
/* Attacks the inputs that still wait. */
DK_MUST_USE dk_status dk_untiler_flush(dk_untiler *untiler, dk_audit *audit);
void dk_untiler_release(dk_untiler *untiler);

#endif
