#include "scheme/blind.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "scheme/blinder.h"
#include "scheme/rounding.h"

dk_status dk_blind_layer_init(dk_blind_layer *layer, const dk_policy *policy, const dk_conv *conv,
                              const float *balance, const float *weights, dk_noise *noise,
                              void *shared, void *worker_weights) {
    const dk_share_layout largest = dk_policy_layout(policy, conv, SIZE_MAX);
    *layer = (dk_blind_layer){.policy = *policy,
                              .conv = *conv,
                              .sent = largest.conv,
                              .most_inputs = largest.inputs,
                              .items_per_input = largest.items / DK_MAX(largest.inputs, 1),
                              .numbers = policy->scheme->numbers,
                              .shared = shared,
                              .balance = balance,
                              .unscale = dk_alloc((size_t)conv->out_c, sizeof(float)),
                              .weight_sums = dk_alloc((size_t)conv->out_c, sizeof(float))};
    if (!layer->unscale || !layer->weight_sums)
        return dk_fail_memory();
    DK_TRY(
        dk_scale_weights(policy, conv, balance, weights,
                         (dk_scaled_weights){worker_weights, layer->unscale, layer->weight_sums}));
    return policy->scheme->prepare(layer, worker_weights, noise);
}

void dk_blind_layer_release(dk_blind_layer *layer) {
    free(layer->unscale);
    free(layer->weight_sums);
    dk_freivalds_free(layer->freivalds);
    dk_float_check_free(layer->float_check);
    if (layer->state)
        layer->policy.scheme->release(layer);
    explicit_bzero(layer, sizeof *layer);
}

size_t dk_round_takes(const dk_blind_layer *layer, size_t k, size_t offered) {
    return DK_MIN(offered, layer->policy.scheme->mixes ? k : layer->most_inputs);
}

double dk_blind_layer_tolerance(const dk_blind_layer *layer) {
    if (!layer->float_check)
        return 0;
    const dk_tolerance allowed = dk_float_check_tolerance(layer->float_check);
    return layer->policy.verify == DK_VERIFY_FREIVALDS ? allowed.pixel : allowed.element;
}

dk_status dk_blinder_new(dk_blinder **blinder) {
    dk_blinder *made = *blinder = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->kernels = dk_blind_kernels_pick();
    made->passes = DK_SIMD_PICK(dk_pass_kernels);
    dk_status status = dk_noise_new(&made->noise);
    if (status == DK_OK)
        status = dk_noise_new(&made->pad_noise);
    if (status != DK_OK) {
        dk_blinder_free(made);
        *blinder = NULL;
    }
    return status;
}

void dk_blinder_free(dk_blinder *blinder) {
    if (!blinder)
        return;
    dk_noise_free(blinder->noise);
    dk_noise_free(blinder->pad_noise);
    dk_scratch_release(&blinder->rows);
    dk_scratch_release(&blinder->masks);
    dk_scratch_release(&blinder->sums);
    dk_scratch_release(&blinder->item);
    free(blinder);
}

dk_noise *dk_blinder_noise(dk_blinder *blinder) {
    return blinder->noise;
}

void *dk_round_secrets(dk_round *round, size_t bytes) {
    round->secret_bytes = DK_MAX(round->secret_bytes, bytes + DK_ALIGNMENT);
    return dk_scratch_get(&round->secrets, bytes);
}

dk_status dk_blind(dk_blinder *blinder, dk_round *round) {
    DK_IN_PHASE(DK_PHASE_BLINDING);
    const dk_blind_layer *layer = round->layer;
    if (round->inputs == 0 || round->inputs > dk_round_takes(layer, layer->policy.k, round->inputs))
        return dk_fail(DK_ERR_USAGE, "a virtual batch cannot have %zu inputs", round->inputs);
    if (!dk_reserve(&round->scales, &round->scale_capacity, round->inputs, sizeof(float)))
        return dk_fail_memory();
    for (size_t i = 0; i < round->inputs; i++)
        round->scales[i] = dk_item_scale(&layer->policy, &layer->conv, round->clear[i].extent);
    round->leakage = 0;
    return layer->policy.scheme->blind(blinder, round);
}

dk_status dk_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                     bool *passed) {
    DK_IN_PHASE(DK_PHASE_UNBLINDING);
    *passed = false;
    return round->layer->policy.scheme->unblind(blinder, round, take, user, passed);
}

void dk_round_deliver(const dk_round *round, size_t index, int y, const void *values,
                      dk_result_fn *take, void *user) {
    DK_IN_PHASE(DK_PHASE_NON_LINEAR);
    const float scale = round->scales[index];
    take(user,
         &(dk_result_row){&round->clear[index], y, values, scale > 0 ? 1 / scale : NAN, scale});
}

void dk_round_end(dk_round *round) {
    if (round->layer && round->layer->policy.scheme->end_round)
        round->layer->policy.scheme->end_round(round);
    if (round->secrets.memory)
        explicit_bzero(round->secrets.memory, DK_MIN(round->secret_bytes, round->secrets.bytes));
    round->secret_bytes = 0;
    if (round->scales)
        explicit_bzero(round->scales, round->scale_capacity * sizeof *round->scales);
    explicit_bzero(&round->checksum, sizeof round->checksum);
    round->layer = NULL;
}

void dk_round_release(dk_round *round) {
    dk_round_end(round);
    free(round->scales);
    dk_scratch_release(&round->secrets);
    dk_free_secret(round->mixing, round->mixing_capacity * sizeof *round->mixing);
    dk_free_secret(round->expected, round->expected_capacity * sizeof *round->expected);
    *round = (dk_round){0};
}
