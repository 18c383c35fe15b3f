/* Gives workers the weights of offloaded layers, or their shares of them, and has them compute
 * the tables that a scheme lacks. */
#ifndef DK_OFFLOAD_LOAD_H
#define DK_OFFLOAD_LOAD_H

#include "offload/offloader.h"

/* Prepares a layer whose name and weights are set, and gives the weights to every worker; again
 * when they have changed. Release it whatever the result. */
DK_MUST_USE dk_status dk_offloaded_init(dk_offloaded *layer, dk_offloader *offloader,
                                        const dk_policy *policy, uint32_t handle,
                                        const dk_conv *conv, void *shared);
void dk_offloaded_release(dk_offloaded *layer);

/* Sets `*scaled` to the weights as dk_scale_weights makes them. Free it whatever the result. */
DK_MUST_USE dk_status dk_offloaded_scale(const dk_offloaded *layer, void **scaled);

/* Lays a route on which every worker has the layer's current weights. */
DK_MUST_USE dk_status dk_route_loaded(dk_offloader *offloader, const dk_offloaded *layer);

#endif
