#include "scheme/gaussian/mix.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "scheme/gaussian/float_kernels.h"

#include "scheme/schemes.h"

static size_t noise_count(const dk_policy *policy) {
    return dk_policy_is_noisy(policy) ? policy->collusion : 0;
}

static size_t expected_per_item(const dk_conv *conv) {
    return (size_t)conv->window.out_h * (size_t)conv->window.out_w * DK_FLOAT_CHECKS;
}

dk_layer_cost dk_mix_cost(const dk_policy *policy, const dk_conv *conv, size_t items) {
    (void)items;
    dk_layer_cost cost = {.nanoseconds = dk_masking_nanoseconds(conv)};
    if (policy->verify == DK_VERIFY_FREIVALDS) {
        const size_t factors = dk_conv_terms(conv) * (size_t)conv->groups + (size_t)conv->out_c;
        cost.held_bytes = factors * DK_FLOAT_CHECKS * sizeof(float);
        cost.scratch_bytes = (dk_conv_inputs(conv) + dk_conv_outputs(conv)) * sizeof(float);
    }
    return cost;
}

dk_status dk_mix_prepare(dk_blind_layer *layer, const void *weights, dk_noise *noise) {
    return dk_float_check_new(&layer->policy, &layer->conv, weights, noise, &layer->float_check);
}

dk_status dk_mix_reserve(dk_round *round) {
    const size_t size = dk_round_shares(round);
    return dk_reserve(&round->mixing, &round->mixing_capacity, size * size, sizeof(double))
               ? DK_OK
               : dk_fail_memory();
}

/* Whole pixels of an input times the layer's balance, in `spare` if it has one. */
static const float *balanced(const dk_blind_layer *layer, const float *values, size_t count,
                             float *spare) {
    const size_t channels = (size_t)layer->conv.in_c;
    for (size_t at = 0; layer->balance && at < count; at += channels)
        for (size_t c = 0; c < channels; c++)
            spare[at + c] = values[at + c] * layer->balance[c];
    return layer->balance ? spare : values;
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
        const float *values = balanced(layer, round->clear[i].values, elements, scaled);
        if (scale == 0)
            memset(scaled, 0, elements * sizeof *scaled);
        for (size_t j = 0; scale != 0 && j < elements; j++)
            scaled[j] = values[j] * scale;
        dk_float_check_expect(layer->float_check, scaled, scratch, round->expected + i * each);
    }
    return DK_OK;
}

dk_status dk_mix_blind(dk_blinder *blinder, dk_round *round) {
    const dk_blind_layer *layer = round->layer;
    const dk_policy *policy = &layer->policy;
    const size_t size = dk_policy_shares(policy, round->inputs);
    const size_t noises = noise_count(policy);
    const size_t length = dk_input_row(&layer->conv);

    double *noise = dk_scratch_get(&blinder->rows, noises * length * sizeof(double));
    float *spare = dk_scratch_get(&blinder->masks, round->inputs * length * sizeof *spare);
    if (!noise || !spare)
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
            mix.inputs[i] =
                balanced(layer, round->clear[i].values + at, length, spare + i * length);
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

dk_status dk_mix_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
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
