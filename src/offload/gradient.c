#include "offload/gradient.h"

#include <string.h>

#include "base/memory.h"
#include "offload/blame.h"
#include "offload/exchange.h"

static void show(const dk_offloader *offloader, const dk_gradient_job *job, size_t k) {
    const dk_exchange *exchange = offloader->exchange;
    for (size_t i = 0; job->tap && i < exchange->call_count; i++) {
        const dk_call *call = &exchange->calls[i];
        const uint32_t *request = dk_link_request(call->link);
        const dk_gradient_view view = {
            .layer = job->layer->name,
            .handle = job->layer->offer.handle,
            .call = i,
            .k = k,
            .conv = &call->conv,
            .numbers = call->numbers,
            .domain = exchange->called[i]->domain,
            .output_gradients = request,
            .inputs = call->slot ? NULL : request + call->items * dk_conv_outputs(&call->conv),
            .shares = call->items,
            .clear_inputs = job->operands.inputs,
            .clear_output_gradients = job->operands.output_gradients,
            .count = job->operands.items,
        };
        job->tap(offloader->tap_user, &view);
    }
}

static size_t endpoint_of_call(const dk_offloader *offloader, size_t call) {
    return (size_t)(offloader->exchange->called[call] - offloader->route.endpoints);
}

static dk_status name_liars(dk_offloader *offloader, const dk_gradient_job *job,
                            const void *const *replies, dk_attempt_result *result) {
    const dk_exchange *exchange = offloader->exchange;
    *result = DK_ATTEMPT_UNATTRIBUTED;
    /* We no longer have the inputs that workers kept; the next attempt sends them. */
    for (size_t i = 0; i < exchange->call_count && !exchange->calls[i].slot; i++) {
        bool wrong = false;
        DK_TRY(dk_blame_gradient(&exchange->calls[i], replies[i], job->floats,
                                 endpoint_of_call(offloader, i), &wrong));
        if (!wrong)
            continue;
        dk_pool_drop(offloader->pool, exchange->called[i], DK_FAULT_LIED, job->layer->name,
                     "its weight gradient failed the check");
        *result = DK_ATTEMPT_FAULT;
    }
    return DK_OK;
}

static dk_status send_and_check(dk_offloader *offloader, dk_gradient_job *job, const dk_call *form,
                                size_t k, bool wary, dk_attempt_result *result) {
    const dk_exchange *exchange = offloader->exchange;
    DK_TRY(dk_exchange_address(offloader, form, &form->conv));
    show(offloader, job, k);
    bool answered = false;
    DK_TRY(dk_exchange_send(offloader, job->layer->name, &answered));
    *result = DK_ATTEMPT_FAULT;
    if (!answered)
        return DK_OK;

    const size_t bytes = dk_conv_weights(&form->conv) * sizeof(uint32_t);
    DK_AUTO_FREE char *held = wary ? dk_alloc(exchange->call_count, bytes) : NULL;
    if (wary && !held)
        return dk_fail_memory();
    const void *by_call[DK_MAX_WORKERS] = {0};
    const void *by_endpoint[DK_MAX_WORKERS] = {0};
    for (size_t i = 0; i < exchange->call_count; i++) {
        const void *reply = dk_link_reply(exchange->calls[i].link);
        by_endpoint[endpoint_of_call(offloader, i)] = by_call[i] =
            wary ? memcpy(held + i * bytes, reply, bytes) : reply;
    }
    bool passed = false;
    DK_TRY(job->floats ? dk_float_gradient_unblind(job->floats, by_endpoint,
                                                   dk_blinder_noise(offloader->blinder), &passed)
                       : dk_gradient_unblind(job->exact, by_call, exchange->call_count, &passed));
    *result = DK_ATTEMPT_PASSED;
    return passed ? DK_OK : name_liars(offloader, job, by_call, result);
}

/* Where an item's inputs go in a gradient call: after all of its output gradients. */
static uint32_t *inputs_at(const dk_offloader *offloader, const dk_conv *conv, size_t endpoint,
                           size_t item) {
    return (uint32_t *)dk_link_request(offloader->route.endpoints[endpoint].link) +
           offloader->exchange->items_of[endpoint] * dk_conv_outputs(conv) +
           item * dk_conv_inputs(conv);
}

static uint32_t *output_gradients_at(const dk_offloader *offloader, const dk_conv *conv,
                                     size_t endpoint, size_t item) {
    return (uint32_t *)dk_link_request(offloader->route.endpoints[endpoint].link) +
           item * dk_conv_outputs(conv);
}

static dk_status attempt_exact(dk_offloader *offloader, void *user, bool wary,
                               dk_attempt_result *result) {
    dk_gradient_job *job = user;
    const dk_policy *policy = &job->layer->blind.policy;
    const dk_conv *conv = job->operands.conv;
    const dk_route *route = &offloader->route;
    dk_exchange *exchange = offloader->exchange;
    DK_TRY(dk_pool_route(offloader->pool, offloader->context, &offloader->route));
    size_t k = route->crowded ? route->k : DK_MIN(job->operands.items, DK_MAX_SHARES);
    while (!route->crowded && k > 0 &&
           dk_gradient_shares(policy, k) > DK_MIN(route->domains, DK_MAX_SHARES))
        k--;
    if (k == 0) {
        *result = DK_ATTEMPT_PASSED;
        return dk_gradient_compute(job->exact, &job->operands);
    }

    const size_t shares = dk_gradient_shares(policy, k);
    const size_t batches = dk_divide_up(job->operands.items, k);
    size_t endpoints[DK_MAX_SHARES];
    size_t firsts[DK_MAX_SHARES];
    memset(exchange->items_of, 0, dk_endpoint_count(route) * sizeof *exchange->items_of);
    for (size_t j = 0; j < shares; j++) {
        endpoints[j] = dk_endpoint_at(route, j, offloader->turn);
        firsts[j] = exchange->items_of[endpoints[j]];
        exchange->items_of[endpoints[j]] += batches;
    }
    offloader->turn++;
    dk_share_pair pairs[DK_MAX_SHARES];
    for (size_t j = 0; j < shares; j++)
        pairs[j] = (dk_share_pair){inputs_at(offloader, conv, endpoints[j], firsts[j]),
                                   output_gradients_at(offloader, conv, endpoints[j], firsts[j])};
    DK_TRY(dk_gradient_blind(job->exact, dk_blinder_noise(offloader->blinder), policy, k,
                             &job->operands, pairs));
    const dk_call form = {.kind = DK_CALL_GRADIENT, .conv = *conv, .numbers = DK_NUMBERS_MODULAR};
    return send_and_check(offloader, job, &form, k, wary, result);
}

/* Without `mixing`, the round's inputs are blinded afresh. `placed` counts each endpoint's items.
 */
static dk_status write_round(dk_offloader *offloader, dk_gradient_job *job, const dk_conv *sent,
                             size_t index, const double *mixing, size_t *placed) {
    dk_round *round = &offloader->exchange->rounds[index];
    const uint8_t *endpoints = offloader->exchange->endpoint_of[index];
    size_t items[DK_MAX_SHARES] = {0};
    for (size_t j = 0; j < dk_round_shares(round); j++) {
        items[j] = placed[endpoints[j]]++;
        round->shares[j].request = inputs_at(offloader, sent, endpoints[j], items[j]);
    }
    if (!mixing) {
        DK_TRY(dk_blind(offloader->blinder, round));
        mixing = round->mixing;
    }
    for (size_t j = 0; j < dk_round_shares(round); j++)
        dk_float_gradient_mix(
            job->floats, (size_t)(round->clear - job->inputs), round->inputs, mixing, j,
            endpoints[j], (float *)output_gradients_at(offloader, sent, endpoints[j], items[j]));
    return DK_OK;
}

static dk_status attempt_floats(dk_offloader *offloader, void *user, bool wary,
                                dk_attempt_result *result) {
    dk_gradient_job *job = user;
    const dk_blind_layer *layer = &job->layer->blind;
    const size_t count = job->operands.items;
    DK_TRY(dk_pool_route(offloader->pool, offloader->context, &offloader->route));
    dk_kept *kept = job->kept;
    if (kept && (kept->items != count || kept->generation != offloader->route.generation))
        kept = NULL;
    if (job->kept)
        job->kept->items = 0;
    DK_TRY(dk_exchange_assign(offloader, layer, (dk_pending){job->inputs, 0, count, 0},
                              kept ? kept->turn : offloader->turn++));
    if (offloader->exchange->inputs != count)
        return dk_fail(DK_ERR_SYSTEM, "a weight gradient outgrew its links");

    dk_float_gradient_free(job->floats);
    DK_TRY(dk_float_gradient_new(layer, job->inputs, job->operands.output_gradients, count,
                                 dk_endpoint_count(&offloader->route),
                                 dk_blinder_noise(offloader->blinder), &job->floats));
    const dk_call form = {.kind = DK_CALL_GRADIENT,
                          .conv = dk_float_gradient_conv(&layer->policy, &layer->conv),
                          .numbers = DK_NUMBERS_FLOAT,
                          .slot = kept ? kept->slot : 0};
    size_t placed[DK_MAX_WORKERS] = {0};
    for (size_t i = 0; i < offloader->exchange->round_count; i++)
        DK_TRY(write_round(offloader, job, &form.conv, i,
                           kept ? kept->mixings + i * kept->stride : NULL, placed));
    return send_and_check(offloader, job, &form, offloader->exchange->rounds[0].k, wary, result);
}

dk_status dk_offload_gradient(dk_offloader *offloader, dk_gradient_job *job) {
    return dk_exchange_persist(offloader, job->layer->name,
                               job->exact ? attempt_exact : attempt_floats, job);
}
