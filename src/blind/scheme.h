/* What the schemes share, behind blind.h. */
#ifndef DK_BLIND_SCHEME_H
#define DK_BLIND_SCHEME_H

#include "blind/blind.h"

typedef struct dk_scratch {
    void *memory;
    size_t bytes;
} dk_scratch;

struct dk_blinder {
    const dk_blind_kernels *kernels;
    const dk_pass_kernels *passes;
    dk_noise *noise;
    dk_noise *pad_noise;
    dk_scratch rows, masks, sums, item;
};

/* At least `bytes`, and a little more for kernels that read whole vectors. Grows only until the
 * largest layer has been seen. NULL when memory runs out. */
void *dk_scratch_get(dk_scratch *scratch, size_t bytes);

static inline size_t dk_input_row(const dk_conv *conv) {
    return (size_t)conv->window.in_w * (size_t)conv->in_c;
}

static inline size_t dk_output_row(const dk_conv *conv) {
    return (size_t)conv->window.out_w * (size_t)conv->out_c;
}

/* Hands the caller row `y` of the round's input `index`. */
void dk_round_deliver(const dk_round *round, size_t index, int y, const void *values,
                      dk_result_fn *take, void *user);

/* exact and slalom */
DK_MUST_USE dk_status dk_modular_blind(dk_blinder *blinder, dk_round *round);
DK_MUST_USE dk_status dk_modular_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take,
                                         void *user, bool *passed);

/* exact with hidden weights */
DK_MUST_USE dk_status dk_hidden_blind(dk_blinder *blinder, dk_round *round);
DK_MUST_USE dk_status dk_hidden_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take,
                                        void *user, bool *passed);

/* gaussian and open */
DK_MUST_USE dk_status dk_float_blind(dk_blinder *blinder, dk_round *round);
DK_MUST_USE dk_status dk_float_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take,
                                       void *user, bool *passed);

#endif
