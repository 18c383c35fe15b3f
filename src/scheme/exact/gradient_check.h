/* Freivalds' check of an unblinded weight gradient, mod 2^64.
 *
 * The challenge on element (output channel o, tap t, input channel c) is u[o] * a[t] * v[c], drawn
 * afresh for every sum. As in freivalds.h, a wrong sum passes with probability under 2^-50. */
#ifndef DK_SCHEME_EXACT_GRADIENT_CHECK_H
#define DK_SCHEME_EXACT_GRADIENT_CHECK_H

#include "scheme/blinder.h"

/* Start from zero. */
typedef struct dk_gradient_check {
    const dk_conv *conv;
    size_t items;
    const int32_t *u, *a, *v; /* each [check][its length] */
    /* Zero at first, and each [item][pixel][group][check]. The caller projects the rounded inputs
     * onto v, and the output gradients onto u. */
    uint64_t *inputs, *output_gradients;
    dk_scratch memory;
} dk_gradient_check;

/* `conv` must last. */
DK_MUST_USE dk_status dk_gradient_check_begin(dk_gradient_check *check, const dk_conv *conv,
                                              size_t items, dk_noise *noise);

bool dk_gradient_check_passes(const dk_gradient_check *check, const int32_t *sum);

#endif
