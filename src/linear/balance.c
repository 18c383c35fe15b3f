#include "linear/balance.h"

#include <float.h>
#include <math.h>

#include "base/memory.h"
#include "linear/forecast_kernels.h"
#include "scheme/rounding.h"

/* Channels whose norms are within this factor gain too little to repay the multiplication. */
#define EVEN_ENOUGH 4
#define LEAST_FACTOR 0x1p-120F
/* Dividing a larger row by the balance could overflow. */
#define LARGEST_ROW 1e33F

void dk_weight_norms_release(dk_weight_norms *norms) {
    free(norms->rows);
    free(norms->columns);
    free(norms->squares);
    *norms = (dk_weight_norms){0};
}

dk_status dk_weight_norms_add(dk_weight_norms *norms, const dk_conv *conv, size_t first,
                              size_t count, const float *weights) {
    const size_t in = (size_t)conv->in_c, out = (size_t)conv->out_c, terms = dk_conv_terms(conv);
    const size_t group_in = in / (size_t)conv->groups, group_out = out / (size_t)conv->groups;
    if (first == 0) {
        dk_weight_norms_release(norms);
        norms->outputs = out;
        norms->rows = dk_alloc(out, sizeof(float));
        norms->columns = dk_alloc(in, sizeof(float));
        norms->squares = calloc(in, sizeof(double));
    }
    if (!norms->rows || !norms->columns || !norms->squares)
        return dk_fail_memory();
    for (size_t o = first; o < first + count; o++, weights += terms) {
        const double energy = dk_blind_kernels_pick()->sum_squares(weights, terms);
        norms->rows[o] = (float)fmin(sqrt(energy), FLT_MAX);
        if (energy > 0)
            DK_SIMD_PICK(dk_forecast_kernels)
                ->add_squares(weights, terms / group_in, group_in, 1 / energy,
                              norms->squares + o / group_out * group_in);
    }
    if (first + count < out)
        return DK_OK;
    for (size_t c = 0; c < in; c++)
        norms->columns[c] = (float)sqrt(norms->squares[c]);
    free(norms->squares);
    norms->squares = NULL;
    return DK_OK;
}

dk_status dk_balance_make(const dk_weight_norms *norms, const dk_conv *conv, float **balance) {
    const size_t channels = (size_t)conv->in_c;
    float least = INFINITY, most = 0;
    for (size_t c = 0; c < channels; c++) {
        least = DK_MIN(least, norms->columns[c]);
        most = DK_MAX(most, norms->columns[c]);
    }
    bool useful = most > EVEN_ENOUGH * least;
    for (size_t o = 0; o < (size_t)conv->out_c; o++)
        useful &= norms->rows[o] < LARGEST_ROW;
    *balance = useful ? dk_alloc(channels + DK_BALANCE_OVERLAP, sizeof **balance) : NULL;
    if (!*balance)
        return useful ? dk_fail_memory() : DK_OK;
    for (size_t c = 0; c < channels + DK_BALANCE_OVERLAP; c++) {
        const float share = DK_MAX(norms->columns[c % channels] / most, LEAST_FACTOR);
        (*balance)[c] = ldexpf(1, ilogbf(share * (float)M_SQRT2));
    }
    return DK_OK;
}
