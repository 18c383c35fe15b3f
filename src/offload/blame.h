/* Names the wrong replies of an exchange that failed its check, by computing each one here. That
 * takes only what the workers were sent, so who is blamed says nothing of the data. */
#ifndef DK_OFFLOAD_BLAME_H
#define DK_OFFLOAD_BLAME_H

#include "offload/offloader.h"
#include "scheme/gaussian/float_gradient.h"

DK_MUST_USE dk_status dk_blame(dk_blinder *blinder, const dk_round *round,
                               const dk_offloaded *offloaded, bool wrong[DK_MAX_SHARES]);

/* For a gradient call that held both operands. In floats, it is call `index` of `floats`. */
DK_MUST_USE dk_status dk_blame_gradient(const dk_call *call, const void *reply,
                                        const dk_float_gradient *floats, size_t index, bool *wrong);

#endif
