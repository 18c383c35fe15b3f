/* A sum is a reduce-scatter and then an all-gather over one shard for each rank. Ranks stand in a
 * circle, and each starts out holding all R shards, counted from its own. In a round it passes the
 * far half of those it holds to the rank where that half begins, and adds what it is passed to the
 * near half. After ceil(log2 R) rounds it holds just its own shard, complete, and the same rounds
 * run backwards spread the shards. So each sum is computed once, in an order fixed by R, and a rank
 * sends 2 (R - 1) shards, for any R. */
#include "ranks/group.h"

#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/process.h"

#define MAX_ROUNDS 16
#define SLAB_BYTES ((size_t)2 << 20)
_Static_assert(DK_MAX_RANKS <= 1 << MAX_ROUNDS, "a round halves the ranks");
_Static_assert(SLAB_BYTES / 2 + sizeof(double) + DK_GCM_TAG_BYTES <= DK_BOX_BYTES,
               "a message holds at most half of a slab, rounded up");

/* A wait is polled, sleeping for a share of what it has lasted so far. */
#define NAP_SHARE 0.125
#define SHORTEST_NAP 20e-6
#define LONGEST_NAP 2e-3

enum { AHEAD, BEHIND };

typedef struct neighbour {
    size_t rank;
    dk_flow out, in;
} neighbour;

typedef struct sum_round {
    size_t kept, passed; /* shards; `kept` is also the distance to both neighbours */
    neighbour sides[2];
} sum_round;

struct dk_group {
    dk_group_config config;
    dk_process owner; /* a forked copy would repeat its nonces */
    size_t rank, count;
    sum_round rounds[MAX_ROUNDS];
    size_t round_count;
    dk_gcm *cipher;
    uint8_t *opened; /* DK_BOX_BYTES */
    dk_occasion occasion;
    dk_group_traffic traffic;
    dk_failure failure;
};

/* ---- The carrier ---- */

static dk_status await_delivery(const dk_group *group, size_t to, size_t from, size_t *received) {
    const dk_group_config *config = &group->config;
    const double began = dk_wall_seconds();
    for (;;) {
        const dk_delivery delivery = config->carrier->poll(config->carrier, received);
        if (delivery == DK_DELIVERED)
            return DK_OK;
        if (delivery != DK_UNDER_WAY)
            return dk_fail(DK_ERR_WORKER, "the link to rank %zu or from rank %zu broke", to, from);
        if (config->check)
            DK_TRY(config->check());
        const double waited = dk_wall_seconds() - began;
        if (waited > config->timeout)
            return dk_fail(DK_ERR_WORKER,
                           "a message to rank %zu or from rank %zu is %g s late; if they are only "
                           "slow, raise --rank-timeout",
                           to, from, config->timeout);
        const double nap = DK_MIN(DK_MAX(NAP_SHARE * waited, SHORTEST_NAP), LONGEST_NAP);
        (void)nanosleep(&(struct timespec){.tv_nsec = (long)(nap * 1e9)}, NULL);
    }
}

/* Sends the outbox to one side of a round, and fills the inbox from the other. */
static dk_status carry(dk_group *group, const sum_round *round, int toward, size_t bytes,
                       size_t expected) {
    dk_carrier *carrier = group->config.carrier;
    const size_t to = round->sides[toward].rank, from = round->sides[!toward].rank;
    if (!carrier->start(carrier, to, bytes, from))
        return dk_fail(DK_ERR_WORKER, "cannot reach rank %zu or rank %zu", to, from);
    size_t received = 0;
    DK_TRY(await_delivery(group, to, from, &received));
    group->traffic.sent += bytes;
    group->traffic.received += expected;
    group->traffic.messages++;
    return received == expected ? DK_OK : dk_fail_tampering(from);
}

/* ---- Joining ---- */

static dk_status swap_in_clear(dk_group *group, const sum_round *round, int toward, const void *out,
                               void *in, size_t bytes) {
    memcpy(group->config.carrier->outbox, out, bytes);
    DK_TRY(carry(group, round, toward, bytes, bytes));
    memcpy(in, group->config.carrier->inbox, bytes);
    return DK_OK;
}

static dk_status take_keys(const dk_group *group, const dk_greeter *greeter,
                           const dk_meeting *meeting, const uint8_t *proof, neighbour *side) {
    dk_link_keys keys = {0};
    const dk_status status = dk_handshake_finish(greeter, meeting, proof, &keys);
    side->out = (dk_flow){.sender = group->rank, .receiver = side->rank};
    side->in = (dk_flow){.sender = side->rank, .receiver = group->rank};
    memcpy(side->out.key, keys.sending, sizeof keys.sending);
    memcpy(side->in.key, keys.receiving, sizeof keys.receiving);
    explicit_bzero(&keys, sizeof keys);
    return status;
}

static dk_status meet_neighbours(dk_group *group, const dk_greeter *greeter, size_t index) {
    sum_round *round = &group->rounds[index];
    dk_meeting meetings[2];
    for (int side = AHEAD; side <= BEHIND; side++)
        meetings[side] = (dk_meeting){
            .peer = round->sides[side].rank, .round = (uint8_t)index, .end = (uint8_t)side};
    for (int side = AHEAD; side <= BEHIND; side++)
        DK_TRY(swap_in_clear(group, round, side, greeter->hello, meetings[!side].hello,
                             DK_HELLO_BYTES));
    for (int side = AHEAD; side <= BEHIND; side++) {
        uint8_t ours[DK_PROOF_BYTES], theirs[DK_PROOF_BYTES];
        DK_TRY(dk_handshake_prove(greeter, &meetings[side], ours));
        DK_TRY(swap_in_clear(group, round, side, ours, theirs, DK_PROOF_BYTES));
        DK_TRY(take_keys(group, greeter, &meetings[!side], theirs, &round->sides[!side]));
    }
    return DK_OK;
}

static void plan_rounds(dk_group *group) {
    for (size_t held = group->count; held > 1; held = dk_divide_up(held, 2)) {
        sum_round *round = &group->rounds[group->round_count++];
        round->passed = held / 2;
        round->kept = held - round->passed;
        round->sides[AHEAD].rank = (group->rank + round->kept) % group->count;
        round->sides[BEHIND].rank = (group->rank + group->count - round->kept) % group->count;
    }
}

static dk_status set_up(dk_group *group) {
    if (group->rank >= group->count || group->count > DK_MAX_RANKS)
        return dk_fail(DK_ERR_USAGE, "a job takes 1 to %d ranks", DK_MAX_RANKS);
    group->opened = dk_alloc(DK_BOX_BYTES, 1);
    if (!group->opened)
        return dk_fail_memory();
    DK_TRY(dk_gcm_new(NULL, &group->cipher));
    plan_rounds(group);
    dk_greeter greeter;
    dk_status status = dk_greeter_open(group->config.keyring, group->rank, group->count, &greeter);
    for (size_t i = 0; status == DK_OK && i < group->round_count; i++)
        status = meet_neighbours(group, &greeter, i);
    dk_greeter_close(&greeter);
    return status;
}

dk_status dk_group_join(const dk_group_config *config, dk_group **group) {
    dk_group *made = *group = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->config = *config;
    made->owner = dk_this_process();
    made->rank = config->carrier->rank;
    made->count = config->carrier->count;
    const dk_status status = set_up(made);
    if (status != DK_OK) {
        dk_group_close(made);
        *group = NULL;
    }
    return status;
}

void dk_group_close(dk_group *group) {
    if (!group)
        return;
    dk_gcm_free(group->cipher);
    dk_free_secret(group->opened, DK_BOX_BYTES);
    dk_free_secret(group, sizeof *group);
}

/* ---- Sums ---- */

typedef struct slab {
    uint8_t *values;
    size_t count, width;
} slab;

/* Finds `shards` shards from the one `offset` after our own. Past the last, they go on from the
 * first, which makes a second piece. Returns their bytes. */
static size_t locate(const dk_group *group, slab whole, size_t offset, size_t shards,
                     dk_piece pieces[2]) {
    const size_t first = (group->rank + offset) % group->count;
    const size_t start = whole.count * first / group->count;
    const size_t end = whole.count * (first + shards) / group->count;
    const size_t turn = DK_MIN(end, whole.count);
    pieces[0] = (dk_piece){whole.values + start * whole.width, (turn - start) * whole.width};
    pieces[1] = (dk_piece){whole.values, (end - turn) * whole.width};
    return (end - start) * whole.width;
}

static void add(dk_piece sums, const void *terms, size_t width) {
    if (width == sizeof(float))
        for (size_t i = 0; i < sums.bytes / sizeof(float); i++)
            ((float *)sums.at)[i] += ((const float *)terms)[i];
    else
        for (size_t i = 0; i < sums.bytes / sizeof(double); i++)
            ((double *)sums.at)[i] += ((const double *)terms)[i];
}

/* Partial sums travel ahead, and finished ones back. */
static dk_status pass(dk_group *group, sum_round *round, int toward, slab whole) {
    const dk_carrier *carrier = group->config.carrier;
    const bool reducing = toward == AHEAD;
    dk_piece out[2], in[2];
    const size_t sent = locate(group, whole, reducing ? round->kept : 0, round->passed, out);
    const size_t expected = locate(group, whole, reducing ? 0 : round->kept, round->passed, in);
    DK_TRY(dk_envelope_seal(group->cipher, &round->sides[toward].out, &group->occasion, out,
                            carrier->outbox));
    DK_TRY(carry(group, round, toward, sent + DK_GCM_TAG_BYTES, expected + DK_GCM_TAG_BYTES));
    DK_TRY(dk_envelope_open(group->cipher, &round->sides[!toward].in, &group->occasion,
                            carrier->inbox, (dk_piece){group->opened, expected}));
    const uint8_t *arrived = group->opened;
    for (size_t i = 0; i < 2; arrived += in[i++].bytes) {
        if (reducing)
            add(in[i], arrived, whole.width);
        else
            memcpy(in[i].at, arrived, in[i].bytes);
    }
    return DK_OK;
}

static dk_status sum_slabs(dk_group *group, slab all) {
    const size_t most = SLAB_BYTES / all.width;
    for (size_t at = 0; at < all.count; at += most) {
        const slab part = {all.values + at * all.width, DK_MIN(most, all.count - at), all.width};
        for (size_t i = 0; i < group->round_count; i++)
            DK_TRY(pass(group, &group->rounds[i], AHEAD, part));
        for (size_t i = group->round_count; i-- > 0;)
            DK_TRY(pass(group, &group->rounds[i], BEHIND, part));
    }
    return DK_OK;
}

dk_status dk_group_sum(dk_group *group, void *values, size_t count, size_t width) {
    DK_TRY(dk_refuse_forked_copy(group->owner));
    if (group->failure.status != DK_OK)
        return dk_failure_raise(&group->failure);
    if (width != sizeof(float) && width != sizeof(double))
        return dk_fail(DK_ERR_USAGE, "ranks sum floats or doubles");
    const double began = dk_thread_cpu_seconds();
    group->occasion.count = count;
    group->occasion.width = width;
    const dk_status status = sum_slabs(group, (slab){values, count, width});
    group->occasion.sum++;
    group->traffic.sums++;
    group->traffic.cpu_seconds += dk_thread_cpu_seconds() - began;
    if (status != DK_OK)
        dk_failure_keep(&group->failure, status);
    return status;
}

dk_status dk_group_broadcast(dk_group *group, void *bytes, size_t count) {
    DK_AUTO_FREE float *spread = dk_alloc(count, sizeof *spread);
    if (!spread)
        return dk_fail_memory();
    for (size_t i = 0; i < count; i++)
        spread[i] = group->rank == 0 ? (float)((uint8_t *)bytes)[i] : 0;
    DK_TRY(dk_group_sum(group, spread, count, sizeof *spread));
    for (size_t i = 0; i < count; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)spread[i];
    return DK_OK;
}

void dk_group_bind_job(dk_group *group, const uint8_t digest[DK_JOB_DIGEST_BYTES]) {
    memcpy(group->occasion.job, digest, DK_JOB_DIGEST_BYTES);
}

void dk_group_bind_step(dk_group *group, uint64_t step) {
    group->occasion.step = step;
}

static dk_status sum_for_trainer(void *group, void *values, size_t count, size_t width) {
    return dk_group_sum(group, values, count, width);
}

dk_ranks dk_group_ranks(dk_group *group) {
    return (dk_ranks){group->rank, group->count, sum_for_trainer, group};
}

dk_group_traffic dk_group_measure(const dk_group *group) {
    return group->traffic;
}

void dk_group_restart_traffic(dk_group *group) {
    group->traffic = (dk_group_traffic){0};
}
