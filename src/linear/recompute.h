/* Computes marked positions of an offloaded layer again, in floats on the trusted side. */
#ifndef DK_LINEAR_RECOMPUTE_H
#define DK_LINEAR_RECOMPUTE_H

#include "linear/types.h"

/* The float weights of a layer, packed on first need. Those that the model does not hold in memory
 * are read each time instead, until that is frequent. Safe from several threads. */
typedef struct dk_float_weights dk_float_weights;

DK_MUST_USE dk_status dk_float_weights_new(dk_float_weights **weights);
void dk_float_weights_free(dk_float_weights *weights);
/* Of the layer, whether or not it recomputes. Takes NULL. */
void dk_float_weights_count_call(dk_float_weights *weights);
/* Has them packed at the next need. Returns true the first time that `decoding` is set. */
bool dk_float_weights_hold(dk_float_weights *weights, bool decoding);

/* The trusted memory that recomputing a layer takes for a while, when nothing is to stay packed. */
size_t dk_recompute_bytes(const dk_conv *conv);

/* Replaces each output of the call that a position with a mark went into, and measures its item
 * again. `marks` is [items][pixels]. */
DK_MUST_USE dk_status dk_recompute(const dk_linear *linear, const dk_linear_call *call,
                                   const uint8_t *marks);

#endif
