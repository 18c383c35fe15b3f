/* The steps of one exchange with the workers, shared by forward products and weight gradients. */
#ifndef DK_OFFLOAD_EXCHANGE_H
#define DK_OFFLOAD_EXCHANGE_H

#include "offload/offloader.h"

DK_MUST_USE dk_status dk_offloader_init(dk_offloader *offloader);
void dk_offloader_release(dk_offloader *offloader);

/* What travels together, and where it goes. */
typedef struct dk_exchange {
    dk_round *rounds;
    uint8_t (*endpoint_of)[DK_MAX_SHARES]; /* [round][share] */
    size_t round_count, round_capacity, endpoint_capacity;
    size_t inputs;
    size_t items_of[DK_MAX_WORKERS]; /* by endpoint */
    dk_call *calls;
    size_t call_count, call_capacity;
    const dk_endpoint *called[DK_MAX_WORKERS];
} dk_exchange;

_Static_assert(DK_MAX_WORKERS <= UINT8_MAX + 1, "an endpoint's index is kept in a byte");

static inline size_t dk_endpoint_count(const dk_route *route) {
    return route->first_endpoint[route->domains];
}

/* The items of the layer, as workers see it, that a link has room for. */
size_t dk_link_room(const dk_offloader *offloader, const dk_blind_layer *layer);

/* Successive places are in successive domains, which start over after the last. */
size_t dk_endpoint_at(const dk_route *route, size_t place, size_t turn);

/* The items [first, end) of a call. */
typedef struct dk_pending {
    const dk_clear *items;
    size_t first, end;
    size_t apart; /* unless 0, no round takes items from both sides of a multiple of this */
} dk_pending;

/* Makes rounds of as many of the items as the links hold, and points their shares at the links.
 * The same route and `turn` give the same endpoints. */
DK_MUST_USE dk_status dk_exchange_assign(dk_offloader *offloader, const dk_blind_layer *layer,
                                         dk_pending pending, size_t turn);

/* Makes a call like `form` to each endpoint that has items. */
DK_MUST_USE dk_status dk_exchange_address(dk_offloader *offloader, const dk_call *form,
                                          const dk_conv *conv);

/* Sends the calls and waits. Drops the workers that fail, and then clears `answered`. Fails only if
 * we cannot go on at all. */
DK_MUST_USE dk_status dk_exchange_send(dk_offloader *offloader, const char *layer, bool *answered);

typedef enum dk_attempt_result {
    DK_ATTEMPT_PASSED,
    DK_ATTEMPT_FAULT,       /* a worker was dropped */
    DK_ATTEMPT_UNATTRIBUTED /* the check failed, and nobody could be named */
} dk_attempt_result;

/* With `wary`, it must use a private copy of the replies, which a liar cannot mend afterwards. */
typedef dk_status dk_attempt_fn(dk_offloader *offloader, void *user, bool wary,
                                dk_attempt_result *result);

/* Repeats an attempt until it passes. No round's noise outlives its attempt. */
DK_MUST_USE dk_status dk_exchange_persist(dk_offloader *offloader, const char *layer,
                                          dk_attempt_fn *attempt, void *user);

#endif
