/* slalom, after Tramer and Boneh: a share is the input plus a one-time pad, whose product the
 * trusted side computed beforehand. */
#include "base/text.h"
#include "scheme/masks.h"
#include "scheme/rounding.h"
#include "scheme/schemes.h"
#include "scheme/slalom/pads.h"

static void describe(const dk_policy *policy, char *text, size_t capacity) {
    (void)policy;
    dk_text_append(text, capacity, "workers learn only shapes and weights, even if all collude");
}

static dk_status validate(const dk_policy *policy) {
    if (policy->training)
        return dk_fail(DK_ERR_USAGE, "--scheme slalom cannot train, since its pads need fixed "
                                     "weights; use --scheme exact or trusted");
    return DK_OK;
}

static dk_layer_cost cost(const dk_policy *policy, const dk_conv *conv, size_t items) {
    dk_layer_cost cost = dk_masks_cost(policy, conv, items);
    cost.held_bytes += dk_conv_weights(conv) * sizeof(float);
    cost.scratch_bytes += (dk_conv_inputs(conv) + dk_conv_outputs(conv)) * sizeof(uint32_t);
    return cost;
}

static dk_status open_vault(const dk_scheme_setup *setup, void **shared) {
    dk_vault *vault = NULL;
    DK_TRY(dk_vault_open(setup->scratch, &vault));
    *shared = vault;
    return DK_OK;
}

static void close_vault(void *shared) {
    dk_vault_close(shared);
}

static dk_status prepare(dk_blind_layer *layer, const void *weights, dk_noise *noise) {
    DK_TRY(dk_masks_prepare(layer, weights, noise));
    dk_pads *pads = NULL;
    DK_TRY(dk_pads_new(&layer->conv, weights, layer->shared, &pads));
    layer->state = pads;
    return DK_OK;
}

static void release(dk_blind_layer *layer) {
    dk_pads_free(layer->state);
}

static dk_status blind(dk_blinder *blinder, dk_round *round) {
    dk_pad *pad = dk_round_secrets(round, sizeof *pad);
    if (!pad)
        return dk_fail_memory();
    dk_pads_spend(round->layer->state, pad);
    DK_TRY(dk_pads_take(round->layer->state, pad));
    DK_TRY(dk_noise_replay(blinder->pad_noise, &pad->key));
    return dk_masks_blind(blinder, round, blinder->pad_noise);
}

static dk_status unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                         bool *passed) {
    const dk_blind_layer *layer = round->layer;
    uint32_t *product =
        dk_scratch_get(&blinder->item, dk_conv_outputs(&layer->conv) * sizeof *product);
    if (!product)
        return dk_fail_memory();
    DK_TRY(dk_pads_read_product(layer->state, round->secrets.memory, product));
    return dk_masks_unblind(blinder, round, product, take, user, passed);
}

static void end_round(dk_round *round) {
    if (round->secrets.memory)
        dk_pads_spend(round->layer->state, round->secrets.memory);
}

static dk_status stock(const dk_blind_layer *layer, size_t items) {
    return dk_pads_stock(layer->state, items);
}

static double stocking_seconds(const dk_blind_layer *layer) {
    return dk_pads_seconds(layer->state);
}

static json_t *report(const dk_policy *policy, const dk_run_figures *figures) {
    (void)policy;
    const double late = figures->stocking_cpu_while_running;
    return json_pack("{sf sf sf}", "preparation_cpu_seconds", figures->stocking_cpu + late,
                     "preparation_while_running_cpu_seconds", late, "online_cpu_seconds",
                     figures->running_cpu - late);
}

const dk_scheme dk_scheme_slalom = {
    .name = "slalom",
    .id = 2,
    .strength = 3,
    .masking = DK_MASKING_UNIFORM,
    .shares = dk_one_share_each,
    .is_private = dk_always_private,
    .describe = describe,
    .validate = validate,
    .numbers = DK_NUMBERS_MODULAR,
    .weight_norm = DK_WEIGHT_NORM,
    .cost = cost,
    .open = open_vault,
    .close = close_vault,
    .prepare = prepare,
    .release = release,
    .blind = blind,
    .unblind = unblind,
    .end_round = end_round,
    .stock = stock,
    .stocking_seconds = stocking_seconds,
    .report = report,
};
