#include "scheme/rounding.h"

#include <math.h>

/* Both a scale and its inverse must be ordinary floats. */
#define LARGEST_SCALE 0x1p126

/* Rounding moves each of `terms` numbers by at most a half. */
static double room_after_rounding(double norm, size_t terms) {
    return norm - 0.5 * sqrt((double)terms);
}

void dk_scale_weights(const dk_conv *conv, dk_numbers numbers, const float *weights, void *scaled,
                      float *unscale) {
    const dk_blind_kernels *kernels = dk_blind_kernels_pick();
    const size_t terms = dk_conv_terms(conv);
    const double target =
        numbers == DK_NUMBERS_MODULAR ? room_after_rounding(DK_WEIGHT_NORM, terms) : 1;
    for (size_t o = 0; o < (size_t)conv->out_c; o++) {
        const float *row = weights + o * terms;
        const double norm = sqrt(kernels->sum_squares(row, terms));
        const double scale = norm > 0 ? target / norm : 0;
        if (numbers == DK_NUMBERS_MODULAR)
            kernels->round_weights(row, scale, (int16_t *)scaled + o * terms, terms);
        else
            for (size_t i = 0; i < terms; i++)
                ((float *)scaled)[o * terms + i] = (float)(row[i] * scale);
        if (unscale)
            unscale[o] = (float)(norm / target);
    }
}

/* An upper bound on the norm of the activations under any one filter. */
static double patch_norm_bound(const dk_conv *conv, dk_extent extent) {
    const double from_largest = sqrt((double)dk_conv_terms(conv)) * extent.largest;
    /* Outside this range the squares may have overflowed or vanished. */
    if (!(extent.largest > 1e-12F && extent.largest < 1e12F))
        return from_largest;
    /* A float sum of n positive terms falls short by at most this factor. */
    const double shortfall = 1 - (conv->in_c / 16.0 + 8) * 0x1p-24;
    if (shortfall < 0.5)
        return from_largest;
    const double taps = (double)conv->window.kernel_h * conv->window.kernel_w;
    return fmin(from_largest, sqrt(taps * extent.pixel_energy / shortfall));
}

float dk_item_scale(const dk_conv *conv, dk_numbers numbers, dk_extent extent) {
    if (isnan(extent.pixel_energy) || isinf(extent.largest))
        return 0;
    double room = 1;
    double size = extent.largest;
    if (numbers == DK_NUMBERS_MODULAR) {
        room = room_after_rounding((double)(unsigned)DK_PATCH_NORM, dk_conv_terms(conv));
        size = patch_norm_bound(conv, extent);
    }
    /* The margin covers the float rounding of the scale and of its product with an element. */
    const double scale = size > 0 ? room / size * (1 - 0x1p-20) : LARGEST_SCALE;
    return (float)fmin(scale, LARGEST_SCALE);
}
