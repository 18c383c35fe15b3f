#include "audit/tiles.h"

#include <string.h>

#include "base/memory.h"

static dk_status make_room(dk_untiler *untiler, const dk_conv *conv) {
    untiler->pooled = (dk_observation){.layout = dk_input_layout(conv, 1), .modular = true};
    untiler->secrets = dk_alloc(DK_POOLED_INPUTS * dk_conv_inputs(conv), sizeof(float));
    untiler->shares = dk_alloc(DK_POOLED_INPUTS * dk_conv_inputs(conv), sizeof(uint32_t));
    return untiler->secrets && untiler->shares ? dk_noise_new(&untiler->noise) : dk_fail_memory();
}

static dk_status pool_input(dk_untiler *untiler, const dk_round *round, size_t input,
                            size_t domain) {
    const dk_blind_layer *layer = round->layer;
    const size_t length = dk_conv_inputs(&layer->conv), channels = (size_t)layer->conv.in_c;
    const size_t sent = layer->items_per_input * dk_conv_inputs(&layer->sent);
    const uint32_t *tiles = (const uint32_t *)round->shares->request + input * sent;
    dk_observation *pooled = &untiler->pooled;
    const size_t slot = pooled->secret_count;
    uint32_t *share = untiler->shares + slot * length;
    /* A stride can skip pixels. Noise stands in for them, as the chance level assumes. */
    DK_TRY(dk_noise_residues(untiler->noise, share, length));
    for (size_t pixel = 0; pixel < sent / channels; pixel++) {
        const ptrdiff_t source = layer->policy.scheme->source_pixel(layer, pixel);
        if (source >= 0)
            memcpy(share + (size_t)source * channels, tiles + pixel * channels,
                   channels * sizeof *share);
    }
    pooled->secrets[slot] = memcpy(untiler->secrets + slot * length, round->clear[input].values,
                                   length * sizeof(float));
    pooled->shares[slot] = (dk_seen_share){.values = share, .domain = domain};
    pooled->secret_count = pooled->share_count = slot + 1;
    return DK_OK;
}

dk_status dk_untiler_add(dk_untiler *untiler, dk_audit *audit, const dk_round *round, size_t domain,
                         size_t first) {
    if (!untiler->noise)
        DK_TRY(make_room(untiler, &round->layer->conv));
    for (size_t i = 0; i < round->inputs && first + i < DK_AUDIT_MOST_SECRETS; i++) {
        const size_t waiting = untiler->pooled.secret_count;
        /* A retry goes back to earlier inputs. */
        if (waiting == DK_POOLED_INPUTS || untiler->first + waiting != first + i) {
            DK_TRY(dk_untiler_flush(untiler, audit));
            untiler->first = first + i;
        }
        DK_TRY(pool_input(untiler, round, i, domain));
    }
    return DK_OK;
}

dk_status dk_untiler_flush(dk_untiler *untiler, dk_audit *audit) {
    if (untiler->pooled.secret_count)
        DK_TRY(dk_audit_expose(audit, &untiler->pooled, untiler->first));
    untiler->pooled.secret_count = untiler->pooled.share_count = 0;
    return DK_OK;
}

void dk_untiler_release(dk_untiler *untiler) {
    dk_free_secret(untiler->secrets,
                   DK_POOLED_INPUTS * dk_layout_elements(&untiler->pooled.layout) * sizeof(float));
    free(untiler->shares);
    dk_noise_free(untiler->noise);
}
