/* gaussian, the paper's scheme: shares = A [inputs, noise], with an orthogonal A, in double
 * precision and rounded once. With a redundant share A has one more column, for a vector of zeros,
 * which must come back as zeros.
 *
 * open is the case of one input, no noise and A = [1]. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "blind/float_kernels.h"
#include "blind/mixing.h"
#include "blind/scheme.h"

#define DRAWS 200

static size_t noise_count(const dk_policy *policy) {
    return policy->scheme == DK_SCHEME_GAUSSIAN ? policy->collusion : 0;
}

static size_t expected_per_item(const dk_conv *conv) {
    return (size_t)conv->window.out_h * (size_t)conv->window.out_w * DK_FLOAT_CHECKS;
}

/* For M > 1, some M shares of an unlucky matrix nearly cancel their noise. Such a one is redrawn.
 */
static dk_status draw_mixing(dk_blinder *blinder, dk_round *round, size_t size) {
    const dk_policy *policy = &round->layer->policy;
    double *scratch = dk_scratch_get(&blinder->sums, dk_mixing_scratch(size) * sizeof(double));
    if (!scratch ||
        !dk_reserve(&round->mixing, &round->mixing_capacity, size * size, sizeof(double)))
        return dk_fail_memory();
    if (policy->scheme == DK_SCHEME_OPEN) {
        round->mixing[0] = 1;
        return DK_OK;
    }
    for (int draw = 0; draw < DRAWS; draw++) {
        DK_TRY(dk_mixing_draw(blinder->noise, size, round->mixing));
        round->leakage =
            dk_mixing_gain(round->mixing, size, round->inputs, policy->collusion, scratch) /
            (policy->sigma * policy->sigma);
        /* --accept-leak alone is not enough: the run may still be described as private. */
        if (round->leakage <= DK_MOST_LEAKAGE ||
            (draw == DRAWS / 10 && dk_policy_leaks(policy, DK_MAX_SHARES)))
            return DK_OK;
    }
    return dk_fail(DK_ERR_PRIVACY,
                   "no mixing matrix keeps %zu colluding domains under %g nats an element at sigma "
                   "%g; raise --sigma or use --scheme exact",
                   policy->collusion, DK_MOST_LEAKAGE, policy->sigma);
}

static dk_status expect_results(dk_blinder *blinder, dk_round *round) {
    const dk_blind_layer *layer = round->layer;
    const size_t elements = dk_conv_inputs(&layer->conv);
    const size_t each = expected_per_item(&layer->conv);
    float *scaled = dk_scratch_get(&blinder->item, elements * sizeof(float));
    void *scratch =
        dk_scratch_get(&blinder->sums, dk_float_check_scratch_bytes(layer->float_check));
    if (!scaled || !scratch ||
        !dk_reserve(&round->expected, &round->expected_capacity, round->inputs * each,
                    sizeof(float)))
        return dk_fail_memory();
    for (size_t i = 0; i < round->inputs; i++) {
        const float scale = round->scales[i];
        const float *values = round->clear[i].values;
        if (scale == 0)
            memset(scaled, 0, elements * sizeof *scaled);
        for (size_t j = 0; scale != 0 && j < elements; j++)
            scaled[j] = values[j] * scale;
        dk_float_check_expect(layer->float_check, scaled, scratch, round->expected + i * each);
    }
    return DK_OK;
}

dk_status dk_float_blind(dk_blinder *blinder, dk_round *round) {
    const dk_blind_layer *layer = round->layer;
    const dk_policy *policy = &layer->policy;
    const size_t size = dk_policy_shares(policy, round->inputs);
    const size_t noises = noise_count(policy);
    const size_t length = dk_input_row(&layer->conv);
    DK_TRY(draw_mixing(blinder, round, size));
    double *noise = dk_scratch_get(&blinder->rows, noises * length * sizeof(double));
    if (!noise)
        return dk_fail_memory();
    dk_mix mix = {.length = length,
                  .input_count = round->inputs,
                  .noises = noise,
                  .noise_count = noises,
                  .factors = round->mixing,
                  .down = size,
                  .across = 1,
                  .output_count = size};
    for (size_t at = 0; at < dk_conv_inputs(&layer->conv); at += length) {
        for (size_t i = 0; i < round->inputs; i++) {
            mix.inputs[i] = round->clear[i].values + at;
            mix.scales[i] = round->scales[i];
        }
        for (size_t j = 0; j < size; j++)
            mix.outputs[j] = (float *)round->shares[j].request + at;
        DK_TRY(dk_noise_normal(blinder->noise, policy->mu, policy->sigma, noise, noises * length));
        DK_SIMD_PICK(dk_float_kernels)->mix(&mix);
    }
    return policy->verify == DK_VERIFY_FREIVALDS ? expect_results(blinder, round) : DK_OK;
}

/* Row `y` of each input, and with a redundant share that of all the other columns too. The inverse
 * of an orthogonal matrix is its transpose. */
static void unmix(const dk_round *round, int y, float *rows) {
    const dk_blind_layer *layer = round->layer;
    const size_t size = dk_policy_shares(&layer->policy, round->inputs);
    dk_mix mix; /* too large to zero for every row */
    mix.length = dk_output_row(&layer->conv);
    mix.input_count = size;
    mix.noise_count = 0;
    mix.factors = round->mixing;
    mix.down = 1;
    mix.across = size;
    mix.output_count = layer->policy.verify == DK_VERIFY_REDUNDANCY ? size : round->inputs;
    for (size_t j = 0; j < size; j++) {
        mix.inputs[j] = (const float *)round->shares[j].reply + (size_t)y * mix.length;
        mix.scales[j] = 1;
        mix.outputs[j] = rows + j * mix.length;
    }
    DK_SIMD_PICK(dk_float_kernels)->mix(&mix);
}

static bool all_within(const float *row, size_t length, double tolerance) {
    bool within = true;
    for (size_t i = 0; i < length; i++)
        within &= fabsf(row[i]) <= tolerance;
    return within;
}

dk_status dk_float_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                           bool *passed) {
    const dk_blind_layer *layer = round->layer;
    const dk_float_check *check = layer->float_check;
    const dk_verify verify = layer->policy.verify;
    const size_t size = dk_policy_shares(&layer->policy, round->inputs);
    const size_t length = dk_output_row(&layer->conv);
    const size_t checks = (size_t)layer->conv.window.out_w * DK_FLOAT_CHECKS;
    float *rows = dk_scratch_get(&blinder->rows, size * length * sizeof(float));
    void *scratch = dk_scratch_get(&blinder->sums, dk_float_check_scratch_bytes(check));
    if (!rows || !scratch)
        return dk_fail_memory();

    dk_residuals residuals[DK_MAX_SHARES] = {0};
    bool good = true;
    for (int y = 0; y < layer->conv.window.out_h; y++) {
        unmix(round, y, rows);
        for (size_t i = 0; i < round->inputs; i++) {
            const float *row = rows + i * length;
            if (verify == DK_VERIFY_FREIVALDS)
                dk_float_check_row(
                    check, row, round->expected + i * expected_per_item(&layer->conv) + y * checks,
                    scratch, &residuals[i]);
            dk_round_deliver(round, i, y, row, take, user);
        }
        if (verify == DK_VERIFY_REDUNDANCY)
            good &= all_within(rows + (size - 1) * length, length,
                               dk_float_check_tolerance(check).element);
    }
    for (size_t i = 0; i < round->inputs; i++)
        good &= dk_float_check_passes(check, residuals[i]);
    *passed = good;
    return DK_OK;
}
