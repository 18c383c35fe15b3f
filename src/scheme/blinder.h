/* What the schemes share, behind blind.h. */
#ifndef DK_SCHEME_BLINDER_H
#define DK_SCHEME_BLINDER_H

#include "scheme/blind.h"

struct dk_blinder {
    const dk_blind_kernels *kernels;
    const dk_pass_kernels *passes;
    dk_noise *noise;
    dk_noise *pad_noise;
    dk_scratch rows, masks, sums, item;
};

/* Memory that lasts from dk_blind to dk_round_end, which zeroes it. NULL when memory runs out. */
void *dk_round_secrets(dk_round *round, size_t bytes);

static inline size_t dk_input_row(const dk_conv *conv) {
    return (size_t)conv->window.in_w * (size_t)conv->in_c;
}

static inline size_t dk_output_row(const dk_conv *conv) {
    return (size_t)conv->window.out_w * (size_t)conv->out_c;
}

/* Hands the caller row `y` of the round's input `index`. */
void dk_round_deliver(const dk_round *round, size_t index, int y, const void *values,
                      dk_result_fn *take, void *user);

#endif
