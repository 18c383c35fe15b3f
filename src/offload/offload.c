#include "offload/offload.h"

#include <string.h>

#include "base/memory.h"
#include "offload/blame.h"
#include "offload/exchange.h"

typedef struct progress {
    const dk_offloaded *layer;
    const dk_offload_job *job;
    size_t done;
} progress;

static void account(dk_offloader *offloader, const progress *p, const dk_round *round) {
    const dk_offload_job *job = p->job;
    offloader->traffic.leakage = DK_MAX(offloader->traffic.leakage, round->leakage);
    for (size_t i = 0; job->nats && i < round->inputs; i++)
        job->nats[((size_t)(round->clear - job->items) + i) / job->items_per_sample] +=
            round->leakage * (double)dk_conv_inputs(&round->layer->conv);
    if (!offloader->tap)
        return;
    size_t domains[DK_MAX_SHARES];
    for (size_t j = 0; j < dk_round_shares(round); j++)
        domains[j] = round->shares[j].domain;
    offloader->tap(offloader->tap_user, p->layer, round, domains);
}

static void *hold_replies(dk_round *round) {
    const size_t bytes =
        dk_round_items(round) * dk_conv_outputs(&round->layer->sent) * sizeof(uint32_t);
    char *copy = dk_alloc(dk_round_shares(round), bytes);
    for (size_t j = 0; copy && j < dk_round_shares(round); j++)
        round->shares[j].reply = memcpy(copy + j * bytes, round->shares[j].reply, bytes);
    return copy;
}

static dk_status unblind_round(dk_offloader *offloader, const progress *p, size_t index, bool wary,
                               dk_attempt_result *result) {
    dk_exchange *exchange = offloader->exchange;
    dk_round *round = &exchange->rounds[index];
    DK_AUTO_FREE void *held = wary ? hold_replies(round) : NULL;
    if (wary && !held)
        return dk_fail_memory();
    bool passed = false;
    DK_TRY(dk_unblind(offloader->blinder, round, p->job->take, p->job->user, &passed));
    if (passed)
        return DK_OK;
    bool wrong[DK_MAX_SHARES];
    DK_TRY(dk_blame(offloader->blinder, round, p->layer, wrong));
    *result = DK_ATTEMPT_UNATTRIBUTED;
    for (size_t j = 0; j < dk_round_shares(round); j++) {
        if (!wrong[j])
            continue;
        dk_pool_drop(offloader->pool, &offloader->route.endpoints[exchange->endpoint_of[index][j]],
                     DK_FAULT_LIED, p->layer->name, "it failed the check");
        *result = DK_ATTEMPT_FAULT;
    }
    return DK_OK;
}

static size_t matrix_room(const dk_round *round) {
    const size_t size = dk_policy_shares(&round->layer->policy, round->k);
    return size * size;
}

static dk_status note_kept(const dk_offloader *offloader, size_t turn, dk_kept *kept) {
    const dk_exchange *exchange = offloader->exchange;
    const size_t room = matrix_room(exchange->rounds);
    if (!dk_reserve(&kept->mixings, &kept->capacity, exchange->round_count * room, sizeof(double)))
        return dk_fail_memory();
    for (size_t i = 0; i < exchange->round_count; i++) {
        const dk_round *round = &exchange->rounds[i];
        const size_t size = dk_round_shares(round);
        memcpy(kept->mixings + i * room, round->mixing, size * size * sizeof(double));
    }
    kept->items = exchange->inputs;
    kept->generation = offloader->route.generation;
    kept->turn = turn;
    kept->stride = room;
    return DK_OK;
}

static dk_status attempt(dk_offloader *offloader, void *user, bool wary,
                         dk_attempt_result *result) {
    progress *p = user;
    const dk_offload_job *job = p->job;
    const dk_blind_layer *blind = &p->layer->blind;
    dk_exchange *exchange = offloader->exchange;
    const size_t turn = offloader->turn++;
    DK_TRY(dk_route_loaded(offloader, p->layer));
    const dk_pending pending = {
        job->items, p->done, job->count,
        dk_policy_isolates(&blind->policy) ? DK_MAX(job->items_per_sample, 1) : 0};
    DK_TRY(dk_exchange_assign(offloader, blind, pending, turn));
    for (size_t i = 0; i < exchange->round_count; i++) {
        DK_TRY(dk_blind(offloader->blinder, &exchange->rounds[i]));
        account(offloader, p, &exchange->rounds[i]);
    }
    dk_kept *kept = exchange->inputs == job->count ? job->kept : NULL;
    const dk_call form = {
        .handle = p->layer->offer.handle, .numbers = blind->numbers, .slot = kept ? kept->slot : 0};
    DK_TRY(dk_exchange_address(offloader, &form, &blind->sent));
    bool answered = false;
    DK_TRY(dk_exchange_send(offloader, p->layer->name, &answered));
    *result = answered ? DK_ATTEMPT_PASSED : DK_ATTEMPT_FAULT;
    for (size_t i = 0; *result == DK_ATTEMPT_PASSED && i < exchange->round_count; i++)
        DK_TRY(unblind_round(offloader, p, i, wary, result));
    if (*result != DK_ATTEMPT_PASSED)
        return DK_OK;
    p->done += exchange->inputs;
    return kept ? note_kept(offloader, turn, kept) : DK_OK;
}

dk_status dk_offload(dk_offloader *offloader, const dk_offloaded *layer,
                     const dk_offload_job *job) {
    if (job->kept)
        job->kept->items = 0;
    for (progress p = {layer, job, 0}; p.done < job->count;)
        DK_TRY(dk_exchange_persist(offloader, layer->name, attempt, &p));
    return DK_OK;
}
