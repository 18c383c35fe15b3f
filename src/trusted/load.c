/* Gives workers the weights of offloaded layers, or their shares of them. */
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "blind/rounding.h"
#include "trusted/exchange.h"

/* The forms of one layer's weights, each made on first need. */
typedef struct cargo {
    void *scaled;
    uint32_t *share;
} cargo;

static dk_status read_weights(const dk_offloaded *layer, const float **weights, float **copy) {
    *weights = layer->weights;
    return *weights ? DK_OK
                    : dk_linear_weights(layer->node, layer->first_row,
                                        (size_t)layer->offer.conv.out_c, weights, copy);
}

dk_status dk_offloaded_scale(const dk_offloaded *layer, void **scaled) {
    const dk_blind_layer *blind = &layer->blind;
    const float *weights = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(read_weights(layer, &weights, &copy));
    *scaled = dk_alloc(1, dk_conv_weight_bytes(&blind->conv, blind->numbers));
    if (!*scaled)
        return dk_fail_memory();
    dk_scale_weights(&blind->conv, blind->numbers, weights, *scaled, NULL);
    return DK_OK;
}

static dk_status pack(dk_offloader *offloader, const dk_offloaded *layer, const dk_seat *seat,
                      cargo *load, const void **weights) {
    const dk_blind_layer *blind = &layer->blind;
    if (!load->scaled)
        DK_TRY(dk_offloaded_scale(layer, &load->scaled));
    if (!blind->policy.hidden_weights) {
        *weights = load->scaled;
        return DK_OK;
    }
    if (!load->share)
        load->share = dk_alloc(dk_conv_weights(&blind->conv), sizeof *load->share);
    *weights = load->share;
    return load->share ? dk_share_weights(offloader->blinder, blind, load->scaled,
                                          offloader->route.k, seat->domain, load->share)
                       : dk_fail_memory();
}

static dk_status begin_load(dk_offloader *offloader, const dk_offloaded *layer, const dk_seat *seat,
                            cargo *load, bool *begun) {
    const dk_patience patience = dk_pool_patience(offloader->pool);
    dk_layer_offer offer = layer->offer;
    const void *weights = NULL;
    if (layer->blind.policy.hidden_weights)
        offer.digest[0] ^= (uint8_t)offloader->route.k;
    if (layer->blind.policy.hidden_weights && seat->remote) {
        DK_TRY(pack(offloader, layer, seat, load, &weights));
        DK_TRY(dk_layer_digest(&offer, weights));
    }
    bool cached = false;
    DK_TRY(dk_link_offer(seat->link, &offer, patience, &cached));
    if (cached)
        return DK_OK;
    if (!weights)
        DK_TRY(pack(offloader, layer, seat, load, &weights));
    offloader->traffic.weight_bytes_sent += dk_conv_weight_bytes(&offer.conv, offer.numbers);
    DK_TRY(dk_link_begin_upload(seat->link, weights, patience));
    *begun = true;
    return DK_OK;
}

/* Drops a worker that failed. Returns only a failure of our own. */
static dk_status settle(dk_offloader *offloader, const dk_offloaded *layer, const dk_seat *seat,
                        dk_status status, bool *whole) {
    *whole &= status == DK_OK;
    if (status != DK_ERR_WORKER)
        return status;
    dk_pool_drop(offloader->pool, seat, DK_FAULT_LOST, layer->name, dk_last_error());
    return DK_OK;
}

/* Clears `whole` if a worker had to be dropped. */
static dk_status load_on_route(dk_offloader *offloader, const dk_offloaded *layer, cargo *load,
                               bool *whole) {
    const dk_route *route = &offloader->route;
    const dk_binding wanted = {layer->edition, layer->blind.policy.hidden_weights ? route->k : 0};
    dk_binding *bound = &offloader->bound[layer->offer.handle];
    const bool current = bound->edition == wanted.edition && bound->k == wanted.k;
    *bound = (dk_binding){0};
    bool begun[DK_MAX_WORKERS];
    size_t asked = 0;
    dk_status status = DK_OK;
    for (; status == DK_OK && asked < dk_seat_count(route); asked++) {
        const dk_seat *seat = &route->seats[asked];
        begun[asked] = false;
        if (!current || !dk_link_has_layer(seat->link, layer->offer.handle))
            status = settle(offloader, layer, seat,
                            begin_load(offloader, layer, seat, load, &begun[asked]), whole);
    }
    /* Even after a failure, lest a link be left with an answer on its way. */
    for (size_t i = 0; i < asked; i++) {
        const dk_seat *seat = &route->seats[i];
        const dk_status ended =
            begun[i] ? dk_link_end_upload(seat->link, dk_pool_patience(offloader->pool)) : DK_OK;
        const dk_status ours = settle(offloader, layer, seat, ended, whole);
        status = status == DK_OK ? ours : status;
    }
    DK_TRY(status);
    *bound = wanted;
    return DK_OK;
}

/* Takes `load` over. */
static dk_status route_with(dk_offloader *offloader, const dk_offloaded *layer, cargo load) {
    dk_status status = dk_reserve(&offloader->bound, &offloader->bound_capacity,
                                  (size_t)layer->offer.handle + 1, sizeof(dk_binding))
                           ? DK_OK
                           : dk_fail_memory();
    for (bool whole = false; status == DK_OK && !whole;) {
        whole = true;
        status = dk_pool_route(offloader->pool, offloader->lane, &offloader->route);
        if (status == DK_OK)
            status = load_on_route(offloader, layer, &load, &whole);
    }
    free(load.scaled);
    free(load.share);
    return status;
}

dk_status dk_route_loaded(dk_offloader *offloader, const dk_offloaded *layer) {
    return route_with(offloader, layer, (cargo){0});
}

static dk_status prepare(dk_offloaded *layer, dk_offloader *offloader, const dk_policy *policy,
                         dk_vault *vault, void *scaled) {
    dk_noise *noise = dk_blinder_noise(offloader->blinder);
    dk_layer_offer *offer = &layer->offer;
    const float *weights = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(read_weights(layer, &weights, &copy));
    DK_TRY(dk_blind_layer_init(&layer->blind, policy, &offer->conv, weights, noise, vault, scaled));
    /* A hash of hidden weights would let a worker test guesses. */
    return dk_pool_has_remote(offloader->pool) && !policy->hidden_weights
               ? dk_layer_digest(offer, scaled)
               : dk_noise_bytes(noise, offer->digest, sizeof offer->digest);
}

dk_status dk_offloaded_init(dk_offloaded *layer, dk_offloader *offloader, const dk_policy *policy,
                            uint32_t handle, const dk_conv *conv, dk_vault *vault) {
    DK_IN_PHASE(DK_PHASE_WEIGHTS);
    dk_offloaded_release(layer);
    layer->edition++;
    layer->offer = (dk_layer_offer){handle, *conv, dk_policy_weight_numbers(policy), {0}};
    void *scaled = dk_alloc(1, dk_conv_weight_bytes(conv, dk_policy_numbers(policy)));
    const dk_status status =
        scaled ? prepare(layer, offloader, policy, vault, scaled) : dk_fail_memory();
    if (status == DK_OK)
        return route_with(offloader, layer, (cargo){.scaled = scaled});
    free(scaled);
    return status;
}

void dk_offloaded_release(dk_offloaded *layer) {
    dk_blind_layer_release(&layer->blind);
}
