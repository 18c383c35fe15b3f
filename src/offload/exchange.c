#include "offload/exchange.h"

#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/phase.h"
#include "base/thread_pool.h"

/* Failed checks in a row that no worker can be named for, before the run stops. */
#define MOST_UNATTRIBUTED 3

dk_status dk_offloader_init(dk_offloader *offloader) {
    offloader->turn = offloader->context;
    offloader->exchange = calloc(1, sizeof *offloader->exchange);
    return offloader->exchange ? dk_blinder_new(&offloader->blinder) : dk_fail_memory();
}

void dk_offloader_release(dk_offloader *offloader) {
    dk_exchange *exchange = offloader->exchange;
    if (exchange) {
        for (size_t i = 0; i < exchange->round_capacity; i++)
            dk_round_release(&exchange->rounds[i]);
        free(exchange->rounds);
        free(exchange->endpoint_of);
        free(exchange->calls);
        free(exchange);
    }
    free(offloader->bound);
    dk_blinder_free(offloader->blinder);
}

size_t dk_endpoint_at(const dk_route *route, size_t place, size_t turn) {
    const size_t *endpoints = &route->first_endpoint[place % route->domains];
    return endpoints[0] + (turn + place / route->domains) % (endpoints[1] - endpoints[0]);
}

size_t dk_link_room(const dk_offloader *offloader, const dk_blind_layer *layer) {
    return DK_MIN(offloader->capacity.request_bytes / dk_conv_inputs(&layer->sent),
                  offloader->capacity.reply_bytes / dk_conv_outputs(&layer->sent)) /
           sizeof(uint32_t);
}

/* The route has at least as many domains as a round has shares, unless the user accepted the leak.
 * Returns false if a link is full. */
static bool assign_round(dk_offloader *offloader, dk_round *round, size_t index, size_t turn) {
    dk_exchange *exchange = offloader->exchange;
    const dk_route *route = &offloader->route;
    const dk_blind_layer *layer = round->layer;
    const size_t in_bytes = dk_conv_inputs(&layer->sent) * sizeof(uint32_t);
    const size_t out_bytes = dk_conv_outputs(&layer->sent) * sizeof(uint32_t);
    const size_t room = dk_link_room(offloader, layer), items = dk_round_items(round);
    const size_t first = (offloader->context + index) * dk_policy_domains(&layer->policy, route->k);
    for (size_t j = 0; j < dk_round_shares(round); j++) {
        const size_t endpoint = dk_endpoint_at(route, first + j, turn);
        if (exchange->items_of[endpoint] + items > room) {
            while (j > 0)
                exchange->items_of[exchange->endpoint_of[index][--j]] -= items;
            return false;
        }
        const size_t item = exchange->items_of[endpoint];
        exchange->items_of[endpoint] += items;
        dk_link *link = route->endpoints[endpoint].link;
        exchange->endpoint_of[index][j] = (uint8_t)endpoint;
        round->shares[j] = (dk_share){(char *)dk_link_request(link) + item * in_bytes,
                                      (const char *)dk_link_reply(link) + item * out_bytes,
                                      route->endpoints[endpoint].domain};
    }
    return true;
}

dk_status dk_exchange_assign(dk_offloader *offloader, const dk_blind_layer *layer,
                             dk_pending pending, size_t turn) {
    dk_exchange *exchange = offloader->exchange;
    const size_t endpoints = dk_endpoint_count(&offloader->route);
    const size_t k = layer->policy.scheme->mixes ? offloader->route.k : 1;
    /* Rounds that could take all the items are cut so that every worker has one. */
    const size_t fair_share =
        layer->policy.scheme->mixes
            ? SIZE_MAX
            : dk_divide_up(pending.end - pending.first, offloader->route.domains);
    memset(exchange->items_of, 0, endpoints * sizeof *exchange->items_of);
    exchange->inputs = 0;
    for (size_t at = pending.first; exchange->round_count < DK_MAX_ROUNDS && at < pending.end;
         at = pending.first + exchange->inputs) {
        const size_t index = exchange->round_count;
        if (!dk_reserve(&exchange->rounds, &exchange->round_capacity, index + 1,
                        sizeof(dk_round)) ||
            !dk_reserve(&exchange->endpoint_of, &exchange->endpoint_capacity, index + 1,
                        DK_MAX_SHARES))
            return dk_fail_memory();
        size_t offered = DK_MIN(pending.end - at, fair_share);
        if (pending.apart)
            offered = DK_MIN(offered, pending.apart - at % pending.apart);
        dk_round *round = &exchange->rounds[index];
        round->layer = layer;
        round->k = k;
        round->clear = pending.items + at;
        round->inputs = dk_round_takes(layer, k, offered);
        if (layer->policy.scheme->layout)
            round->inputs =
                DK_MIN(round->inputs, dk_link_room(offloader, layer) / layer->items_per_input);
        if (!round->inputs || !assign_round(offloader, round, index, turn)) {
            round->layer = NULL;
            break;
        }
        exchange->inputs += round->inputs;
        exchange->round_count++;
    }
    return exchange->inputs ? DK_OK : dk_fail(DK_ERR_SYSTEM, "a layer outgrew its links");
}

/* Counts a call's bytes, and saves its shares for a worker that cannot do that for us. */
static dk_status note_call(dk_offloader *offloader, const dk_endpoint *endpoint,
                           const dk_call *call, const dk_conv *conv) {
    const size_t inputs = call->items * dk_conv_inputs(conv) * sizeof(uint32_t);
    const size_t outputs = call->items * dk_conv_outputs(conv) * sizeof(uint32_t);
    const bool gradient = call->kind == DK_CALL_GRADIENT;
    const bool sends_inputs = !gradient || !call->slot;
    offloader->traffic.bytes_sent += (sends_inputs ? inputs : 0) + (gradient ? outputs : 0);
    offloader->traffic.bytes_received +=
        gradient ? dk_conv_weights(conv) * sizeof(uint32_t) : outputs;
    const char *request = dk_link_request(endpoint->link);
    if (endpoint->recorder && gradient) {
        dk_conv as_inputs = dk_conv_dense(conv->out_c, 1);
        as_inputs.window.in_h = conv->window.out_h;
        as_inputs.window.in_w = conv->window.out_w;
        DK_TRY(
            dk_recorder_save(endpoint->recorder, &as_inputs, call->numbers, request, call->items));
    }
    if (endpoint->recorder && sends_inputs)
        DK_TRY(dk_recorder_save(endpoint->recorder, conv, call->numbers,
                                request + (gradient ? outputs : 0), call->items));
    return DK_OK;
}

dk_status dk_exchange_address(dk_offloader *offloader, const dk_call *form, const dk_conv *conv) {
    dk_exchange *exchange = offloader->exchange;
    const size_t endpoints = dk_endpoint_count(&offloader->route);
    if (!dk_reserve(&exchange->calls, &exchange->call_capacity, endpoints, sizeof(dk_call)))
        return dk_fail_memory();
    exchange->call_count = 0;
    for (size_t i = 0; i < endpoints; i++) {
        const dk_endpoint *endpoint = &offloader->route.endpoints[i];
        if (exchange->items_of[i] == 0)
            continue;
        dk_call *call = &exchange->calls[exchange->call_count];
        memcpy(call, form, offsetof(dk_call, outcome));
        call->link = endpoint->link;
        call->items = exchange->items_of[i];
        exchange->called[exchange->call_count++] = endpoint;
        DK_TRY(note_call(offloader, endpoint, call, conv));
    }
    return DK_OK;
}

dk_status dk_exchange_send(dk_offloader *offloader, const char *layer, bool *answered) {
    DK_IN_PHASE(DK_PHASE_MESSAGES);
    dk_exchange *exchange = offloader->exchange;
    const double began = dk_wall_seconds();
    dk_end_streaming();
    sem_post(offloader->cores);
    dk_link_exchange(exchange->calls, exchange->call_count, dk_pool_timeout(offloader->pool));
    offloader->traffic.exchanges++;
    offloader->traffic.waiting_seconds += dk_wall_seconds() - began;
    dk_semaphore_take(offloader->cores);
    *answered = true;
    for (size_t i = 0; i < exchange->call_count; i++) {
        const dk_failure *outcome = &exchange->calls[i].outcome;
        if (outcome->status != DK_OK && outcome->status != DK_ERR_WORKER)
            return dk_failure_raise(outcome);
        if (outcome->status != DK_OK)
            dk_pool_drop(offloader->pool, exchange->called[i], DK_FAULT_LOST, layer,
                         outcome->reason);
        *answered &= outcome->status == DK_OK;
    }
    return DK_OK;
}

dk_status dk_exchange_persist(dk_offloader *offloader, const char *layer, dk_attempt_fn *attempt,
                              void *user) {
    dk_exchange *exchange = offloader->exchange;
    for (int unattributed = 0; unattributed < MOST_UNATTRIBUTED; offloader->traffic.retries++) {
        dk_attempt_result result = DK_ATTEMPT_UNATTRIBUTED;
        const dk_status status = attempt(offloader, user, unattributed > 0, &result);
        while (exchange->round_count > 0)
            dk_round_end(&exchange->rounds[--exchange->round_count]);
        if (status == DK_OK && result == DK_ATTEMPT_PASSED)
            dk_pool_note_progress(offloader->pool);
        if (status != DK_OK || result == DK_ATTEMPT_PASSED)
            return status;
        unattributed += result == DK_ATTEMPT_UNATTRIBUTED;
    }
    return dk_fail(DK_ERR_INTEGRITY,
                   "the results of %s failed the check %d times, and no one worker is clearly to "
                   "blame; replace the workers, or use --scheme exact, which can always name one",
                   layer, MOST_UNATTRIBUTED);
}
