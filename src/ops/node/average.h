/* What an average pool divides by, in both of its passes. */
#ifndef DK_OPS_NODE_AVERAGE_H
#define DK_OPS_NODE_AVERAGE_H

#include "ops/graph.h"
#include "ops/window.h"

static inline int dk_tap_count(dk_taps taps) {
    return taps.inside.end - taps.inside.first;
}

/* At least 1, so that a window wholly in the padding averages to 0. */
static inline float dk_average_divisor(const dk_pool_params *pool, dk_taps down, dk_taps across) {
    const dk_window *w = &pool->window;
    if (pool->count_padding) {
        down = dk_taps_at(down.origin + w->pad_top, w->dilation_h,
                          w->pad_top + w->in_h + pool->pad_bottom, w->kernel_h);
        across = dk_taps_at(across.origin + w->pad_left, w->dilation_w,
                            w->pad_left + w->in_w + pool->pad_right, w->kernel_w);
    }
    return DK_MAX(1.0F, (float)dk_tap_count(down) * (float)dk_tap_count(across));
}

#endif
