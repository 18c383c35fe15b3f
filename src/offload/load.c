#include "offload/load.h"

#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "offload/exchange.h"
#include "scheme/rounding.h"

/* The forms of one layer's weights, each made on first need. */
typedef struct weight_forms {
    void *scaled;
    uint32_t *share;
} weight_forms;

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
    return dk_scale_weights(&blind->policy, &blind->conv, blind->balance, weights,
                            (dk_scaled_weights){.weights = *scaled});
}

static dk_status pack(dk_offloader *offloader, const dk_offloaded *layer,
                      const dk_endpoint *endpoint, weight_forms *load, const void **weights) {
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
                                          offloader->route.k, endpoint->domain, load->share)
                       : dk_fail_memory();
}

static dk_status begin_load(dk_offloader *offloader, const dk_offloaded *layer,
                            const dk_endpoint *endpoint, weight_forms *load, bool *begun) {
    const dk_timeout timeout = dk_pool_timeout(offloader->pool);
    dk_layer_offer offer = layer->offer;
    const void *weights = NULL;
    if (layer->blind.policy.hidden_weights)
        offer.digest[0] ^= (uint8_t)offloader->route.k;
    if (layer->blind.policy.hidden_weights && endpoint->remote) {
        DK_TRY(pack(offloader, layer, endpoint, load, &weights));
        DK_TRY(dk_layer_digest(&offer, weights));
    }
    bool cached = false;
    DK_TRY(dk_link_offer(endpoint->link, &offer, timeout, &cached));
    if (cached)
        return DK_OK;
    if (!weights)
        DK_TRY(pack(offloader, layer, endpoint, load, &weights));
    offloader->traffic.weight_bytes_sent += dk_conv_weight_bytes(&offer.conv, offer.numbers);
    DK_TRY(dk_link_begin_upload(endpoint->link, weights, timeout));
    *begun = true;
    return DK_OK;
}

/* Drops a worker that failed. Returns only a failure of our own. */
static dk_status settle(dk_offloader *offloader, const dk_offloaded *layer,
                        const dk_endpoint *endpoint, dk_status status, bool *whole) {
    *whole &= status == DK_OK;
    if (status != DK_ERR_WORKER)
        return status;
    dk_pool_drop(offloader->pool, endpoint, DK_FAULT_LOST, layer->name, dk_last_error());
    return DK_OK;
}

/* Clears `whole` if a worker had to be dropped. */
static dk_status load_on_route(dk_offloader *offloader, const dk_offloaded *layer,
                               weight_forms *load, bool *whole) {
    const dk_route *route = &offloader->route;
    const dk_binding wanted = {layer->version, layer->blind.policy.hidden_weights ? route->k : 0};
    dk_binding *bound = &offloader->bound[layer->offer.handle];
    const bool current = bound->version == wanted.version && bound->k == wanted.k;
    *bound = (dk_binding){0};
    bool begun[DK_MAX_WORKERS];
    size_t asked = 0;
    dk_status status = DK_OK;
    for (; status == DK_OK && asked < dk_endpoint_count(route); asked++) {
        const dk_endpoint *endpoint = &route->endpoints[asked];
        begun[asked] = false;
        if (!current || !dk_link_has_layer(endpoint->link, layer->offer.handle))
            status = settle(offloader, layer, endpoint,
                            begin_load(offloader, layer, endpoint, load, &begun[asked]), whole);
    }
    /* Even after a failure, lest a link be left with an answer on its way. */
    for (size_t i = 0; i < asked; i++) {
        const dk_endpoint *endpoint = &route->endpoints[i];
        const dk_status ended =
            begun[i] ? dk_link_end_upload(endpoint->link, dk_pool_timeout(offloader->pool)) : DK_OK;
        const dk_status ours = settle(offloader, layer, endpoint, ended, whole);
        status = status == DK_OK ? ours : status;
    }
    DK_TRY(status);
    *bound = wanted;
    return DK_OK;
}

/* Takes `load` over. */
static dk_status route_with(dk_offloader *offloader, const dk_offloaded *layer, weight_forms load) {
    dk_status status = dk_reserve(&offloader->bound, &offloader->bound_capacity,
                                  (size_t)layer->offer.handle + 1, sizeof(dk_binding))
                           ? DK_OK
                           : dk_fail_memory();
    for (bool whole = false; status == DK_OK && !whole;) {
        whole = true;
        status = dk_pool_route(offloader->pool, offloader->context, &offloader->route);
        if (status == DK_OK)
            status = load_on_route(offloader, layer, &load, &whole);
    }
    free(load.scaled);
    free(load.share);
    return status;
}

dk_status dk_route_loaded(dk_offloader *offloader, const dk_offloaded *layer) {
    return route_with(offloader, layer, (weight_forms){0});
}

static dk_status prepare(dk_offloaded *layer, dk_offloader *offloader, const dk_policy *policy,
                         void *shared, void *scaled) {
    dk_noise *noise = dk_blinder_noise(offloader->blinder);
    dk_layer_offer *offer = &layer->offer;
    const float *weights = NULL;
    DK_AUTO_FREE float *copy = NULL;
    DK_TRY(read_weights(layer, &weights, &copy));
    DK_TRY(dk_blind_layer_init(&layer->blind, policy, &offer->conv, layer->balance, weights, noise,
                               shared, scaled));
    offer->conv = layer->blind.sent;
    /* A hash of hidden weights would let a worker test guesses. */
    return dk_pool_has_remote(offloader->pool) && !policy->hidden_weights
               ? dk_layer_digest(offer, scaled)
               : dk_noise_bytes(noise, offer->digest, sizeof offer->digest);
}

/* One worker's turn at a layer's table. */
typedef struct table_request {
    dk_offloader *offloader;
    const dk_offloaded *layer;
    size_t endpoint;
    bool lost;
} table_request;

static dk_status ask_for_table(void *user, size_t items, bool *answered) {
    table_request *request = user;
    dk_offloader *offloader = request->offloader;
    const dk_offloaded *layer = request->layer;
    dk_exchange *exchange = offloader->exchange;
    memset(exchange->items_of, 0, sizeof exchange->items_of);
    exchange->items_of[request->endpoint] = items;
    const dk_call form = {.handle = layer->offer.handle, .numbers = layer->blind.numbers};
    DK_TRY(dk_exchange_address(offloader, &form, &layer->blind.sent));
    DK_TRY(dk_exchange_send(offloader, layer->name, answered));
    request->lost = !*answered;
    return DK_OK;
}

/* One worker computes the whole table, so a wrong one names it. */
static dk_status attempt_table(dk_offloader *offloader, void *user, bool wary,
                               dk_attempt_result *result) {
    (void)wary;
    const dk_offloaded *layer = user;
    DK_TRY(dk_route_loaded(offloader, layer));
    table_request request = {offloader, layer,
                             offloader->turn++ % dk_endpoint_count(&offloader->route), false};
    const dk_endpoint *endpoint = &offloader->route.endpoints[request.endpoint];
    const dk_table_source source = {dk_link_request(endpoint->link), dk_link_reply(endpoint->link),
                                    dk_link_room(offloader, &layer->blind), ask_for_table,
                                    &request};
    if (source.most_items == 0)
        return dk_fail(DK_ERR_SYSTEM, "a layer outgrew its links");
    bool right = false;
    DK_TRY(layer->blind.policy.scheme->fetch_table(&layer->blind, &source, &right));
    if (!right && !request.lost)
        dk_pool_drop(offloader->pool, endpoint, DK_FAULT_LIED, layer->name,
                     "its table failed the check");
    *result = right ? DK_ATTEMPT_PASSED : DK_ATTEMPT_FAULT;
    return DK_OK;
}

/* A table is part of the set-up, and not of a run's traffic. */
static dk_status fetch_table(dk_offloader *offloader, dk_offloaded *layer) {
    const dk_traffic before = offloader->traffic;
    const dk_status status = dk_exchange_persist(offloader, layer->name, attempt_table, layer);
    offloader->traffic.bytes_sent = before.bytes_sent;
    offloader->traffic.bytes_received = before.bytes_received;
    offloader->traffic.waiting_seconds = before.waiting_seconds;
    layer->blind.lacks_table = status != DK_OK;
    return status;
}

dk_status dk_offloaded_init(dk_offloaded *layer, dk_offloader *offloader, const dk_policy *policy,
                            uint32_t handle, const dk_conv *conv, void *shared) {
    DK_IN_PHASE(DK_PHASE_WEIGHTS);
    dk_offloaded_release(layer);
    layer->version++;
    layer->offer = (dk_layer_offer){handle, *conv, dk_policy_weight_numbers(policy), {0}};
    void *scaled = dk_alloc(1, dk_conv_weight_bytes(conv, policy->scheme->numbers));
    const dk_status status =
        scaled ? prepare(layer, offloader, policy, shared, scaled) : dk_fail_memory();
    if (status != DK_OK) {
        free(scaled);
        return status;
    }
    DK_TRY(route_with(offloader, layer, (weight_forms){.scaled = scaled}));
    return layer->blind.lacks_table ? fetch_table(offloader, layer) : DK_OK;
}

void dk_offloaded_release(dk_offloaded *layer) {
    dk_blind_layer_release(&layer->blind);
}
