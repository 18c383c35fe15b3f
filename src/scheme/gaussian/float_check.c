#include "scheme/gaussian/float_check.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/direct.h"

#define ROUNDOFF 0x1p-24
/* How many standard deviations of rounding error pass. */
#define DEVIATIONS 14

struct dk_float_check {
    dk_conv conv;
    dk_direct *on_inputs, *on_outputs;
    size_t direct_scratch;
    dk_tolerance tolerance;
    double root_mean_square; /* the tolerance over a whole item */
};

/* A partial sum of output o is at most about sigma + (signal + offset) * l1, where l1 is the L1
 * norm of its weights. Each of the terms + 2 roundings errs by at most ROUNDOFF times that.
 *
 * Noise makes those errors independent and roughly uniform, so they grow with the square root of
 * the sum's length, and unmixing does not raise them. This is a model, not a proof. Without enough
 * noise they get the worst case, since a flat image can line them up. Secret factors of up to 2
 * then combine the channels of a pixel.
 *
 * For normal weights and K = 4, this change of every output passes:
 *
 *                                     sigma 3e4   sigma 1e3   no noise
 *   7x7, 3 to 64 channels, 112x112    0.02        0.001       0.001
 *   3x3, 64 channels, 56x56           0.04        0.003       0.008
 *   3x3, 512 channels, 7x7            0.3         0.07        0.5
 */
static void derive_tolerances(dk_float_check *check, const dk_policy *policy,
                              const float *weights) {
    const dk_conv *conv = &check->conv;
    const size_t terms = dk_conv_terms(conv);
    const bool noisy = dk_policy_is_noisy(policy);
    const double sigma = noisy ? policy->sigma : 0;
    const double offset = noisy ? fabs(policy->mu) * sqrt((double)policy->collusion) : 0;
    const double signal = noisy ? sqrt((double)policy->k) : 1;
    const bool dithered = sigma >= 16 * (signal + ROUNDOFF * (double)terms * offset);
    const double random_walk = ROUNDOFF * sqrt(((double)terms + 2) / 3);
    const double worst_case = dithered ? 0 : ROUNDOFF * ((double)terms + 2) * (signal + offset);
    /* The check's own sums over the channels; draw_challenges adds its sum over a patch. */
    const double own = ROUNDOFF * (conv->out_c + 4.0);

    double variance = 0;
    double drift = 0;
    for (size_t o = 0; o < (size_t)conv->out_c; o++) {
        double l1 = 0;
        for (size_t i = 0; i < terms; i++)
            l1 += fabsf(weights[o * terms + i]);
        const double deviation = random_walk * (sigma + (signal + offset) * l1);
        check->tolerance.element =
            fmax(check->tolerance.element, DEVIATIONS * deviation + worst_case * l1);
        variance += 4 * deviation * deviation;
        drift += 2 * (worst_case + own) * l1;
    }
    const double pixels = (double)conv->window.out_h * conv->window.out_w;
    check->tolerance.pixel = DEVIATIONS * sqrt(variance) + drift;
    check->root_mean_square = (1 + DEVIATIONS / sqrt(pixels)) * sqrt(variance) + drift;
}

static void allow_for_filters(dk_float_check *check, const float *filters, size_t terms) {
    double largest = 0;
    for (size_t r = 0; r < DK_FLOAT_CHECKS; r++) {
        double l1 = 0;
        for (size_t i = 0; i < terms; i++)
            l1 += fabsf(filters[r * terms + i]);
        largest = fmax(largest, l1);
    }
    check->tolerance.pixel += ROUNDOFF * (double)terms * largest;
    check->root_mean_square += ROUNDOFF * (double)terms * largest;
}

static dk_status draw_challenges(dk_float_check *check, const float *weights, dk_noise *noise) {
    const dk_conv *conv = &check->conv;
    const size_t group_in = (size_t)(conv->in_c / conv->groups);
    const size_t group_out = (size_t)(conv->out_c / conv->groups);
    const size_t taps = dk_conv_terms(conv) / group_in;
    const dk_conv on_inputs = {conv->window, conv->in_c, DK_FLOAT_CHECKS, 1};
    dk_conv on_outputs = dk_conv_dense(conv->out_c, DK_FLOAT_CHECKS);
    on_outputs.window.in_w = on_outputs.window.out_w = conv->window.out_w;

    DK_AUTO_FREE float *factors = dk_alloc(dk_conv_weights(&on_outputs), sizeof(float));
    DK_AUTO_FREE float *filters = dk_alloc(dk_conv_weights(&on_inputs), sizeof(float));
    if (!factors || !filters)
        return dk_fail_memory();
    memset(filters, 0, dk_conv_weights(&on_inputs) * sizeof(float));
    for (size_t o = 0; o < (size_t)conv->out_c; o++) {
        double uniform[DK_FLOAT_CHECKS];
        DK_TRY(dk_noise_uniform(noise, uniform, DK_FLOAT_CHECKS));
        for (size_t r = 0; r < DK_FLOAT_CHECKS; r++) {
            const double centred = 2 * uniform[r] - 1;
            const float factor = (float)(centred + copysign(1, centred));
            factors[r * (size_t)conv->out_c + o] = factor;
            for (size_t tap = 0; tap < taps; tap++) {
                const float *row = weights + (o * taps + tap) * group_in;
                float *sums = filters + (r * taps + tap) * conv->in_c + o / group_out * group_in;
                for (size_t c = 0; c < group_in; c++)
                    sums[c] += factor * row[c];
            }
        }
    }
    allow_for_filters(check, filters, dk_conv_terms(&on_inputs));
    check->direct_scratch =
        DK_MAX(dk_direct_scratch_bytes(&on_inputs), dk_direct_scratch_bytes(&on_outputs));
    DK_TRY(dk_direct_new(&on_inputs, filters, &check->on_inputs));
    return dk_direct_new(&on_outputs, factors, &check->on_outputs);
}

dk_status dk_float_check_new(const dk_policy *policy, const dk_conv *conv, const float *weights,
                             dk_noise *noise, dk_float_check **check) {
    dk_float_check *made = *check = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->conv = *conv;
    derive_tolerances(made, policy, weights);
    const dk_status status =
        policy->verify == DK_VERIFY_FREIVALDS ? draw_challenges(made, weights, noise) : DK_OK;
    if (status != DK_OK) {
        dk_float_check_free(made);
        *check = NULL;
    }
    return status;
}

void dk_float_check_free(dk_float_check *check) {
    if (!check)
        return;
    dk_direct_free(check->on_inputs);
    dk_direct_free(check->on_outputs);
    free(check);
}

dk_tolerance dk_float_check_tolerance(const dk_float_check *check) {
    return check->tolerance;
}

size_t dk_float_check_scratch_bytes(const dk_float_check *check) {
    return check->direct_scratch +
           (size_t)check->conv.window.out_w * DK_FLOAT_CHECKS * sizeof(float);
}

void dk_float_check_expect(const dk_float_check *check, const float *item, void *scratch,
                           float *expected) {
    DK_IN_PHASE(DK_PHASE_CHECKING);
    dk_direct_run(check->on_inputs,
                  &(dk_band){item, 0, (size_t)check->conv.window.out_h, expected, NULL, scratch});
}

void dk_float_check_row(const dk_float_check *check, const float *row, const float *expected,
                        void *scratch, dk_residuals *residuals) {
    DK_IN_PHASE(DK_PHASE_CHECKING);
    float *found = (float *)((char *)scratch + check->direct_scratch);
    dk_direct_run(check->on_outputs, &(dk_band){row, 0, 1, found, NULL, scratch});
    for (size_t i = 0; i < (size_t)check->conv.window.out_w * DK_FLOAT_CHECKS; i++) {
        const double residual = fabs((double)found[i] - expected[i]);
        residuals->largest = DK_MAX(residuals->largest, residual);
        residuals->sum_squares += residual * residual;
    }
}

bool dk_float_check_passes(const dk_float_check *check, dk_residuals residuals) {
    const dk_window *w = &check->conv.window;
    const double count = (double)w->out_h * w->out_w * DK_FLOAT_CHECKS;
    /* A NaN stays in the sum, and fails the comparison. */
    return residuals.largest <= check->tolerance.pixel &&
           sqrt(residuals.sum_squares / count) <= check->root_mean_square;
}
