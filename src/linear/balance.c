#include "linear/balance.h"

#include <float.h>
#include <math.h>

#include "base/memory.h"
#include "linear/forecast_kernels.h"
#include "scheme/rounding.h"

/* Channels whose norms are within this factor gain too little to repay the multiplication. */
#define EVEN_ENOUGH 4
/* Columns that differ more than this make up for inputs in unequal units. */
#define MOST_SPREAD_AFTER_NORM 32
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

static float gain_of(const dk_norm_params *source, size_t channel) {
    return hypotf(source->scale[channel], source->shift[channel]);
}

/* The error is least when each factor is the root of its column's norm over its input's size. With
 * no data, that size is taken to be the inverse of the norm, but a normalisation tells more. Where
 * it amplifies a channel that the weights do not damp, the channel was an outlier before it too, as
 * in a language model's head. Returns false if it tells too little. */
static bool follow_gains(const dk_norm_params *source, const float *columns, float *factors) {
    const double channels = (double)source->length;
    double gain = 0, effect = 0, least = INFINITY;
    for (size_t c = 0; c < source->length; c++) {
        gain += gain_of(source, c) / channels;
        effect += (double)gain_of(source, c) * columns[c] / channels;
        least = fmin(least, columns[c]);
    }
    if (!(gain > 0 && gain < LARGEST_ROW && effect > 0))
        return false;
    bool even = true;
    for (size_t c = 0; c < source->length; c++) {
        const double own = fmax(gain_of(source, c) / gain, 1);
        const double outlier = fmax(fmin(own, own * gain * columns[c] / effect), 1);
        factors[c] = (float)sqrt(columns[c] / (own * outlier));
        even &= columns[c] <= MOST_SPREAD_AFTER_NORM * least;
    }
    return even;
}

dk_status dk_balance_make(const dk_weight_norms *norms, const dk_conv *conv,
                          const dk_norm_params *source, float **balance) {
    const size_t channels = (size_t)conv->in_c;
    DK_AUTO_FREE float *followed = source ? dk_alloc(channels, sizeof *followed) : NULL;
    if (source && !followed)
        return dk_fail_memory();
    const float *factors =
        source && follow_gains(source, norms->columns, followed) ? followed : norms->columns;
    float least = INFINITY, most = 0;
    for (size_t c = 0; c < channels; c++) {
        least = DK_MIN(least, factors[c]);
        most = DK_MAX(most, factors[c]);
    }
    bool useful = most > EVEN_ENOUGH * least;
    for (size_t o = 0; o < (size_t)conv->out_c; o++)
        useful &= norms->rows[o] < LARGEST_ROW;
    *balance = useful ? dk_alloc(channels + DK_BALANCE_OVERLAP, sizeof **balance) : NULL;
    if (!*balance)
        return useful ? dk_fail_memory() : DK_OK;
    for (size_t c = 0; c < channels + DK_BALANCE_OVERLAP; c++) {
        const float share = DK_MAX(factors[c % channels] / most, LEAST_FACTOR);
        (*balance)[c] = ldexpf(1, ilogbf(share * (float)M_SQRT2));
    }
    return DK_OK;
}
