/* One sum of weight gradients on the workers. The links must hold all of it at once. */
#ifndef DK_OFFLOAD_GRADIENT_H
#define DK_OFFLOAD_GRADIENT_H

#include "offload/offload.h"
#include "scheme/exact/gradient.h"
#include "scheme/gaussian/float_gradient.h"

typedef struct dk_gradient_job {
    const dk_offloaded *layer;
    dk_gradient_operands operands;
    dk_gradient_tap_fn *tap;

    /* Under exact: the context's, which holds the checked sum afterwards. */
    dk_gradient *exact;

    /* Otherwise: the measured inputs, and what the workers kept of them, if anything. `floats` gets
     * the checked sum, and is to be freed whatever the result. */
    const dk_clear *inputs;
    dk_kept *kept;
    dk_float_gradient *floats;
} dk_gradient_job;

DK_MUST_USE dk_status dk_offload_gradient(dk_offloader *offloader, dk_gradient_job *job);

#endif
