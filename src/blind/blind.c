#include "blind/blind.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "blind/rounding.h"
#include "blind/scheme.h"

static size_t inputs_per_round(const dk_policy *policy) {
    return dk_policy_mixes(policy) ? policy->k : 1;
}

dk_status dk_blind_layer_init(dk_blind_layer *layer, const dk_policy *policy, const dk_conv *conv,
                              const float *weights, dk_noise *noise, dk_vault *vault,
                              void *worker_weights) {
    *layer = (dk_blind_layer){.policy = *policy,
                              .conv = *conv,
                              .numbers = dk_policy_numbers(policy),
                              .unscale = dk_alloc((size_t)conv->out_c, sizeof(float))};
    if (!layer->unscale)
        return dk_fail_memory();
    dk_scale_weights(conv, layer->numbers, weights, worker_weights, layer->unscale);
    if (layer->numbers == DK_NUMBERS_FLOAT)
        return dk_float_check_new(policy, conv, worker_weights, noise, &layer->float_check);
    if (policy->verify == DK_VERIFY_FREIVALDS)
        DK_TRY(dk_freivalds_new(conv, worker_weights, inputs_per_round(policy), noise,
                                &layer->freivalds));
    if (policy->hidden_weights)
        DK_TRY(dk_secret_key_draw(&layer->weight_key));
    if (policy->scheme == DK_SCHEME_SLALOM)
        DK_TRY(dk_pads_new(conv, worker_weights, vault, &layer->pads));
    return DK_OK;
}

void dk_blind_layer_release(dk_blind_layer *layer) {
    free(layer->unscale);
    dk_freivalds_free(layer->freivalds);
    dk_float_check_free(layer->float_check);
    dk_pads_free(layer->pads);
    explicit_bzero(layer, sizeof *layer);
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
    const dk_scratch all[] = {blinder->rows, blinder->masks, blinder->sums, blinder->item};
    for (size_t i = 0; i < DK_COUNT(all); i++)
        dk_free_secret(all[i].memory, all[i].bytes);
    free(blinder);
}

dk_noise *dk_blinder_noise(dk_blinder *blinder) {
    return blinder->noise;
}

void *dk_scratch_get(dk_scratch *scratch, size_t bytes) {
    bytes += DK_CHECK_BLOCK * sizeof(uint32_t);
    if (bytes > scratch->bytes) {
        dk_free_secret(scratch->memory, scratch->bytes);
        scratch->memory = dk_alloc(1, bytes);
        scratch->bytes = scratch->memory ? bytes : 0;
        if (scratch->memory)
            memset(scratch->memory, 0, bytes);
    }
    return scratch->memory;
}

dk_status dk_blind(dk_blinder *blinder, dk_round *round) {
    DK_IN_PHASE(DK_PHASE_BLINDING);
    const dk_blind_layer *layer = round->layer;
    if (round->inputs == 0 || round->inputs > inputs_per_round(&layer->policy))
        return dk_fail(DK_ERR_USAGE, "a virtual batch cannot have %zu inputs", round->inputs);
    for (size_t i = 0; i < round->inputs; i++)
        round->scales[i] = dk_item_scale(&layer->conv, layer->numbers, round->clear[i].extent);
    round->leakage = 0;
    if (layer->policy.hidden_weights)
        return dk_hidden_blind(blinder, round);
    return layer->numbers == DK_NUMBERS_MODULAR ? dk_modular_blind(blinder, round)
                                                : dk_float_blind(blinder, round);
}

dk_status dk_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                     bool *passed) {
    DK_IN_PHASE(DK_PHASE_UNBLINDING);
    *passed = false;
    if (round->layer->policy.hidden_weights)
        return dk_hidden_unblind(blinder, round, take, user, passed);
    return round->layer->numbers == DK_NUMBERS_MODULAR
               ? dk_modular_unblind(blinder, round, take, user, passed)
               : dk_float_unblind(blinder, round, take, user, passed);
}

void dk_round_deliver(const dk_round *round, size_t index, int y, const void *values,
                      dk_result_fn *take, void *user) {
    DK_IN_PHASE(DK_PHASE_NON_LINEAR);
    const float scale = round->scales[index];
    take(user, &(dk_result_row){&round->clear[index], y, values, scale > 0 ? 1 / scale : NAN});
}

void dk_round_end(dk_round *round) {
    if (round->layer && round->layer->pads)
        dk_pads_spend(round->layer->pads, &round->pad);
    explicit_bzero(round->scales, round->inputs * sizeof *round->scales);
    explicit_bzero(&round->checksum, sizeof round->checksum);
    round->layer = NULL;
}

void dk_round_release(dk_round *round) {
    dk_round_end(round);
    dk_free_secret(round->mixing, round->mixing_capacity * sizeof *round->mixing);
    dk_free_secret(round->expected, round->expected_capacity * sizeof *round->expected);
    *round = (dk_round){0};
}
