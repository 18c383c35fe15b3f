#include "scheme/rounding.h"

#include <float.h>
#include <math.h>

#include "base/memory.h"

/* Both a scale and its inverse must be ordinary floats. */
#define LARGEST_SCALE 0x1p126
#define SIDE_BLOCK 1024

/* Half of a usual row's energy is on each side, so its bound gains a factor of the root of 2.
 * Weights and inputs share that evenly. */
#define ONE_SIDED_SHARE 0.8409

static bool is_one_sided(const dk_policy *policy) {
    return policy->nonnegative && policy->scheme->input_noise > 0;
}

static double bounded_weight_norm(const dk_policy *policy) {
    return policy->scheme->weight_norm * (is_one_sided(policy) ? ONE_SIDED_SHARE : 1);
}

/* The most that a whole row's norm can be. */
static double whole_weight_norm(const dk_policy *policy) {
    return bounded_weight_norm(policy) * (is_one_sided(policy) ? M_SQRT2 : 1);
}

static double patch_norm(const dk_policy *policy) {
    return floor((DK_MODULUS - 1) / 2.0 / bounded_weight_norm(policy));
}

/* The larger of the energies of a row's positive and of its negative weights. */
static double larger_side(const float *row, size_t terms) {
    const dk_blind_kernels *kernels = dk_blind_kernels_pick();
    double sides[2] = {0};
    float positive[SIDE_BLOCK], negative[SIDE_BLOCK];
    for (size_t at = 0; at < terms; at += SIDE_BLOCK) {
        const size_t count = DK_MIN(terms - at, SIDE_BLOCK);
        kernels->split_signs(row + at, positive, negative, count);
        sides[0] += kernels->sum_squares(positive, count);
        sides[1] += kernels->sum_squares(negative, count);
    }
    return fmax(sides[0], sides[1]);
}

/* Rounding moves each of `terms` numbers by at most a half. */
static double room_after_rounding(double norm, size_t terms) {
    return norm - 0.5 * sqrt((double)terms);
}

static void scale_row(const dk_policy *policy, const float *row, size_t terms, size_t o,
                      dk_scaled_weights scaled) {
    const dk_blind_kernels *kernels = dk_blind_kernels_pick();
    const bool modular = policy->scheme->numbers == DK_NUMBERS_MODULAR;
    const double target = modular ? room_after_rounding(bounded_weight_norm(policy), terms) : 1;
    const double norm =
        sqrt(is_one_sided(policy) ? larger_side(row, terms) : kernels->sum_squares(row, terms));
    const double scale = norm > 0 && target > 0 ? target / norm : 0;
    int64_t sum = 0;
    if (modular)
        sum = kernels->round_weights(row, scale, (int16_t *)scaled.weights + o * terms, terms);
    for (size_t i = 0; !modular && i < terms; i++)
        ((float *)scaled.weights)[o * terms + i] = (float)(row[i] * scale);
    /* A factor of 0 would tell the forecast that the row is exact. */
    if (scaled.unscale)
        scaled.unscale[o] = norm > 0 ? fmaxf((float)(norm / fmax(target, 1)), FLT_TRUE_MIN) : 0;
    if (scaled.sums)
        scaled.sums[o] = (float)sum;
}

dk_status dk_scale_weights(const dk_policy *policy, const dk_conv *conv, const float *balance,
                           const float *weights, dk_scaled_weights scaled) {
    const size_t terms = dk_conv_terms(conv), group_in = (size_t)(conv->in_c / conv->groups);
    const size_t group_out = (size_t)(conv->out_c / conv->groups);
    DK_AUTO_FREE float *factors = balance ? dk_alloc(2 * terms, sizeof *factors) : NULL;
    if (balance && !factors)
        return dk_fail_memory();
    for (size_t o = 0; o < (size_t)conv->out_c; o++) {
        const float *row = weights + o * terms;
        for (size_t i = 0; balance && o % group_out == 0 && i < terms; i++)
            factors[i] = 1 / balance[o / group_out * group_in + i % group_in];
        if (balance) {
            float *divided = factors + terms;
            for (size_t i = 0; i < terms; i++)
                divided[i] = row[i] * factors[i];
            row = divided;
        }
        scale_row(policy, row, terms, o, scaled);
    }
    return DK_OK;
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

float dk_item_scale(const dk_policy *policy, const dk_conv *conv, dk_extent extent) {
    const dk_scheme *scheme = policy->scheme;
    if (isnan(extent.pixel_energy) || isinf(extent.largest))
        return 0;
    double room = 1;
    double size = extent.largest;
    if (scheme->numbers == DK_NUMBERS_MODULAR) {
        /* Noise has both signs, so it meets the whole row. */
        const double noise =
            scheme->largest_input_noise * whole_weight_norm(policy) / bounded_weight_norm(policy);
        room = room_after_rounding(patch_norm(policy), dk_conv_terms(conv)) -
               noise * sqrt((double)dk_conv_terms(conv));
        size = patch_norm_bound(conv, extent);
    }
    /* The margin covers the float rounding of the scale and of its product with an element. */
    const double scale = size > 0 ? room / size * (1 - 0x1p-20) : LARGEST_SCALE;
    return (float)fmin(scale, LARGEST_SCALE);
}

dk_rounded_patch dk_any_patch(const dk_policy *policy) {
    if (policy->scheme->numbers != DK_NUMBERS_MODULAR)
        return (dk_rounded_patch){0};
    return (dk_rounded_patch){pow(patch_norm(policy), 2), sqrt(1.0 / 12), 1.0 / 12};
}

double dk_error_variance(const dk_policy *policy, dk_rounded_patch patch) {
    const dk_scheme *scheme = policy->scheme;
    /* A float share keeps 24 bits of its noise. */
    if (scheme->numbers != DK_NUMBERS_MODULAR)
        return dk_policy_is_noisy(policy) ? pow(0x1p-24 * hypot(policy->sigma, policy->mu), 2) / 3
                                          : 0;
    const double noise = scheme->input_noise * scheme->input_noise;
    return (noise + patch.variance) * pow(whole_weight_norm(policy), 2) + patch.energy / 12;
}
